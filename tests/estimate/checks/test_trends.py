import numpy as np
import pytest

from popfit.data.series.averages import averages, time_groups
from popfit.estimate.checks.trends import missed_trends


def hump(t):
    return 5 + 400 * np.exp(-(((t - 5) / 3) ** 2))


def plateau(t):
    return 5 + 200 / (1 + np.exp(-2 * (t - 2)))


def search(truth, curve, replicates, seed, times=17, dispersion=8):
    time = np.tile(np.linspace(0, 16, times), replicates)
    rng = np.random.default_rng(seed)
    value = rng.negative_binomial(dispersion, dispersion / (dispersion + truth(time))).astype(float)
    return missed_trends(time, value, curve(time), np.repeat(np.arange(replicates), times))


@pytest.mark.parametrize(("replicates", "times"), [(60, 17), (5, 17), (1, 120)])
def test_a_decline_that_the_curve_lacks_is_found(replicates, times):
    trend = search(hump, plateau, replicates, seed=1, times=times)[0]
    assert trend.direction == "fall"
    assert 3.5 <= trend.start <= 6.5
    assert trend.end >= 10
    assert trend.observed[0] > 300 > 20 > trend.observed[1]
    assert trend.fitted[1] >= trend.fitted[0]


def test_a_rise_that_the_curve_lacks_is_found():
    assert [trend.direction for trend in search(plateau, lambda t: 200 - t, 10, seed=1)] == ["rise"]


def test_a_curve_that_is_only_late_or_low_is_not_said_to_lack_the_move():
    assert search(hump, lambda t: 0.6 * hump(t - 0.5), 60, seed=1) == []


@pytest.mark.parametrize("truth", [hump, plateau, lambda t: 30 + 0 * t])
@pytest.mark.parametrize(("replicates", "times"), [(1, 17), (1, 200), (3, 17), (20, 17)])
def test_the_true_curve_rarely_raises_an_alarm(truth, replicates, times):
    alarms = sum(search(truth, truth, replicates, seed, times, dispersion=2) != [] for seed in range(200))
    assert alarms <= 4


def test_constant_and_tiny_series_raise_no_alarm():
    time, zeros = np.arange(12.0), np.zeros(12, dtype=int)
    assert missed_trends(time, np.full(12, 0.1), np.full(12, 0.1), zeros) == []
    assert missed_trends(time[:2], time[:2], np.ones(2), zeros[:2]) == []


def test_time_groups_keep_ties_together_and_leave_no_short_group():
    assert time_groups(np.array([3.0, 0, 0, 1, 1, 2, 4, 5]), 3).tolist() == [1, 0, 0, 0, 0, 1, 1, 1]


def test_averages_agree_with_numpy():
    value = np.random.default_rng(1).normal(size=(7, 4))
    found = averages(np.tile([3.0, 1, 2, 0], 7), value.ravel())
    by_time = value[:, [3, 1, 2, 0]]
    np.testing.assert_allclose(found.mean, by_time.mean(axis=0))
    np.testing.assert_allclose([found.low, found.high], np.quantile(by_time, [0.1, 0.9], axis=0))


def test_averages_of_a_long_series_are_few():
    time = np.arange(100_000.0)
    found = averages(time, 2 * time)
    assert len(found.time) == 400
    np.testing.assert_allclose(found.mean, 2 * found.time)

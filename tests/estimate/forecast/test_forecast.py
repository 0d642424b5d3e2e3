import numpy as np
import pytest
from scipy import stats

from popfit.errors import InputError
from popfit.estimate.fit import fit
from popfit.estimate.forecast.folds import predict_folds, replicates_left_out, rolling_origins
from popfit.estimate.forecast.scores import forecast
from popfit.likelihood.likelihood import Likelihood

TIMES = np.arange(1, 13)


@pytest.fixture(scope="module")
def straight(experiment, line):
    return fit(experiment(line, ["y"], TIMES, replicates=5, at={"sigma": 1}), starts=2)


def test_scores_are_those_of_least_squares_on_the_training_rows(straight):
    found, data = forecast(straight, starts=2), straight.likelihood.data
    table = data.value.reshape(5, 12)
    splits = {
        "rolling": [
            (data.time <= a, (data.time > a) & (data.time <= b))
            for a, b in [(6, 8), (8, 10), (10, 11), (11, 12)]
        ],
        "replicates": [(data.replicate != code, data.replicate == code) for code in range(5)],
    }
    baselines = {
        "rolling": table[:, 6:] - table[:, [5, 5, 7, 7, 9, 10]],
        "replicates": table - (table.sum(axis=0) - table) / 4,
    }
    for scheme, folds in splits.items():
        errors, densities = [], []
        for train, test in folds:
            line, sse, *_ = np.polyfit(data.time[train], data.value[train], 1, full=True)
            errors += list(error := data.value[test] - np.polyval(line, data.time[test]))
            densities += list(stats.norm.logpdf(error, scale=np.sqrt(sse[0] / train.sum())))
        (score,) = found.scores[scheme]
        assert (score.folds, score.failed, score.n) == (len(folds), 0, len(errors))
        assert score.log_score == pytest.approx(np.mean(densities), abs=1e-3)
        assert score.rmse["y"] == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-3)
        assert score.naive_rmse["y"] == pytest.approx(np.sqrt(np.mean(baselines[scheme] ** 2)))
    assert len(found.predictions("line")) == 90


@pytest.mark.parametrize("split", [rolling_origins, replicates_left_out])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"noise": "negative-binomial", "initial": {"N": "fit-each"}},
        {"noise": "lognormal", "autocorrelation": True},
    ],
)
def test_corrupting_held_out_rows_changes_no_prediction(experiment, logistic, with_values, split, settings):
    likelihood = experiment(logistic, ["N"], TIMES, replicates=5, **settings)
    data = likelihood.data
    group = split(data, 4)[0]
    corrupted = with_values(likelihood, np.where(group[0].train, data.value, 1e13))
    clean, dirty = (predict_folds(each, group, 1, 4)[0] for each in (likelihood, corrupted))
    assert np.isfinite(clean.value).all() and dirty.log_density.sum() < clean.log_density.sum() - 100
    np.testing.assert_allclose(clean.value, dirty.value, rtol=1e-9)


def test_one_held_out_count_does_not_help_with_the_next(experiment, line, with_values):
    likelihood = experiment(line, ["y"], TIMES, replicates=3, at={"rho": 0.9}, autocorrelation=True)
    group = replicates_left_out(likelihood.data, 4)[0]
    moved = with_values(likelihood, likelihood.data.value + 5 * (np.arange(36) == 3))
    before, after = (predict_folds(each, group, 1, 2)[0].log_density for each in (likelihood, moved))
    assert np.flatnonzero(before != after).tolist() == [3]


@pytest.mark.slow
def test_the_generating_model_wins_and_one_that_blows_up_is_counted(experiment, logistic, make_model):
    likelihood = experiment(logistic, ["N"], TIMES, replicates=4, at={"sigma": 5})
    rival = make_model({"N": "a*N^2"}, {"a": 0.001}, "explosive")
    fits = [fit(Likelihood(rival, likelihood.data), starts=4), fit(likelihood, starts=4)]
    found = forecast(fits, starts=4)
    best, other = found.scores["replicates"]
    assert best.model == "logistic" and other.behind > other.behind_margin > 0
    assert best.relative_error < 1 < other.relative_error
    best, other = found.scores["rolling"]
    assert best.model == "logistic" and other.failed > 0 and np.isnan(other.log_score)


def test_what_cannot_be_held_out_is_explained(experiment, line):
    found = forecast(fit(experiment(line, ["y"], TIMES), starts=2), starts=2)
    assert list(found.scores) == ["rolling"] and "no replicates" in found.skipped["replicates"]
    with pytest.raises(InputError, match="4 observations at 4 times"):
        forecast(fit(experiment(line, ["y"], TIMES[:4]), starts=2))


def test_bands_ahead_are_the_regressions(straight, regression):
    data = straight.likelihood.data
    value, error, spare = regression(data.time, data.value, [1, 40])
    draws = np.column_stack(
        [
            np.random.default_rng(0).multivariate_normal(straight.x[:2], straight.covariance[:2, :2], 1000),
            np.full(1000, np.sqrt(straight.sse / spare)),
        ]
    )
    frame = straight.project(28, draws=draws).to_frame()
    end, wide = frame.iloc[-1], np.hypot(error, draws[0, 2])
    assert (frame["time"].min(), end["time"]) == (12, 40)
    assert [end["lower"], end["upper"]] == pytest.approx(
        stats.norm.interval(0.95, value, error), abs=0.25 * error
    )
    limits = stats.norm.interval(0.95, value, wide)
    assert [end["count_lower"], end["count_upper"]] == pytest.approx(limits, abs=0.25 * wide)
    assert straight.project().times[-1] == 15
    with pytest.raises(InputError, match="above 0"):
        straight.project(-1)

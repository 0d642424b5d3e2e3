from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from popfit.data.reader import read_data
from popfit.errors import InputError
from popfit.estimate.bootstrap import resample
from popfit.estimate.bootstrap.intervals import bootstrap
from popfit.estimate.fit import fit
from popfit.likelihood.likelihood import Likelihood

TIMES = np.arange(1, 13)


@pytest.fixture(scope="module")
def straight(experiment, line):
    return fit(experiment(line, ["y"], TIMES, at={"sigma": 1}), starts=2)


@pytest.fixture(scope="module")
def caged(experiment, line, with_values):
    """Twelve cages, each with a slope of its own."""
    likelihood = experiment(line, ["y"], TIMES, replicates=12, at={"sigma": 0.3})
    data = likelihood.data
    slopes = np.random.default_rng(2).normal(0, 0.3, 12)
    return fit(with_values(likelihood, data.value + slopes[data.replicate] * data.time), starts=2)


def test_parametric_intervals_of_a_linear_model_are_students(straight, regression):
    found = bootstrap(straight, 2000, derived={"later": "y_0 + 20*a"})
    for name, row in {"a": [0, 1], "later": [1, 20]}.items():
        value, error, spare = regression(TIMES, straight.likelihood.data.value, row)
        assert found.intervals[name] == pytest.approx(
            stats.t.interval(0.95, spare, value, error), abs=0.2 * error
        )
    assert (found.method, found.failed) == ("parametric", 0)
    assert np.mean(found.draws[:, 2] ** 2) == pytest.approx(straight.sse / 10, rel=0.04)


def test_whole_replicates_allow_for_differences_between_cages(caged):
    slopes = np.polyfit(TIMES, caged.likelihood.data.value.reshape(12, 12).T, 1)[0]
    found, error = bootstrap(caged, 1000), stats.sem(slopes)
    assert found.method == "replicates"
    assert found.intervals["a"] == pytest.approx(
        stats.t.interval(0.95, 11, slopes.mean(), error), abs=0.4 * error
    )
    assert np.ptp(bootstrap(caged, method="parametric").intervals["a"]) < 0.8 * np.ptp(found.intervals["a"])


def test_replicates_are_drawn_whole_and_within_treatments(experiment, line):
    likelihood = experiment(line, ["y"], TIMES, replicates=3, treatments=("a", "b"))
    resampling = resample.Resampling(likelihood, np.ones(3), "replicates", 20, 1)
    weights = np.array([resampling.version(index)[1] for index in range(20)]).reshape(20, 2, 3, 12)
    assert (np.ptp(weights, axis=3) == 0).all() and (weights.sum(axis=2) == 3).all() and weights.max() > 1


def test_wins_match_least_squares_on_each_resample(caged, make_model):
    values = {"a": 2, "b": "{ value = 0.1, bounds = [-5, 5] }"}
    data = caged.likelihood.data
    renamed = replace(data, quantities=("z",), columns={"z": "y"})
    bent = fit(Likelihood(make_model({"z": "a + b*t"}, values, "bent"), renamed), starts=2)
    found, wins = bootstrap(caged, 60, method="parametric", rivals=[bent]), 0
    for index in range(60):
        value = found.resampling.version(index)[0]
        sse = [np.polyfit(data.time, value, degree, full=True)[1][0] for degree in (1, 2)]
        aicc = [144 * np.log(each) + 2 * k * 144 / (143 - k) for each, k in zip(sse, (3, 4), strict=True)]
        wins += aicc[0] < aicc[1]
    assert 30 < wins < 60 and found.wins.shares["line"] == pytest.approx(wins / 60, abs=0.01)


def test_rivals_that_order_the_columns_differently_meet_the_same_counts(experiment, make_model):
    first = experiment(make_model({"x": "a", "y": "b"}, {"a": 1, "b": 5}), ["x", "y"], TIMES, at={"sigma": 1})
    wide = first.data.to_frame().pivot(index="time", columns="quantity", values="value").reset_index()
    model = make_model({"p": "b", "q": "a"}, {"a": 1, "b": 5}, "other")
    other = Likelihood(model, read_data(wide, time="time", columns={"p": "y", "q": "x"}, t0=0))
    found = bootstrap(fit(first, starts=2), 10, rivals=[fit(other, starts=2)])
    assert found.wins.shares == {"mine": 0.5, "other": 0.5}


def test_failed_refits_are_counted_and_left_out(straight, monkeypatch):
    real = resample.best_refits

    def unreliable(*arguments):
        found = real(*arguments)
        found.x[::5], found.converged[::5] = 1e9, False
        return found

    monkeypatch.setattr(resample, "best_refits", unreliable)
    found = bootstrap(straight, 100, jobs=1)
    assert (found.failed, len(found.draws)) == (20, 80) and found.draws.max() < 100
    assert found.warnings[0].startswith("20 of 100 bootstrap refits")


def test_no_interval_where_refits_could_not_move(experiment, make_model):
    model = make_model({"y": "a*b"}, {"a": 1, "b": 2})
    found = bootstrap(fit(experiment(model, ["y"], TIMES, at={"sigma": 1}), starts=2))
    assert found.intervals["a"] == (None, None) and found.intervals["a*b"][0] < 2 < found.intervals["a*b"][1]


def test_a_replicates_own_start_gets_no_interval_from_resampling_replicates(experiment, line):
    likelihood = experiment(line, ["y"], TIMES, replicates=4, initial={"y": "fit-each"}, at={"sigma": 1})
    assert list(bootstrap(fit(likelihood, starts=2), 40).intervals) == ["a", "sigma"]


def test_draws_depend_on_the_seed_alone(straight):
    draws = bootstrap(straight, 120, jobs=2).draws
    np.testing.assert_array_equal(draws, bootstrap(straight, 120, jobs=1).draws)
    assert not np.allclose(draws, bootstrap(straight, 120, seed=2).draws)


def test_refusals(straight, experiment, line):
    with pytest.raises(InputError, match="these data have no replicates"):
        bootstrap(straight, method="replicates")
    with pytest.raises(InputError, match="needs 3 or more, and these data have 2"):
        bootstrap(fit(experiment(line, ["y"], TIMES, replicates=2), starts=2), method="replicates")
    with pytest.raises(InputError, match="from 1 to"):
        bootstrap(straight, 0)
    few = bootstrap(straight, 10)
    assert few.intervals["a"] == (None, None) and "at least 39" in few.warnings[0]


def test_a_value_that_rests_on_one_treatment_has_only_its_degrees_of_freedom(experiment, line):
    own = {"parameters": {"a": {"by": "treatment"}}, "initial": {"y": 5}}
    likelihood = experiment(
        line, ["y"], TIMES, replicates=5, treatments=tuple("abcd"), at={"sigma": 1}, **own
    )
    slopes = (likelihood.data.value[:60].reshape(5, 12) - 5) @ TIMES / (TIMES @ TIMES)
    low, high = bootstrap(fit(likelihood, starts=2), 600).intervals["a[a]"]
    assert (high - low) / 2 == pytest.approx(stats.t.ppf(0.975, 4) * stats.sem(slopes), rel=0.12)

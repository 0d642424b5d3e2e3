from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from popfit.data.reader import read_data
from popfit.errors import InputError
from popfit.estimate.fit import fit
from popfit.estimate.profile.intervals import profile
from popfit.likelihood.likelihood import Likelihood
from popfit.likelihood.predictor import Predictor

TIMES = np.arange(1, 13)


@pytest.fixture(scope="module")
def straight(experiment, line):
    return fit(experiment(line, ["y"], TIMES, at={"sigma": 1}), starts=2)


def test_intervals_of_a_linear_model_are_students(straight, regression):
    data = straight.likelihood.data
    found = profile(straight, derived={"later": "y_0 + 20*a", "gap": "y_0 - 5*a"})
    for name, row in {"y_0": [1, 0], "a": [0, 1], "later": [1, 20], "gap": [1, -5]}.items():
        value, error, spare = regression(data.time, data.value, row)
        assert found.intervals[name] == pytest.approx(
            stats.t.interval(0.95, spare, value, error), abs=0.01 * error
        )
    assert found.fit is straight and found.gain == 0 and not found.warnings


def test_a_ratio_gets_fiellers_interval(straight):
    data = straight.likelihood.data
    design = np.column_stack([np.ones(12), data.time])
    beta, sse, *_ = np.linalg.lstsq(design, data.value, rcond=None)
    form = np.outer(beta, beta) - stats.t.ppf(0.975, 10) ** 2 * sse[0] / 10 * np.linalg.inv(design.T @ design)
    roots = np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]))
    assert profile(straight, [], derived="y_0/a").intervals["y_0/a"] == pytest.approx(roots, rel=2e-3)


def test_known_noise_uses_the_chi_squared_limit(experiment, line):
    known = {"sigma": {"value": 2, "fixed": True}}
    found = profile(fit(experiment(line, ["y"], TIMES, initial={"y": 5}, parameters=known), starts=2))
    low, high = found.intervals["a"]
    assert found.drop == pytest.approx(1.9207, abs=1e-4)
    assert (high - low) / 2 == pytest.approx(1.96 * 2 / np.linalg.norm(TIMES), rel=5e-3)


def test_every_end_agrees_with_scipy_on_the_closed_form_logistic(experiment, logistic):
    likelihood = experiment(logistic, ["N"], TIMES, replicates=3, noise="negative-binomial")
    found, data = profile(fit(likelihood, starts=4)), likelihood.data

    def cost(others, column, value):
        r, capacity, first, k = np.insert(np.exp(others), column, value)
        mean = capacity / (1 + (capacity / first - 1) * np.exp(-r * data.time))
        return -stats.nbinom.logpmf(data.value, k, k / (k + mean)).sum()

    for column, name in enumerate(likelihood.names):
        for end in found.intervals[name]:
            best = optimize.minimize(cost, np.log(np.delete(found.fit.x, column)), (column, end))
            assert found.fit.loglik + best.fun == pytest.approx(found.drop, abs=0.03)


@pytest.mark.parametrize(("bounds", "why"), [({}, "flat"), ({"K": {"bounds": [1, 1e5]}}, "bound")])
def test_exponential_growth_gives_capacity_a_lower_limit_only(experiment, logistic, bounds, why):
    at = {"K": 1e9, "r": 0.2, "sigma_N": 0.1}
    likelihood = experiment(logistic, ["N"], TIMES, at=at, noise="lognormal", parameters=bounds)
    found = profile(fit(likelihood, starts=4), ["K", "r"], derived="r/K")
    low, high = found.intervals["K"]
    assert 110 < low < 5000 and high is None and found.curves["K"].ends == ("closed", why)
    assert found.intervals["r/K"][0] is None and found.intervals["r/K"][1] > 0
    assert None not in found.intervals["r"]


def test_a_symmetry_is_left_open_and_its_combination_profiled(experiment, make_model, regression):
    model = make_model(
        {"y": "a*b"}, {"a": "{ value = 1, bounds = [0.1, 10] }", "b": "{ value = 2, bounds = [1, 3] }"}
    )
    likelihood = experiment(model, ["y"], TIMES, at={"sigma": 1})
    found = profile(fit(likelihood, starts=2))
    value, error, spare = regression(TIMES, likelihood.data.value, [0, 1])
    assert found.intervals["a"] == (None, None) and found.curves["b"].ends == ("symmetry", "symmetry")
    assert found.intervals["a*b"] == pytest.approx(stats.t.interval(0.95, spare, value, error), rel=1e-3)


def test_a_limit_that_rests_on_another_parameters_bound_is_flagged(experiment, make_model):
    model = make_model({"N": "-a*N/(1 + b*N)"}, {"a": 50, "b": "{ value = 100, bounds = [0.01, 200] }"})
    likelihood = experiment(model, ["N"], TIMES, initial={"N": 10}, at={"sigma": 0.1}, seed=1)
    found = profile(fit(likelihood, starts=4), "a")
    assert found.curves["a"].ends == ("closed", "other-bound")
    assert "other parameters reach their bounds" in found.warnings[0]


def test_the_interval_spans_a_second_optimum_that_fits_as_well(experiment, make_model):
    model = make_model({"y": "a^2"}, {"a": "{ value = 2, bounds = [-5, 5] }"})
    low, high = profile(fit(experiment(model, ["y"], TIMES, at={"sigma": 1}), starts=32), "a").intervals["a"]
    assert high > 1.9 and low == pytest.approx(-high, rel=1e-3)


def test_a_better_fit_is_adopted_and_announced(straight):
    x = straight.x + np.array([0.1, 0, 0])
    short = replace(straight, x=x, loglik=float(straight.likelihood(x)))
    found = profile(short)
    assert found.fit.loglik == pytest.approx(straight.loglik, abs=1e-6)
    assert found.gain == pytest.approx(straight.loglik - short.loglik, abs=1e-6) and found.gain > 1
    assert "found a better fit" in found.warnings[0]
    assert found.intervals["a"] == pytest.approx(profile(straight).intervals["a"], rel=1e-3)


def test_results_do_not_depend_on_the_workers(straight):
    one, two = (profile(straight, derived=["y_0/a", "y_0*a"], jobs=jobs) for jobs in (1, 2))
    assert one.to_json() == two.to_json()


def test_refusals(straight, experiment, line, with_values):
    with pytest.raises(InputError, match="Did you mean 'y_0'"):
        profile(straight, "y0")
    assert "noise parameters" in profile(straight, [], derived="sigma/a").warnings[0]
    with pytest.raises(InputError, match="3 observations are too few for 3"):
        profile(fit(experiment(line, ["y"], [1, 2, 3]), starts=2))
    with pytest.raises(InputError, match="constant series"):
        profile(fit(with_values(straight.likelihood, np.full(12, 7.0)), starts=2))


def spoil(monkeypatch, fault):
    """Lets `fault(x, accuracy)` add to the solver's predictions."""
    exact = Predictor.predict
    monkeypatch.setattr(
        Predictor, "predict", lambda self, x, accuracy: exact(self, x, accuracy) + fault(x, accuracy)[:, None]
    )


def test_an_end_made_by_a_loose_solve_is_sought_again(straight, monkeypatch):
    expected, (best, error) = (
        profile(straight, "a").intervals["a"],
        (straight.x[0], straight.errors.stderr[0]),
    )
    spoil(
        monkeypatch, lambda x, accuracy: 1e3 * np.maximum(x[:, 0] - best - error, 0) * (accuracy.rtol > 1e-9)
    )
    assert profile(straight, "a").intervals["a"] == pytest.approx(expected, abs=0.02 * error)


@pytest.mark.parametrize("fault", [np.nan, 1e6], ids=["failed", "wrong at any tolerance"])
def test_a_bad_solve_closes_no_end(straight, monkeypatch, fault):
    spoil(monkeypatch, lambda x, _: np.where(x[:, 0] > straight.x[0] + straight.errors.stderr[0], fault, 0.0))
    found = profile(straight, "a")
    assert found.curves["a"].ends == ("closed", "unsolved") and found.intervals["a"][1] is None


def test_a_fresh_search_finds_the_branch_that_the_walk_cannot_reach(make_model):
    """b = -1 fits as well as b = 1, with another a. The fit, from a single start, knows nothing of it."""
    bounded = {name: f"{{ value = {value}, bounds = [-3, 3] }}" for name, value in (("a", 1), ("b", 1))}
    model = make_model({"y": "a + 0.012*b", "z": "b^2"}, bounded)
    errors = np.random.default_rng(0).normal(0, 0.2, (2, 12))
    frame = pd.DataFrame({"t": TIMES, "y": TIMES + errors[0], "z": TIMES + errors[1]})
    data = read_data(frame, time="t", columns={"y": "y", "z": "z"}, t0=0)
    one_branch = fit(Likelihood(model, data, initial={"y": 0, "z": 0}), starts=1)
    slope, square = (TIMES @ frame[name] / (TIMES @ TIMES) for name in "yz")
    reach = stats.t.ppf(0.975, 22) * one_branch.parameters["a"].stderr + 0.012 * np.sqrt(square)
    assert len(one_branch.optima) == 1
    assert profile(one_branch, "a").intervals["a"] == pytest.approx((slope - reach, slope + reach), abs=1e-3)


def test_a_half_saturation_that_may_be_zero_is_open_below(make_model):
    """The food runs out at a steady pace, as it would with h = 0."""
    model, times = make_model({"S": "-v*S/(h + S)"}, {"v": 2, "h": 1}), np.arange(16.0)
    values = np.maximum(20 - 1.9 * times, 0) + np.random.default_rng(4).normal(0, 0.4, 16)
    data = read_data(pd.DataFrame({"t": times, "S": values}), time="t", columns={"S": "S"})
    found = profile(fit(Likelihood(model, data), starts=16), "h")
    kinked = optimize.least_squares(lambda x: np.maximum(x[0] - x[1] * times, 0) - values, [20, 2])
    assert 8 * np.log(2 * kinked.cost / found.fit.sse) < found.drop
    assert found.intervals["h"][0] is None and found.curves["h"].ends[1] == "closed"

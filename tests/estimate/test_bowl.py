"""Standard errors against the likelihood further out. The data are simulated; truths come from closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import popfit
from popfit import Likelihood, read_data
from popfit.estimate.walks import screen


def fitted(model, times, values, starts=8, **settings):
    data = read_data(pd.DataFrame({"t": times, "y": values}), time="t", columns={"y": "y"}, t0=0)
    return popfit.fit(Likelihood(model, data, **settings), starts=starts)


def scatter(count, slope_of):
    """Normal errors with no part along the columns of `slope_of`, so that the fit is the curve they are added to."""
    errors = np.random.default_rng(2).normal(size=count)
    errors -= slope_of @ np.linalg.lstsq(slope_of, errors, rcond=None)[0]
    return errors / errors.std()


def line_with_slope_known_to(share, model):
    """y = 5 + 2t, with noise that makes the slope's standard error this share of it."""
    times = np.arange(40.0)
    errors = scatter(40, np.column_stack([np.ones(40), times]))
    size = 2 * share / stats.linregress(times, errors).stderr
    return fitted(model, times, 500 + 2 * times + size * errors)


@pytest.mark.parametrize("share", [0.05, 0.2, 0.4, 0.6, 2])
def test_the_reciprocal_of_a_slope_has_the_error_that_its_exact_interval_allows(line, make_model, share):
    t = stats.t.ppf(0.975, 38)
    as_parameter = line_with_slope_known_to(share, make_model({"y": "1/T"}, {"T": 1}))
    as_formula = line_with_slope_known_to(share, line)
    assert as_formula.parameters["a"].stderr == pytest.approx(2 * share, rel=1e-4) and not as_formula.warnings
    # The upper limit is 0.5/(1 - t*share), if the slope can be told from zero at all.
    for found in (as_parameter.parameters["T"], as_formula.derive("1/a")["1/a"]):
        if share <= 0.2:
            assert found.stderr == pytest.approx(0.5 * share, rel=1e-3)
        elif t * share < 1:
            assert found.stderr == pytest.approx(-0.5 * np.log(1 - t * share) / t, rel=0.03)
        else:
            assert (found.stderr, found.status) == (None, "unidentifiable")
    assert (share > 0.2) == bool(as_formula.derive("1/a")["1/a"].caution)
    if share == 0.4:
        assert f"also allow T = {0.5 / (1 - t * share):.2g}" in as_parameter.warnings[-1]
        assert as_parameter.covariance[0, 0] == pytest.approx(as_parameter.parameters["T"].stderr ** 2)


@pytest.mark.parametrize("share", [0.1, 0.45])
@pytest.mark.parametrize("given", ["1", "{ value = 1, bounds = [0, 1e6] }"])
def test_a_bowl_on_the_log_scale_keeps_its_error(make_model, share, given):
    found = line_with_slope_known_to(share, make_model({"y": "log(a)"}, {"a": given}))
    assert found.parameters["a"].stderr == pytest.approx(np.exp(2) * 2 * share, rel=1e-3)


def test_a_ratio_on_a_ridge_is_not_quoted(make_model):
    """Crowding has barely set in, so births less deaths is known, and their ratio is not."""
    model = make_model({"y": "b*y*(1 - y/1e8) - d*y"}, {"b": 1, "d": 0.5})
    times = np.arange(15.0)

    def curve(b, d, start):
        return np.log((1 - d / b) * 1e8 / (1 + ((1 - d / b) * 1e8 / start - 1) * np.exp((d - b) * times)))

    point = np.array([400.0, 399.5, 20])
    slopes = optimize.approx_fprime(point, lambda x: curve(*x), 1e-7)
    logs = curve(*point) + 0.08 * scatter(15, slopes)
    found = fitted(model, times, np.exp(logs), starts=16, noise="lognormal")
    far = optimize.least_squares(lambda x: curve(x[0], x[0] / 2, x[1]) - logs, [1, 20])
    assert 7.5 * np.log(2 * far.cost / (15 * 0.08**2)) < 1.92  # a ratio of 2 fits too
    ratio, growth = found.derive({"ratio": "b/d", "growth": "b - d"}).values()
    assert ratio.value < 1.01 and (ratio.stderr, ratio.status) == (None, "unidentifiable")
    assert "levels out" in ratio.caution and "--profile" in ratio.caution
    assert growth.value == pytest.approx(0.5, abs=0.01) and growth.stderr < 0.03
    assert popfit.bootstrap(found, 40, derived={"ratio": "b/d"}).intervals["ratio"] == (None, None)


def test_a_parameter_that_ran_off_is_brought_back_to_test_the_others(make_model):
    """The best uptake is first order, but a steady one, with v/h unlimited, fits nearly as well."""
    model, times = make_model({"y": "-v*y/(h + y)"}, {"v": 10, "h": 50}), np.linspace(0, 10, 12)
    logs = np.log(100) - 0.1 * times + 0.002 * (times - 5) ** 2 + 0.15 * scatter(12, np.vander(times, 3))
    found = fitted(model, times, np.exp(logs), noise="lognormal")
    assert found.values()["h"] > 1e6
    steady = optimize.least_squares(lambda x: np.log(x[0] - x[1] * times) - logs, [100, 5])  # h = 0
    assert 6 * np.log(2 * steady.cost / np.polyfit(times, logs, 1, full=True)[1][0]) < 1.92
    assert found.derive("v/h")["v/h"].stderr is None and not found.identifiability.instead


def test_a_formula_with_a_noise_parameter_is_checked_too(line):
    sure, unsure = (
        line_with_slope_known_to(share, line).derive("sigma/a")["sigma/a"] for share in (0.05, 0.6)
    )
    assert sure.stderr / sure.value == pytest.approx(np.hypot(0.05, 80**-0.5), rel=1e-3)
    assert unsure.stderr is None


def test_a_large_fit_refits_few_values_but_checks_all(make_model, monkeypatch):
    """Each jar has a slope of its own, written as a time. Every other one cannot be told from zero."""
    times, shares = np.arange(12.0), np.tile([0.02, 0.7], 10)
    errors = scatter(12, np.column_stack([np.ones(12), times]))
    errors /= stats.linregress(times, errors).stderr
    frames = [
        pd.DataFrame({"t": times, "y": 500 + times / share + errors, "treatment": f"jar {jar:02}"})
        for jar, share in enumerate(shares)
    ]
    data = read_data(pd.concat(frames), time="t", treatment="treatment", columns={"y": "y"})
    own = {"by": "treatment"}
    monkeypatch.setattr(screen, "_WORK_BUDGET", 0)
    found = popfit.fit(
        Likelihood(make_model({"y": "1/T"}, {"T": 1}), data, parameters={"T": own, "y_0": own}), starts=2
    )
    assert [found.parameters[f"T[jar {jar:02}]"].stderr is None for jar in range(20)] == list(shares > 0.5)

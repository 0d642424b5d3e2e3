"""Fits that the solver used to get wrong, and the check that would notice the next such one."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from popfit import Likelihood, Model, fit, read_data
from popfit.errors import NoResultError
from popfit.estimate import verification


def likelihood_of(text, times, noise="lognormal", initial=None, **columns):
    data = read_data(pd.DataFrame({"t": times, **columns}), time="t", simulated=True)
    return Likelihood(Model.from_text(text), data, noise=noise, initial=initial)


def scatter(values, sd=0.03, seed=1):
    return values * np.exp(sd * np.random.default_rng(seed).standard_normal(np.shape(values)))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_batch_culture_that_uses_up_its_sugar(seed):
    times, rng = np.arange(0, 49, 3.0), np.random.default_rng(seed)
    end = np.log(1 + 0.5 * 25 / 0.3) / 0.17
    cells = 0.3 * np.exp(0.17 * np.minimum(times, end))
    counts = {"B": cells + rng.normal(0, 0.1, 17), "G": 25 - (cells - 0.3) / 0.5 + rng.normal(0, 0.1, 17)}
    text = '[equations]\nB = "m*G/(K + G)*B"\nG = "-m*G/(K + G)*B/y"\n[parameters]\nm = 1\nK = 3\ny = 1'
    found = fit(likelihood_of(text, times, "normal", **counts))
    curves = found.likelihood.curves(found.x, np.linspace(0, 48, 300))[0]
    assert curves[-1] == pytest.approx([12.8, 0], abs=0.15) and curves.min() >= 0
    assert ((found.likelihood.predict(found.x) - found.likelihood.data.value) ** 2).sum() == pytest.approx(
        found.sse
    )


def test_a_cull_between_two_counts_is_fitted():
    times = np.arange(0, 200, 10.0)
    after = 1 / (1 + (np.exp(1.2) - 1) * np.exp(-0.05 * (times - 43)))
    cull = "exp(-((t - 43)/0.01)^2)/0.01/sqrt(pi)"
    text = f'[equations]\nN = "r*N*(1 - N/K) - k*N*{cull}"\n[parameters]\nr = 1\nK = 9\nk = 1'
    found = fit(
        likelihood_of(text, times, initial={"N": "K"}, N=scatter(80 * np.where(times > 43, after, 1), 0.01))
    )
    assert list(found.values().values()) == pytest.approx([0.05, 80, 1.2], rel=0.04)


def test_the_time_of_a_switch_has_the_error_of_a_broken_line():
    times = np.arange(25.0)
    counts = scatter(40 * np.exp(0.2 * times - 0.45 * np.maximum(times - 13.4, 0)), 0.08)
    text = '[equations]\nN = "(r - d*step(t - ts))*N"\n[parameters]\nr = 1\nd = 1\nts = 3'
    found = fit(likelihood_of(text, times, N=counts))
    late = times > 13.4
    design = np.column_stack([np.ones(25), times, times * late, late])  # two lines, which cross at the switch
    line, squares = np.linalg.lstsq(design, np.log(counts))[:2]
    slope = np.array([0, 0, line[3] / line[2] ** 2, -1 / line[2]])
    error = np.sqrt(squares[0] / 21 * slope @ np.linalg.inv(design.T @ design) @ slope)
    assert found.parameters["ts"].value == pytest.approx(-line[3] / line[2], rel=1e-5)
    assert found.parameters["ts"].stderr == pytest.approx(error, rel=0.02)


def lagging(last):
    """Baranyi's lag, in which a hidden Q grows like exp(2t)."""
    times = np.r_[np.arange(12.0), last]
    grown = 1 + 0.01 * (np.exp(2 * np.minimum(times, 50)) - 1) / 1.01
    text = '[equations]\nN = "g*Q/(1 + Q)*N*(1 - N/K)"\nQ = "g*Q"\n[parameters]\ng = 0.5\nK = 1e6'
    return likelihood_of(text, times, N=scatter(1e6 * grown / (1e4 - 1 + grown)))


def test_a_state_of_1e260_is_no_bound_on_its_rate():
    found = fit(lagging(300)).parameters["g"]
    assert found.value == pytest.approx(2, abs=0.05) and 0 < found.stderr < 0.05


def test_a_rate_that_the_largest_number_holds_back_is_refused():
    with pytest.raises(
        NoResultError, match=r"unreliable.*g = 1\.7\d* is set by where the solves fail.*for Q outgrew"
    ):
        fit(lagging(400), starts=8)


LORENZ = """
[equations]
x = "10*(y - x)"
y = "x*(rho - z) - y"
z = "x*y - 8*z/3"
[parameters]
rho = { value = 28, fixed = true }
"""


def lorenz(span):
    def rates(_, v):
        return [10 * (v[1] - v[0]), v[0] * (28 - v[2]) - v[1], v[0] * v[1] - 8 * v[2] / 3]

    times = np.linspace(0, span, 30)
    path = solve_ivp(rates, (0, span), [3, 5, 20], "DOP853", times, rtol=1e-13, atol=1e-13).y
    return likelihood_of(LORENZ, times, initial={"x": 3, "y": 5, "z": 20}, z=scatter(path[2]))


def test_a_sensitive_model_is_redone_more_strictly():
    assert not any("stricter" in text for text in fit(lorenz(5)).warnings)
    found = fit(likelihood := lorenz(18))
    assert "stricter solver" in found.warnings[-1]
    assert found.parameters["sigma_z"].value == pytest.approx(0.03, rel=0.35)
    assert found.likelihood(found.x) == pytest.approx(found.loglik, abs=0.02)
    assert abs(likelihood(found.x) - found.loglik) > 0.02


def test_long_chaos_is_refused():
    with pytest.raises(
        NoResultError, match=r"unreliable.*no conclusions.*solved again at a tighter tolerance"
    ):
        fit(lorenz(60))


def test_a_recovery_from_under_the_usual_floor_is_noticed():
    text = '[equations]\nN = "a*(t - 1)*N"\n[parameters]\na = { value = 600, fixed = true }'
    likelihood = likelihood_of(text, [0, 1, 1.5, 2], "normal", {"N": 5}, N=[5.1, 0.1, -0.1, 4.9])
    assert likelihood.predict([1.0])[-1] == 0
    found = fit(likelihood)
    assert found.likelihood.predict(found.x)[-1] == pytest.approx(5, rel=1e-6)
    assert not verification.flaw(found.likelihood, found.coordinates, found.x)


def test_zeros_after_a_species_dies_out_are_said_to_shrink_sigma():
    times = np.arange(40.0)
    counts = np.where(times < 10, 90 * np.exp(-1.3 * times) + np.random.default_rng(1).normal(0, 1, 40), 0)
    found = fit(likelihood_of('[equations]\nN = "-d*N"\n[parameters]\nd = 2', times, "normal", N=counts))
    assert any("30 counts are zeros" in text and "50% too small" in text for text in found.warnings)


def test_the_floor_is_no_bound_on_a_rate():
    times = np.linspace(0, 120, 25)
    share = 1 / (1 + 4 * np.exp(-0.04 * times)) + np.random.default_rng(2).normal(0, 0.01, 25)
    text = '[equations]\nA = "-m*A"\nB = "-4*B"\n[observe]\nf = "A/(A + B)"\n[parameters]\nm = 1'
    found = fit(likelihood_of(text, times, "normal", {"A": 1, "B": 4}, f=share))
    assert found.parameters["m"].value == pytest.approx(3.96, abs=0.002)


def test_a_threshold_that_the_counts_rest_on_is_determined_though_the_cull_is_not():
    times = np.arange(30.0)
    counts = scatter(np.minimum(4 * np.exp(0.3 * times), 150))
    text = '[equations]\nN = "r*N - h*step(N - T)*N"\n[parameters]\nr = 1\nh = 2\nT = 50'
    found = fit(likelihood_of(text, times, N=counts)).parameters
    level, spread = np.exp(np.log(counts[13:]).mean()), found["sigma_N"].value * np.sqrt(30 / 27 / 17)
    assert (found["T"].value, found["T"].stderr) == pytest.approx((level, level * spread), rel=0.01)
    assert found["h"].status == "unidentifiable"


@pytest.mark.parametrize("noise", ["normal", "lognormal"])
def test_zeros_before_a_pulse_of_founders_are_as_blanks(noise):
    times, text = np.arange(24.0), '[equations]\nN = "i*pulse(12, 13) + r*N"\n[parameters]\nr = 1\ni = 1'
    counts = scatter(np.where(times > 12, 7 * np.exp(0.2 * (times - 13)), 0))
    blank = np.where((times > 0) & (counts == 0), np.nan, counts)
    with_zeros, without = (fit(likelihood_of(text, times, noise, {"N": 0}, N=own)) for own in (counts, blank))
    assert (with_zeros.n, without.n) == (24, 12)
    assert with_zeros.parameters["r"].stderr == pytest.approx(without.parameters["r"].stderr, rel=1e-4)


def test_a_species_absent_from_the_first_cage_only_keeps_its_errors():
    times, text = np.arange(8.0), '[equations]\nA = "a*A"\nB = "b*B"\n[parameters]\na = 1\nb = 1'
    growth = np.exp(0.3 * np.tile(times, 2))
    table = {"t": np.tile(times, 2), "cage": np.repeat([1, 2], 8), "A": scatter(growth, seed=2)}
    frame = pd.DataFrame(table | {"B": scatter(growth) * (table["cage"] == 2)})
    data = read_data(frame, time="t", replicate="cage", simulated=True)
    found = fit(Likelihood(Model.from_text(text), data, initial={"A": "fit-each", "B": "fit-each"}))
    assert found.k == 6 and found.parameters["b"].status == "estimated"


def test_a_floor_in_the_table_is_the_limit_that_was_typed_short():
    times, model = np.arange(14.0), Model.from_text('[equations]\nV = "-c*V"\n[parameters]\nc = 3')
    frame = pd.DataFrame({"t": times, "V": np.maximum(scatter(5e4 * np.exp(-times)), 66.67)})
    data = read_data(frame, time="t", simulated=True)
    found = fit(Likelihood(model, data, noise="lognormal", detection_limit=66.6))
    assert found.parameters["c"].value == pytest.approx(1, abs=0.02)

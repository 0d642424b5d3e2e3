"""Short forcing, switches and corners, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gamma, i0e

from popfit.errors import InputError
from popfit.model.model import Model
from popfit.solve.ode import Accuracy, Jump, solve, solve_tangents

LOOSE = Accuracy(1e-5, 1e-60, 10_000)
BOTH = pytest.mark.parametrize("method", ["either", "stiff"])

# Each lies at t = c, is about w wide, and has this area in units of w.
SHAPES = {
    "pulse(c, c + w)": 1,
    "(tanh(9*(t - c)/w) - tanh(9*(t - c - w)/w))/2": 1,
    "1/(1 + exp(9*(c - t)/w)) - 1/(1 + exp(9*(c + w - t)/w))": 1,
    "exp(-((t - c)/w)^2)": np.sqrt(np.pi),
    "exp(-7 - (t^2 - 2*c*t + c^2)/w^2)*1000": np.sqrt(np.pi) * 1000 * np.exp(-7),
    "max(0, 1 - abs(t - c)/w)": 1,
    "exp(-exp(9*(c - t)/w)) - exp(-exp(9*(c + w - t)/w))": 1,
    "max(0, t - c)/w*exp(-max(0, t - c)/w)": 1,
    "step(t - c)*(exp(-abs(t - c)/w) - exp(-2*abs(t - c)/w))": 0.5,
    "step((t - c)*(c + w - t))": 1,
    "((t - c)/abs(t - c) + abs(c + w - t)/(c + w - t))/2": 1,
    "1/(1 + ((t - c)/w)^12)": np.pi / 6 / np.sin(np.pi / 12),
}


@BOTH
@pytest.mark.parametrize(("shape", "area"), SHAPES.items())
def test_a_short_pulse_is_felt_from_rest_and_from_zero(model_of, shape, area, method):
    model = model_of({"N": f"-({shape})*N/w", "M": f"({shape})/w"}, c=1, w=1)
    values = np.array([[c, w] for c in (3.3, 17.0, 61.7) for w in (0.3, 0.01)])
    for times in ([0, 100], [0, 17, 17.005, 100]):
        found = solve(model, [500, 0], values, times, accuracy=Accuracy(1e-7, method=method))
        assert found.states[:, -1] == pytest.approx(np.tile([500 * np.exp(-area), area], (6, 1)), rel=2e-5)


@pytest.mark.parametrize(
    ("season", "mean"),
    [
        ("exp(-3000*sin(pi*(t - c))^2)", i0e(1500)),
        ("exp(600*cos(2*pi*(t - c)))/exp(600)", i0e(600)),
        ("((1 + cos(2*pi*(t - c)))/2)^n", np.exp(np.log(gamma(100.5) / gamma(101))) / np.sqrt(np.pi)),
        ("step(cos(2*pi*(t - c)) - 0.9999)", np.arccos(0.9999) / np.pi),
        ("max(0, cos(2*pi*(t - c)) - 0.99)", quad(lambda x: np.cos(x) - 0.99, 0, np.arccos(0.99))[0] / np.pi),
    ],
)
def test_no_yearly_birth_pulse_is_missed(model_of, season, mean):
    model = model_of({"N": f"b*({season})*N"}, b=1, c=0.37, n=100)
    found = solve(model, [2], [0.1 / mean, 0.37, 100], [1990, 2020], accuracy=LOOSE)
    assert found.states[0, 1, 0] == pytest.approx(2 * np.exp(3), rel=2e-3)


@BOTH
@pytest.mark.parametrize(
    "shape",
    ["exp(-((T - 40)/0.01)^2)/sqrt(pi)", "max(0, 1 - abs(T - 40)/0.01)", "step(T - 40)*step(40.01 - T)"],
)
def test_a_window_in_a_state_that_acts_as_a_clock_is_felt(model_of, shape, method):
    model = model_of({"T": "1", "N": f"-100*({shape})*N"})
    found = solve(model, [0, 1], [], [0, 100], accuracy=Accuracy(method=method))
    assert found.states[0, 1, 1] == pytest.approx(np.exp(-1), rel=3e-4)


@BOTH
@pytest.mark.parametrize(
    "after", ["step(t - ts)", "(1 + (t - ts)/abs(t - ts))/2", "max(0, t - ts)/(t - ts)", "step(t^3 - ts^3)"]
)
def test_the_sensitivity_to_a_switch_time_has_its_jump(model_of, after, method):
    model, times = model_of({"A": f"-(k1 + (k2 - k1)*{after})*A"}, k1=0.1, k2=0.5, ts=4.3), np.arange(9.0)
    found = solve_tangents(
        model, [7], model.values(), times, [0], np.eye(3), accuracy=Accuracy(method=method)
    )
    early, late = np.minimum(times, 4.3), np.maximum(times - 4.3, 0)
    size = 7 * np.exp(-0.1 * early - 0.5 * late)
    assert found.states[0, :, 0] == pytest.approx(size, rel=1e-7)
    expected = size[:, None] * np.column_stack([-early, -late, 0.4 * (late > 0)])
    assert found.tangents[0, :, 0] == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_a_pulse_may_share_its_times_with_the_start_a_count_and_an_event(model_of):
    model = model_of({"N": "-k*pulse(a, b)*N - k*pulse(b, 5)*N/2"}, k=0.4, a=1e-300, b=2)
    found = solve_tangents(model, [1], [0.4, 0, 2], [0, 2, 6], [0], np.eye(3), events=[Jump(2, scale=3)])
    last = 3 * np.exp(-0.8 - 0.6)
    assert found.states[0, :, 0] == pytest.approx([1, np.exp(-0.8), last], rel=1e-7)
    assert found.tangents[0, 2, 0, [0, 2]] == pytest.approx([-3.5 * last, -0.2 * last], rel=1e-6)


def test_a_steep_logistic_switch_has_sensitivities_where_its_exponential_overflows(model_of):
    model = model_of({"N": "N/(1 + exp(k*(ts - t)))"}, k=400, ts=9)
    found = solve_tangents(model, [1], model.values(), [0, 11], [0], np.eye(2))
    assert found.tangents[0, 1, 0] == pytest.approx([0, -np.exp(2)], rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-11])
def test_a_threshold_in_a_state_is_crossed_or_held(model_of, rtol):
    model = model_of({"N": "r*N - h*step(N - T)*N", "catch": "h*step(N - T)*N"}, r=1, h=1, T=10)
    values, reached = [[0.5, 0.2, 10], [0.5, 3, 10]], np.log(10) / 0.5
    found = solve_tangents(model, [1, 0], values, [0, 8], [0, 0], [[0, 0, 1]], accuracy=Accuracy(rtol))
    crossed = 10 * np.exp(0.3 * (8 - reached))
    assert found.states[:, 1, 0] == pytest.approx([crossed, 10], rel=1e-4)
    assert found.states[1, 1, 1] == pytest.approx(5 * (8 - reached), rel=1e-4)
    assert found.tangents[:, 1, 0, 0] == pytest.approx([crossed / 10 * (1 - 0.3 / 0.5), 1], rel=1e-3)


def test_step_is_one_at_zero_and_its_name_stays_free():
    model = Model.from_text(
        '[equations]\nx = "step*step(x)"\ny = "pulse"\n[define]\npulse = "pulse(1, 3)"\n[parameters]\nstep = 2'
    )
    assert solve(model, [0, 0], [2], [0, 5]).states[0, 1] == pytest.approx([10, 2], rel=1e-9)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("pulse(17, 1)", "not its length"),
        ("pulse(3)", "starts and ends"),
        ("step(t, 3)", "one value"),
        ("step", r"step\(\.\.\.\)"),
    ],
)
def test_a_misspelt_switch_is_refused(model_of, formula, remedy):
    with pytest.raises(InputError, match=remedy):
        model_of({"N": formula})


@pytest.mark.parametrize("clock", ["t", "T"])
def test_a_hump_just_after_the_start_is_felt(model_of, clock):
    model = model_of({"T": "1", "N": f"-N*{clock}/w^2*exp(-{clock}/w)"}, w=1e-4)
    assert solve(model, [0, 1], [1e-4], [0, 1000], accuracy=LOOSE).states[0, 1, 1] == pytest.approx(
        1 / np.e, rel=1e-3
    )


def test_a_window_of_two_hill_functions_is_felt(model_of):
    model = model_of({"N": "-N*(t^n/(t^n + 7^n) - t^n/(t^n + 7.1^n))"}, n=150)
    area = 0.1 * (np.pi / 150) / np.sin(np.pi / 150)
    assert solve(model, [1], [150], [0, 90], accuracy=LOOSE).states[0, 1, 0] == pytest.approx(
        np.exp(-area), rel=1e-4
    )


@BOTH
def test_a_corner_that_is_only_touched_costs_few_steps(model_of, method):
    model = model_of({"N": "max(0, 1 + a*sin(t))*N/10 - sqrt(t)*N/10"}, a=1)
    found = solve(model, [1], [1], [0, 40], accuracy=Accuracy(method=method))
    assert found.states[0, 1, 0] == pytest.approx(np.exp((41 - np.cos(40) - 40**1.5 / 1.5) / 10), rel=1e-6)
    assert found.steps[0] < 2000

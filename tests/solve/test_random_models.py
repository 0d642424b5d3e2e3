"""Seeded models with pulses, corners, exhaustion and stiff phases, against SciPy.

Each is written twice, as a model file and as plain Python, so the reference shares nothing with popfit. SciPy is
told where the forcing lies, and takes small steps there.
"""

import math
import re
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import LSODA, Radau

from popfit.solve.ode import Accuracy, solve, solve_tangents

FUNCTIONS = {name: getattr(math, name) for name in ("sin", "cos", "tanh", "pi")} | {
    "exp": lambda x: math.exp(min(x, 700)),
    "window": lambda a, b: math.sinh(8) / math.cosh(min(abs(a), 300)) / math.cosh(min(abs(b), 300)) / 2,
    "step": lambda x: float(x >= 0),
}
# At t = c, about w wide, and between 0 and 1.
ONCE = (
    "pulse(c, c + w)",
    "(tanh(8*(t - c)/w) - tanh(8*(t - c - w)/w))/2",
    "exp(-((t - c)/w)^2)",
    "1/(1 + exp(8*(c - t)/w))/(1 + exp(8*(t - c - w)/w))",
    "max(0, 1 - abs(t - c)/w)",
    "max(0, (t - c)*(c + w - t))*4/w^2",
    "step(t - c)*exp(-max(0, t - c)/w)",
    "1/(1 + ((t - c)/w)^8)",
    "max(0, t - c)/w*exp(-max(0, t - c)/w)",
    "min(1, max(0, (t - c)/w)) - min(1, max(0, (t - c - w)/w))",
)
# The same, every P.
REPEATED = (
    "exp(-(P/pi/w*sin(pi*(t - c)/P))^2)",
    "step(cos(2*pi*(t - c)/P) - cos(pi*w/P))",
    "max(0, cos(2*pi*(t - c)/P) - cos(pi*w/P))/(1 - cos(pi*w/P))",
)


def random_model(rng):
    """Equations, parameters, a start, times, and the stretches in which the forcing acts."""

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    span = between(10, 200)
    values = {"r": between(3, 30) / span, "K": between(10, 1e6), "d": between(0.3, 3) / span}
    community = rng.choice(["logistic", "batch", "chemostat", "predator", "stiff"])
    if community == "logistic":
        rates, start = {"N": "r*N*(1 - N/K)"}, [rng.choice([0, 0.01, 1]) * values["K"]]
    elif community == "predator":
        rates = {"N": "r*N*(1 - N/K) - 2*r*min(N/K, 0.4)*M", "M": "M*(r*min(N/K, 0.4) - d)"}
        start = [values["K"], rng.choice([0, 0.05]) * values["K"]]
    elif community == "stiff":  # a fast exchange, that sets in part of the way through
        values |= {"fast": between(1e3, 1e7) / span, "on": rng.uniform(0, span)}
        flow = "fast*step(t - on)*(N - 2*M)"
        rates, start = {"N": f"r*N*(1 - N/K) - {flow}", "M": f"{flow} - d*M"}, [values["K"], 0]
    else:
        values |= {"Ks": between(1e-7, 1) * values["K"]}
        uptake, flow = "r*M/(Ks + M)*N", " + d*(K - M)" * (community == "chemostat")
        rates, start = {"N": f"{uptake} - d*N", "M": f"-{uptake}{flow}"}, [0.05 * values["K"], values["K"]]
    stretches = [(values["on"], values["on"], math.inf)] if "on" in values else []
    for index in range(rng.integers(1, 3)):
        shape, target = rng.choice(ONCE + REPEATED), rng.choice(list(rates))
        c, w, period = rng.uniform(0, span), between(1e-4, 1e-2) * span, span / rng.uniform(2, 5)
        centres = c + period * np.arange(-5, 6) if shape in REPEATED else [c]
        corners = np.array([-6, -1, -0.5, 0, 0.5, 1, 2, 8]) * w
        stretches += [(low, high, w / 10) for centre in centres for low, high in pairwise(centre + corners)]
        values |= {f"c{index}": c, f"w{index}": w, f"P{index}": period, f"a{index}": between(0.1, 2) / w}
        named = "".join(
            f"{part}{index}" if part in ("c", "w", "P") else part for part in re.split(r"(\w+)", shape)
        )
        rates[target] += rng.choice([f" - {target}", f" + 0.3*{target}", " + 0.1*K"]) + f"*a{index}*({named})"
    times = np.r_[0, np.sort(rng.uniform(0, span, rng.integers(0, 6))), span]
    return rates, values, start, times, stretches


def by_scipy(rates, values, start, times, stretches):
    formulas = ", ".join(rates.values()).replace("^", "**").replace("pulse(", "pulse(t, ")
    formulas = formulas.replace("Ks + M", "Ks + abs(M)")  # SciPy would step through zero
    # The same window without the cancellation, whose rounding SciPy cannot follow out of zero.
    formulas = re.sub(r"\(tanh\((.*?/w\d)\) - tanh\((.*?/w\d)\)\)/2", r"window(\1, \2)", formulas)
    names = FUNCTIONS | values | {"pulse": lambda t, a, b: float(a <= t < b)}
    plain = eval(f"lambda t, {', '.join(rates)}: [{formulas}]", names)
    edges = np.unique(np.clip([*times, *(edge for each in stretches for edge in each[:2])], 0, times[-1]))
    found = {0.0: np.array(start, dtype=float)}
    for first, last in pairwise(edges):
        steps = [step for low, high, step in stretches if low <= first < high]
        options = {"rtol": 1e-10, "max_step": min([times[-1] / 200, *steps])}
        inside = first + 1e-9 * (last - first), last - 1e-9 * (last - first)

        def on_one_side(t, y, first=first, inside=inside):
            return plain(min(max(first + t, inside[0]), inside[1]), *y.tolist())

        # LSODA may not get out of zero through the rounding in a cosine, nor notice that it began in a stiff phase.
        for method, atol in ((LSODA, 1e-24), (LSODA, 1e-16), (Radau, 1e-16)):
            solver = method(on_one_side, 0, found[first], last - first, atol=atol * values["K"], **options)
            for _ in range(5_000):
                if solver.status == "running":
                    solver.step()
            if solver.status == "finished":
                break
        assert solver.status == "finished"
        found[last] = solver.y
    return np.array([found[time] for time in times])


def outcome(model_of, seed):
    """ "right", "failed" by name, or what went silently wrong."""
    rates, values, start, times, stretches = random_model(np.random.default_rng(seed))
    model, expected = model_of(rates, **values), by_scipy(rates, values, start, times, stretches)
    for accuracy, allowed in ((Accuracy(), 1e-5), (Accuracy(1e-5), 1e-2), (Accuracy(method="stiff"), 1e-5)):
        found = solve(model, start, model.values(), times, accuracy=accuracy)
        if not found.ok[0]:
            assert "the equation for" in found.failure(model, model.values())
            return "failed"
        if not np.allclose(found.states[0], expected, rtol=allowed, atol=1e-12 * values["K"]):
            return f"wrong with {accuracy}: {found.states[0]} for {expected}"
    return "right"


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 520), marks=pytest.mark.slow)])
def test_no_solve_is_silently_wrong(model_of, seeds):
    outcomes = {seed: outcome(model_of, seed) for seed in seeds}
    assert {seed: text for seed, text in outcomes.items() if text.startswith("wrong")} == {}
    assert list(outcomes.values()).count("failed") <= len(seeds) // 100  # failing always would be no mend


@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 60), marks=pytest.mark.slow)])
def test_sensitivities_to_the_forcing_match_differences(model_of, seeds):
    for seed in seeds:
        rates, values, start, times, _ = random_model(np.random.default_rng(seed))
        model = model_of(rates, **values)
        sizes = {"c0": values["w0"], "w0": values["w0"], "r": values["r"]}
        moves = np.array([[size * (name == each) for each in values] for name, size in sizes.items()])
        found = solve_tangents(model, start, model.values(), times, np.zeros(len(start)), moves)
        up, down = (
            solve(model, start, model.values() + h * moves, times, accuracy=Accuracy(1e-11))
            for h in (1e-4, -1e-4)
        )
        expected = np.moveaxis(up.states - down.states, 0, -1) / 2e-4
        assert found.tangents[0] == pytest.approx(expected, rel=1e-3, abs=1e-5 * found.states.max()), seed

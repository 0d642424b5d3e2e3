"""Seeded properties: the order of things, and the units, do not change a fit."""

import numpy as np
import pandas as pd
import pytest

import popfit

EQUATIONS = ['x = "x*(a - b*y - e*x)"', 'y = "y*(d*x - c)"']
PARAMETERS = ["a = 0.9", "b = 0.03", "c = 0.7", "d = 0.02", "e = 0.004"]


def fitted(frame, equations=EQUATIONS, parameters=PARAMETERS):
    model = popfit.Model.from_text("\n".join(["[equations]", *equations, "[parameters]", *parameters]))
    data = popfit.read_data(frame, time="t", replicate="cage", columns={"x": "x", "y": "y"})
    found = popfit.fit(popfit.Likelihood(model, data, noise="lognormal"), starts=16)
    return found.to_frame().sort_index()[["value", "stderr"]]


def simulated(rng):
    model = popfit.Model.from_text("\n".join(["[equations]", *EQUATIONS, "[parameters]", *PARAMETERS]))
    path = popfit.simulate(model, {"x": 20, "y": 5}, np.arange(16.0)).to_frame()
    frame = pd.concat([path.assign(cage="one"), path.assign(cage="two")], ignore_index=True)
    frame[["x", "y"]] *= rng.lognormal(0, 0.1, (len(frame), 2))
    return frame


@pytest.mark.parametrize("seed", [1, 2])
def test_shuffling_rows_columns_and_equations_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    frame = simulated(rng)
    shuffled = frame.sample(frac=1, random_state=seed)[rng.permutation(frame.columns)]
    other = fitted(shuffled, EQUATIONS[::-1], rng.permutation(PARAMETERS))
    assert other.to_numpy() == pytest.approx(fitted(frame).to_numpy(), rel=1e-4)


@pytest.mark.parametrize(("x", "y", "t"), [(1e9, 1, 1), (1e-9, 1e9, 1), (1, 1, 1e9)])
def test_rescaling_units_gives_the_same_fit(x, y, t):
    frame = simulated(np.random.default_rng(3))
    plain, scaled = fitted(frame), fitted(frame.assign(x=frame.x * x, y=frame.y * y, t=frame.t * t))
    factors = {
        "a": 1 / t,
        "b": 1 / (y * t),
        "c": 1 / t,
        "d": 1 / (x * t),
        "e": 1 / (x * t),
        "x_0": x,
        "y_0": y,
    }
    restored = scaled.div(pd.Series(factors).reindex(scaled.index, fill_value=1), axis=0)
    assert restored.to_numpy() == pytest.approx(plain.to_numpy(), rel=1e-4)

import numpy as np
import pandas as pd
import pytest

from popfit.data.reader import read_data
from popfit.likelihood.likelihood import Likelihood
from popfit.model.model import Model


def _model(equations, parameters, name="mine", extra=""):
    lines = ["[equations]", *(f'{state} = "{rate}"' for state, rate in equations.items()), "[parameters]"]
    lines += [f"{key} = {value}" for key, value in parameters.items()]
    return Model.from_text("\n".join([*lines, extra]), name)


def _experiment(model, counted, times, *, replicates=1, treatments=("",), at=None, seed=0, **settings):
    """A likelihood for counts simulated from `model`, at its given values and those in `at`."""
    frame = pd.DataFrame(
        [(t, f"cage {r}", label) for label in treatments for r in range(replicates) for t in times],
        columns=["time", "cage", "treatment"],
    ).assign(**dict.fromkeys(counted, 10.0))

    def read(table):
        labels = {"replicate": "cage"} if replicates > 1 else {}
        labels |= {"treatment": "treatment"} if len(treatments) > 1 else {}
        return read_data(table, time="time", columns={name: name for name in counted}, t0=0, **labels)

    blank = Likelihood(model, read(frame), **settings)
    values = blank.simulate(at or {}, np.random.default_rng(seed))
    return Likelihood(model, blank.data.with_values(values), **settings)


@pytest.fixture(scope="session")
def make_model():
    return _model


@pytest.fixture(scope="session")
def experiment():
    return _experiment


@pytest.fixture(scope="session")
def line():
    """y = y_0 + a*t, for which least squares has closed forms."""
    return _model({"y": "a"}, {"a": "{ value = 2, bounds = [-100, 100] }"}, "line")


@pytest.fixture(scope="session")
def logistic():
    return _model({"N": "r*N*(1 - N/K)"}, {"r": 0.8, "K": 400}, "logistic")


@pytest.fixture(scope="session")
def regression():
    """For `line`: the least-squares value of row @ (y_0, a), its standard error, and the residual freedom."""

    def solve(time, value, row):
        design = np.column_stack([np.ones(len(time)), time])
        beta, sse, *_ = np.linalg.lstsq(design, value, rcond=None)
        spare, row = len(time) - 2, np.asarray(row)
        return row @ beta, np.sqrt(sse[0] / spare * row @ np.linalg.inv(design.T @ design) @ row), spare

    return solve


@pytest.fixture(scope="session")
def with_values():
    """The same model and settings, built anew for other values."""

    def rebuild(likelihood, values, **changes):
        settings = dict(likelihood.settings) | changes
        return Likelihood(likelihood.model, likelihood.data.with_values(values), **settings)

    return rebuild

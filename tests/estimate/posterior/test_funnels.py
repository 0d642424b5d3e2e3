"""The posterior of three cages' mean and spread, against a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popfit

LEVEL = popfit.Model.from_text('[equations]\ny = "0*y"\n[parameters]\nm = 10', "level")
SIGMA, COUNTS = 0.1, 5


@pytest.mark.parametrize("bounds", [(1e-3, 1e5), (8, 1e5)])
def test_the_change_of_variables_keeps_the_posterior(bounds):
    rng = np.random.default_rng(1)
    logs = np.log(10) + rng.normal(0, 0.3, (3, 1)) + rng.normal(0, SIGMA, (3, COUNTS))
    table = pd.DataFrame({"cage": np.repeat(list("abc"), COUNTS), "y": np.exp(logs).ravel()})
    table["time"] = np.tile(np.arange(1, COUNTS + 1), 3)
    data = popfit.read_data(table, time="time", replicate="cage", columns={"y": "y"}, t0=0, simulated=True)
    parameters = {"m": {"random": True, "bounds": bounds}, "sigma_y": {"value": SIGMA, "fixed": True}}
    found = popfit.sample(
        popfit.Likelihood(LEVEL, data, noise="lognormal", initial={"y": "m"}, parameters=parameters),
        draws=16_000,
    )

    means, spreads = np.linspace(max(np.log(bounds[0]), -1), 6, 1400), np.linspace(1e-4, 4, 1600)
    scale = np.sqrt(spreads**2 + SIGMA**2 / COUNTS)
    density = stats.expon.pdf(spreads, scale=1 / 3) * np.prod(
        [stats.norm.pdf(each, means[:, None], scale) for each in logs.mean(axis=1)], axis=0
    )
    assert found.converged
    assert not found.run.failures
    for draws, grid, axis in ((np.log(found.draws[:, 0]), means, 1), (found.draws[:, 1], spreads, 0)):
        marginal = density.sum(axis=axis) / density.sum()
        below = marginal.cumsum() - marginal / 2
        levels = [0.02, 0.1, 0.5, 0.9, 0.98]
        assert np.interp(np.quantile(draws, levels), grid, below) == pytest.approx(levels, abs=0.02)

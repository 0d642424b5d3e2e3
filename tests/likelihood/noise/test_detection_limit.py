"""Values that equal a detection limit. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from popfit import Likelihood, Model, fit, read_data

DECAY = Model.from_text('[equations]\nN = "-d*N"\n[parameters]\nd = 0.3')
TIMES = np.arange(24.0)
TRUE = 4000 * np.exp(-0.4 * TIMES + np.random.default_rng(3).normal(0, 0.3, 24))


def likelihood_of(values, limit):
    data = read_data(pd.DataFrame({"t": TIMES, "N": values}), time="t", columns={"N": "N"})
    return Likelihood(DECAY, data, noise="lognormal", detection_limit=limit)


def exact(values, below, limit, d, start, sigma):
    law = stats.lognorm(sigma, scale=start * np.exp(-d * TIMES))
    return np.where(below, law.logcdf(limit), law.logpdf(values)).sum()


@pytest.mark.parametrize(
    ("values", "limit"),
    [
        (np.maximum(TRUE, 20), 20),
        (np.maximum(TRUE, 20).round(), 20),
        (np.maximum(TRUE / 100, 0.1 + 0.2), 0.3),
        (np.where(TRUE < 2, 0, np.maximum(TRUE, 20).round()), 20),
        (np.maximum(TRUE / 20, 1).round(), 1),
    ],
    ids=["fine", "whole", "rounding error", "zeros too", "counts with no zero"],
)
def test_values_at_the_limit_are_below_it(values, limit):
    found, at = fit(likelihood_of(values, limit), starts=4), np.isclose(values, limit)
    assert found.loglik == pytest.approx(exact(values, at | (values < limit), limit, *found.x), abs=1e-5)
    assert found.parameters["d"].value == pytest.approx(0.4, abs=3 * found.parameters["d"].stderr)
    assert f'{at.sum()} values equal to the detection limit of {limit}, read as "below' in found.warnings[0]


@pytest.mark.parametrize("step", [1, 0.5, 10])
def test_one_animal_seen_is_real_where_none_is_written_as_zero(step):
    values = step * (TRUE / 20).round()
    found = fit(likelihood_of(values, step), starts=4)
    assert found.loglik == pytest.approx(exact(values, values == 0, step, *found.x), abs=1e-5)
    assert (values == step).any() and "read as real" in found.warnings[0]


def test_nothing_is_said_when_no_value_equals_the_limit():
    assert not fit(likelihood_of(np.where(TRUE < 20, 0, TRUE), 20), starts=4).warnings

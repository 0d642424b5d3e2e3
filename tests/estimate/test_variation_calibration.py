"""A small version of benchmarks/variation_calibration.py, on experiments of its own."""

import numpy as np
import pytest
from scatter import CASES, Trial, sources

import popfit

pytestmark = pytest.mark.slow
TWELVE_CAGES = (1002, 1003)  # one experiment on each system


def log_error(trial, fit):
    """Of the target: by how much its logarithm is off, and its standard error."""
    above, below = trial.system.target
    found = fit.derive({"it": f"{above}/{below}"})["it"]
    return np.log(found.value * trial.truth[below] / trial.truth[above]), found.stderr / found.value


@pytest.mark.parametrize("number", TWELVE_CAGES)
@pytest.mark.parametrize("case", CASES)
def test_auto_finds_the_source_and_its_error_holds_the_truth(case, number):
    trial = Trial(case, number)
    auto, plain = (popfit.fit(trial.likelihood(variation), jobs=1) for variation in ("auto", "none"))
    (off, error), (_, plain_error) = log_error(trial, auto), log_error(trial, plain)
    assert sources(auto.likelihood.names) == case
    assert error <= 1.3 * plain_error if case == "counting" else error > plain_error
    assert abs(off) < 3 * error

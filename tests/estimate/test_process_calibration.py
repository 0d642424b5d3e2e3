"""A small version of benchmarks/process_calibration.py, on experiments of its own."""

import numpy as np
import pytest
from experiments import DESIGNS, errors_hold, predicted_losses

import popfit

pytestmark = pytest.mark.slow
EXPERIMENTS = 5


@pytest.mark.parametrize("name", DESIGNS)
def test_intervals_hold_the_truth_and_predicted_losses_come_true(name):
    design, rng = DESIGNS[name], np.random.default_rng(2024)
    fits = [
        popfit.fit(design.likelihood(rng), starts=1, start=design.truth, jobs=1) for _ in range(EXPERIMENTS)
    ]
    held = np.array([list(errors_hold(fit, design.truth).values()) for fit in fits], dtype=float)
    # The two kinds of noise often cannot be told apart, and then their errors are rightly withheld.
    rates = [name in fits[0].likelihood.model.parameters for name in design.truth]
    assert np.isnan(held[:, rates]).mean() < 0.15
    assert np.nanmean(held) > 0.75
    assert all(fit.aicc < fit.deterministic.aicc for fit in fits)
    predicted = np.mean([predicted_losses(design, fit.likelihood, fit.x[None], rng) for fit in fits], axis=0)
    fresh = design.fresh_losses(1000, rng)
    assert fresh.max() > 0.25
    assert predicted == pytest.approx(fresh, abs=0.15)


@pytest.mark.parametrize("name", DESIGNS)
def test_aicc_does_not_prefer_process_noise_where_there_is_none(name):
    design, rng = DESIGNS[name], np.random.default_rng(2025)
    start = {name: value for name, value in design.truth.items() if not name.startswith("environmental")}
    likelihoods = [design.likelihood(rng, process_noise=False) for _ in range(3)]
    fits = [popfit.fit(likelihood, starts=1, start=start, jobs=1) for likelihood in likelihoods]
    assert sum(fit.aicc < fit.deterministic.aicc for fit in fits) <= 1

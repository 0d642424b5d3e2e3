"""Posteriors with several modes, whose weights are known from a symmetry or from a grid."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from popfit.data.reader import read_data
from popfit.estimate.fit import fit
from popfit.estimate.posterior import sampler
from popfit.estimate.posterior.ensemble import walk
from popfit.estimate.posterior.sample import sample
from popfit.likelihood.likelihood import Likelihood
from popfit.model.model import Model

TIMES, SIGMA, TURN = np.arange(1.0, 9), 0.1, 2 * math.pi


def invented(rate, parameters, logs, *, times=TIMES, sigma=SIGMA):
    """The likelihood of N' = rate * N from N = 1, for counts scattered about exp(`logs`)."""
    values = np.exp(logs + sigma * np.random.default_rng(4).normal(size=len(times)))
    data = read_data(pd.DataFrame({"t": times, "N": values}), time="t", t0=0, simulated=True)
    model = Model.from_text(f'[equations]\nN = "({rate})*N"\n[parameters]\n{parameters}', "invented")
    known = {"sigma_N": {"value": sigma, "fixed": True}}
    return Likelihood(model, data, noise="lognormal", initial={"N": 1}, parameters=known)


def from_one_start(likelihood, seed=1, **options):
    return sample(fit(likelihood, starts=1, seed=seed), seed=seed, **options)


def seasons(turns):
    """A season whose phase may make several whole `turns`, each of which fits alike."""
    parameters = f"a = {{ value = 0.5, bounds = [0, 2] }}\np = {{ value = 2, bounds = [0, {turns * TURN}] }}"
    return invented("a*cos(t + p)", parameters, 0.6 * (np.sin(TIMES + 2) - np.sin(2)))


def shares_by_turn(posterior, turns):
    return np.bincount((posterior.draws[:, 1] // TURN).astype(int), minlength=turns) / len(posterior.draws)


def probabilities(posterior, name):
    """Of the modes, in rising order of one parameter."""
    return [mode.probability for mode in sorted(posterior.modes, key=lambda mode: mode.medians[name])]


@pytest.fixture(scope="module")
def three():
    return from_one_start(seasons(3))


def test_equal_modes_that_the_fit_never_saw_are_found_and_weighed(three):
    assert (three.converged, len(three.fit.optima)) == (True, 1)
    assert shares_by_turn(three, 3) == pytest.approx(1 / 3, abs=0.03)
    assert [mode.mass for mode in three.modes] == pytest.approx([1 / 3] * 3, abs=0.015)
    assert probabilities(three, "p") == pytest.approx(shares_by_turn(three, 3))


def test_what_differs_between_modes_is_given_for_each(three):
    parts = three.parameters["p"].by_mode
    assert [part.q50 for part in parts] == [mode.medians["p"] for mode in three.modes]
    assert np.diff(sorted(part.mean for part in parts)) == pytest.approx(TURN, abs=0.01)
    assert max(part.q95 - part.q05 for part in parts) < 0.5
    assert [len(three.derived(formula).by_mode) for formula in ("a", "sin(p)", "2*p")] == [0, 0, 3]
    rows = [line[:10].strip() for line in str(three).splitlines()[-4:]]
    assert rows == ["a", "p (mode 1)", "p (mode 2)", "p (mode 3)"]
    assert three.to_frame()["spans_modes"].to_dict() == {"a": False, "p": True}
    assert three.informed == {"a": "yes", "p": "partly"}


def test_control_a_bias_that_r_hat_cannot_see_is_caught(three, monkeypatch):
    def bias(u):
        return 0.7 * (np.exp(u[..., 1]) < TURN)

    def favouring_the_first_turn(target, tuning, points, log_density, *rest):
        tilted = replace(target, log_density=lambda u: target.log_density(u) + bias(u))
        run = walk(tilted, tuning, points, log_density + bias(points), *rest)
        return replace(run, log_density=run.log_density - bias(run.draws))

    monkeypatch.setattr(sampler, "walk", favouring_the_first_turn)
    posterior = sample(three.fit, budget=100_000)
    assert shares_by_turn(posterior, 3)[0] > 0.45
    assert posterior.run.diagnostics.passes(posterior.run.ess_target)
    assert not posterior.converged
    assert "an independent estimate of its probability, 0.3" in posterior.warnings[0]
    assert "bounds that leave one mode" in posterior.warnings[0]
    assert "weights are not known" in posterior.warnings[1]


def test_two_components_that_can_change_places():
    times = np.linspace(0.2, 12, 20)
    logs = 2 * (1 - np.exp(-2 * times)) + 3 * (1 - np.exp(-0.2 * times))
    rate, parameters = "a*j*exp(-j*t) + b*k*exp(-k*t)", "a = 1\nb = 1\nj = 1\nk = 1"
    posterior = from_one_start(invented(rate, parameters, logs, times=times, sigma=0.02))
    assert posterior.converged
    assert probabilities(posterior, "j") == pytest.approx([0.5, 0.5], abs=0.035)


def test_modes_of_unequal_mass_and_width_and_one_on_a_bound_match_a_grid():
    def rate(a):
        return 0.5 + a * (a - 1) * (a - 4)

    likelihood = invented("0.5 + a*(a - 1)*(a - 4)", "a = { value = 1.2, bounds = [0, 5] }", 0.5 * TIMES)
    posterior, grid = from_one_start(likelihood), np.linspace(0, 5, 200_001)
    misfit = np.log(likelihood.data.value) - np.outer(rate(grid), TIMES)
    density = np.exp(-0.5 * (misfit**2).sum(axis=1) / SIGMA**2)
    assert posterior.converged
    exact = np.histogram(grid, [0, 0.5, 2.5, 5], weights=density / density.sum())[0]
    assert probabilities(posterior, "a") == pytest.approx(exact, abs=0.03)


@pytest.mark.slow
def test_a_prior_can_make_a_poorer_optimum_the_heavier_mode():
    parameters = 'a = { value = 0.7, bounds = [-3, 3], prior = "normal(-1, 0.6)" }'
    likelihood = invented("a^2 + 1e-3*a*t", parameters, 0.5 * TIMES + 0.002 * TIMES**2)
    posterior, grid = from_one_start(likelihood), np.linspace(-3, 3, 200_001)
    misfit = np.log(likelihood.data.value) - np.outer(grid**2, TIMES) - np.outer(grid, 5e-4 * TIMES**2)
    density = np.exp(-0.5 * (misfit**2).sum(axis=1) / SIGMA**2 - 0.5 * ((grid + 1) / 0.6) ** 2)
    assert posterior.converged
    assert (posterior.draws < 0).mean() == pytest.approx(density[grid < 0].sum() / density.sum(), abs=0.015)


@pytest.mark.slow
def test_three_signs_make_eight_modes():
    parameters = "\n".join(f"{name} = {{ value = 1, bounds = [-3, 3] }}" for name in "abc")
    logs = TIMES + np.sin(TIMES) + np.sin(2 * TIMES) / 2
    posterior = from_one_start(invented("a^2 + b^2*cos(t) + c^2*cos(2*t)", parameters, logs, sigma=0.03))
    assert posterior.converged
    assert len({tuple(np.sign(list(mode.medians.values()))) for mode in posterior.modes}) == 8
    assert probabilities(posterior, "a") == pytest.approx([1 / 8] * 8, abs=0.025)


def test_a_prior_that_is_unsolvable_nearly_everywhere_leaves_nothing_to_search():
    rate = "r + 1e-30*sqrt((r - 0.45)*(0.55 - r))"
    posterior = from_one_start(invented(rate, "r = { value = 0.5, bounds = [0, 10000] }", 0.5 * TIMES))
    assert (posterior.converged, len(posterior.modes)) == (True, 1)


EITHER_SIGN = "a = { value = 0.5, bounds = [-3, 3] }\nb = { value = 0.4, bounds = [-3, 3] }"


def test_a_thin_ring_is_one_mode():
    posterior = from_one_start(invented("a^2 + b^2", EITHER_SIGN, 0.5 * TIMES, sigma=0.002), budget=100_000)
    assert len(posterior.modes) == 1
    assert (posterior.draws > 0).mean(axis=0) == pytest.approx(0.5, abs=0.15)


@pytest.mark.slow
def test_two_curved_ridges_are_two_modes_and_are_not_weighed_while_they_have_gaps():
    broad, thin = (
        from_one_start(invented("a*b", EITHER_SIGN, 0.5 * TIMES, sigma=sigma), budget=500_000)
        for sigma in (0.05, 0.0005)
    )
    assert broad.converged
    assert probabilities(broad, "a") == pytest.approx([0.5, 0.5], abs=0.05)
    assert (thin.converged, len(thin.modes)) == (False, 2)
    assert "gaps along a thin ridge" in thin.warnings[0]


@pytest.mark.slow
def test_modes_without_end_are_refused_at_once():
    posterior = from_one_start(seasons(300))
    assert not posterior.converged
    assert "new modes were still turning up" in posterior.warnings[0]
    assert "Narrow the bounds of p" in posterior.warnings[0]
    assert posterior.run.evaluations < 50_000


@pytest.mark.slow
@pytest.mark.parametrize("turns", range(2, 8))
def test_ten_seeds_weigh_equal_modes_equally(turns):
    runs = [from_one_start(seasons(turns), seed) for seed in range(1, 11)]
    converged = [run for run in runs if run.converged]
    assert len(converged) >= 9
    for run in converged:
        assert probabilities(run, "p") == pytest.approx([1 / turns] * turns, abs=0.05)
        assert shares_by_turn(run, turns) == pytest.approx(1 / turns, abs=0.05)

"""Posteriors of ODE models against closed forms, quadrature and Stan."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from popfit.data.reader import read_data
from popfit.errors import InputError, NoResultError
from popfit.estimate.fit import fit
from popfit.estimate.posterior import mode_search, starts
from popfit.estimate.posterior.density import Density
from popfit.estimate.posterior.sample import sample
from popfit.likelihood.likelihood import Likelihood


def slope_of(likelihood, sigma=0.1):
    """The least-squares growth rate and its standard error."""
    time, logs = likelihood.data.time, np.log(likelihood.data.value)
    return time @ logs / (time @ time), sigma / math.sqrt(time @ time)


def column(posterior, name):
    return posterior.draws[:, posterior.names.index(name)]


def test_a_conjugate_posterior(line):
    slope, error = slope_of(line.likelihood)
    precision = error**-2 + 0.01**-2
    exact = stats.norm((slope / error**2 + 0.49 / 0.01**2) / precision, precision**-0.5)
    assert line.converged
    assert stats.kstest(column(line, "r"), exact.cdf).statistic < 0.035
    assert line.parameters["r"].q95 == pytest.approx(exact.ppf(0.95), abs=0.12 * exact.std())
    assert line.derived("2*r + sigma_N").mean == pytest.approx(2 * exact.mean() + 0.1, abs=0.2 * exact.std())
    with pytest.raises(InputError, match="undefined for"):
        line.derived("sqrt(r - 0.5)")


def test_unknown_noise_has_the_textbook_posterior(growth):
    settings = {"sigma_N": {"bounds": [1e-4, 100]}}
    posterior = sample(growth("r", "r = { value = 1, bounds = [-5, 5] }", settings=settings))
    data, (slope, unit_error) = posterior.likelihood.data, slope_of(posterior.likelihood, 1)
    squares = ((np.log(data.value) - slope * data.time) ** 2).sum()
    assert stats.kstest(squares / column(posterior, "sigma_N") ** 2, stats.chi2(9).cdf).statistic < 0.045
    student = stats.t(9, slope, unit_error * math.sqrt(squares / 9))
    assert stats.kstest(column(posterior, "r"), student.cdf).statistic < 0.045
    assert (posterior.warnings, set(posterior.informed.values())) == ((), {"yes"})


UNTOUCHED = {
    "normal(1, 2)": stats.truncnorm(-0.5, np.inf, 1, 2),
    "lognormal(-1, 0.7)": stats.lognorm(0.7, scale=math.exp(-1)),
    "uniform(0.1, 3)": stats.uniform(0.1, 2.9),
    "loguniform(0.01, 5)": stats.loguniform(0.01, 5),
    "halfnormal(2)": stats.halfnorm(scale=2),
    "halfcauchy(0.3)": stats.halfcauchy(scale=0.3),
    "gamma(3, 4)": stats.gamma(3, scale=0.25),
    "beta(2, 5)": stats.beta(2, 5),
}


def distances_from_priors(growth, budget):
    lines = [f'p{i} = {{ value = 0.5, prior = "{text}" }}' for i, text in enumerate(UNTOUCHED)]
    posterior = sample(growth("r", "\n".join(["r = 0.5", *lines])), budget=budget)
    found = [
        stats.kstest(column(posterior, f"p{i}"), prior.cdf) for i, prior in enumerate(UNTOUCHED.values())
    ]
    return posterior, np.array([each.statistic for each in found])


def test_parameters_that_the_data_never_see_keep_their_priors_and_are_flagged(growth):
    posterior, distances = distances_from_priors(growth, 10**6)
    assert posterior.converged
    assert distances.max() < 0.05
    assert posterior.informed == {"r": "yes"} | {f"p{i}": "no" for i in range(8)}
    assert "p0, p1" in posterior.warnings[0]


@pytest.mark.slow
def test_control_without_the_jacobian_changes_every_one_of_them(growth, monkeypatch):
    right = Density.__call__
    monkeypatch.setattr(Density, "__call__", lambda self, u: right(self, u) - u.sum(axis=1))
    assert distances_from_priors(growth, 60_000)[1].min() > 0.1


# Only a + b is determined. In logarithms that is a corner 0.01 wide, between two arms that are 10 long.
CORNER = "a = { value = 0.5, bounds = [1e-5, 10] }\nb = { value = 1e-4, bounds = [1e-5, 10] }"


def from_one_arm(likelihood):
    return sample(fit(likelihood, starts=1), budget=300_000)


def test_both_arms_of_a_bent_ridge_are_found_from_one(growth):
    posterior = from_one_arm(growth("a + b", CORNER))
    a, b = posterior.draws.T
    # Along the ridge the priors give 1/(a b), which is flat in log(a/b).
    end = math.log(slope_of(posterior.likelihood)[0] / 1e-5)
    assert posterior.converged
    assert stats.kstest(np.log(a / b), stats.uniform(-end, 2 * end).cdf).statistic < 0.05
    assert len(posterior.modes) == 1
    assert "yes" not in posterior.informed.values()


@pytest.mark.slow
def test_control_without_tracing_the_ridge_stays_on_one_arm(growth, monkeypatch):
    monkeypatch.setattr(starts, "GENERATIONS", 0)
    monkeypatch.setattr(mode_search, "_promising", lambda density, ends, found: ends[:0])
    a, b = from_one_arm(growth("a + b", CORNER)).draws.T
    assert abs((a > b).mean() - 0.5) > 0.3


@pytest.mark.slow
def test_two_modes_of_a_model_get_the_weights_that_their_prior_gives_them(growth):
    likelihood = growth("a^2", 'a = { value = 1, bounds = [-3, 3], prior = "normal(0.6, 1)" }')
    posterior, root = sample(likelihood), math.sqrt(slope_of(likelihood)[0])
    assert [mode.probability for mode in posterior.modes] == pytest.approx([0.7, 0.3], abs=0.035)
    assert [mode.medians["a"] for mode in posterior.modes] == pytest.approx([root, -root], abs=0.002)
    assert "2 separate modes" in posterior.warnings[0]
    assert "weights are not known" in sample(posterior.fit, budget=1).warnings[1]


@pytest.mark.slow
def test_a_prior_that_rules_out_the_best_fit_is_obeyed(growth):
    likelihood = growth("r", 'r = { value = 0.5, prior = "uniform(0.55, 2)" }')
    posterior, (slope, error) = sample(likelihood), slope_of(likelihood)
    exact = stats.truncnorm((0.55 - slope) / error, np.inf, slope, error)
    assert stats.kstest(column(posterior, "r"), exact.cdf).statistic < 0.045
    assert posterior.informed["r"] == "upper-limit"


@pytest.mark.slow
def test_a_prior_that_the_data_contradict_is_named(growth):
    posterior = sample(growth("r", 'r = { value = 0.5, prior = "lognormal(3, 0.5)" }'))
    assert "r lies in the far tail of the prior" in " ".join(posterior.warnings)


def test_with_only_the_noise_free_it_is_still_sampled(growth):
    posterior = sample(
        growth("r", "r = { value = 0.5, fixed = true }", settings={"sigma_N": {"bounds": [1e-4, 100]}})
    )
    data = posterior.likelihood.data
    squares = ((np.log(data.value) - 0.5 * data.time) ** 2).sum()
    assert stats.kstest(squares / column(posterior, "sigma_N") ** 2, stats.chi2(10).cdf).statistic < 0.045


@pytest.mark.slow
def test_a_best_fit_of_exactly_zero_is_no_obstacle_to_sampling_its_logarithm(growth):
    likelihood = growth("0.52 + r", "r = { value = 0.1, bounds = [0, 1] }")
    posterior, (slope, error) = sample(likelihood), slope_of(likelihood)
    exact = stats.truncnorm((0.52 - slope) / error, np.inf, slope - 0.52, error)
    assert posterior.fit.x[0] == 0
    assert stats.kstest(column(posterior, "r"), exact.cdf).statistic < 0.045


@pytest.mark.slow
def test_failed_solves_are_impossible_and_counted(growth):
    posterior = sample(growth("r + 1e-30*sqrt(c - 0.5)", "r = 0.5\nc = { value = 0.8, bounds = [0, 1] }"))
    assert stats.kstest(column(posterior, "c"), stats.uniform(0.5, 0.5).cdf).statistic < 0.045
    assert posterior.to_json()["sampler"]["failed_solves"] > 1000
    assert "could not be solved" in posterior.warnings[-1]


@pytest.mark.slow
def test_very_precise_data_are_solved_finely_enough(growth):
    likelihood = growth("r", "r = 0.4", sigma=1e-6)
    exact = stats.norm(*slope_of(likelihood, 1e-6))
    assert stats.kstest(column(sample(likelihood), "r"), exact.cdf).statistic < 0.045


def test_an_unconverged_posterior_says_so_first_with_numbers_and_a_remedy(line):
    posterior = sample(line.fit, budget=1, draws=100_000)
    assert posterior.to_json()["converged"] is False
    assert "NOT CONVERGED" in str(posterior).splitlines()[0]
    assert f"effective sample size is {posterior.smallest_ess:,.0f} for r" in posterior.warnings[0]
    assert "Raise the budget" in posterior.warnings[0]


@pytest.mark.slow
def test_checkpoints_of_other_models_data_priors_and_seeds_are_never_mixed_in(growth, tmp_path):
    runs = [
        (growth("r", "r = 0.5"), 1),
        (growth("r", "r = 0.5"), 2),
        (growth("2*r", "r = 0.5"), 1),
        (growth("r", "r = 0.5", seed=2), 1),
        (growth("r", 'r = { value = 0.5, prior = "normal(0.5, 1)" }'), 1),
    ]
    for count, (likelihood, seed) in enumerate(runs, start=1):
        first = sample(likelihood, seed=seed, budget=1, checkpoints=tmp_path)
        assert len(list(tmp_path.iterdir())) == count
    saved = {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()}
    assert np.array_equal(sample(likelihood, budget=1, checkpoints=tmp_path, jobs=2).draws, first.draws)
    assert {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()} == saved


def test_thinning_reaches_every_step_of_the_walkers(line):
    chosen = np.flatnonzero(np.isin(line.draws[:, 0], line.thinned(256)[:, 0]))
    assert len(line.thinned(256)) == 256
    assert np.bincount(chosen % 32).min() > 2


def test_wrong_arguments_are_explained(growth, line):
    for wrong in ({"seed": -1}, {"draws": 0}, {"budget": 2.5}, {"draws": 10**9}):
        with pytest.raises(InputError, match=next(iter(wrong))):
            sample(line.fit, **wrong)
    with pytest.raises(InputError, match="takes a fit or a Likelihood"):
        sample("logistic")
    with pytest.raises(NoResultError, match="is fixed"):
        sample(growth("r", "r = { value = 0.5, fixed = true }"))


def test_lynx_hare_agrees_with_stan(shared):
    raw = json.loads((shared / "data/hudson_lynx_hare.json").read_text())
    table = pd.DataFrame([raw["y_init"], *raw["y"]], columns=["prey", "predator"]).assign(t=[0, *raw["ts"]])
    priors = dict(
        zip(["alpha", "beta", "gamma", "delta"], ["normal(1, 0.5)", "normal(0.05, 0.05)"] * 2, strict=True)
    )
    priors |= dict.fromkeys(["prey_0", "predator_0"], "lognormal(2.302585, 1)")
    priors |= dict.fromkeys(["sigma_prey", "sigma_predator"], "lognormal(-1, 1)")
    settings = {name: {"prior": prior} for name, prior in priors.items()}
    posterior = sample(
        Likelihood("lotka-volterra", read_data(table, time="t"), noise="lognormal", parameters=settings)
    )
    stan, ours = (
        pd.read_csv(shared / "reference/lynx-hare-posterior.csv"),
        posterior.to_frame().loc[list(priors)],
    )
    assert posterior.converged
    assert (np.abs(ours["mean"].to_numpy() - stan["mean"]) < 0.1 * stan["sd"]).all()
    assert ours["sd"].to_numpy() == pytest.approx(stan["sd"].to_numpy(), rel=0.1)

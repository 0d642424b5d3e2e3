"""What follows a fit with process noise, where all of it has a closed form.

In simulated cages log N is a random walk with drift r, and the counts are lognormal. So a cage's logs are jointly
normal, with mean log(START) + r t and covariance e² min(s, t) + sigma² I.
"""

import numpy as np
import pandas as pd
import pytest
from kalman import kalman
from scipy import special, stats

import popfit
from popfit.estimate.forecast.folds import Fold, score_by_paths
from popfit.estimate.posterior import sampler
from popfit.estimate.posterior.bands import bands
from popfit.estimate.posterior.loo import leave_one_out, obstacle
from popfit.estimate.posterior.predictive import predictive
from popfit.estimate.posterior.priors import priors_for

START, TIMES, CAGES = 50, np.array([1.0, 2, 4, 5]), 12
SHARED = np.minimum.outer(TIMES, TIMES)
MODEL = '[equations]\nN = "r*N"\n[parameters]\nr = { value = 0.1, bounds = [-2, 2] }'


def walks(environmental=0.3, sigma=0.1, cages=CAGES, **parameters):
    covariance = environmental**2 * SHARED + sigma**2 * np.eye(len(TIMES))
    logs = np.random.default_rng(1).multivariate_normal(np.log(START) + 0.2 * TIMES, covariance, cages)
    table = {
        "t": np.tile(TIMES, cages),
        "cage": np.repeat(np.arange(cages), len(TIMES)),
        "N": np.exp(logs).ravel(),
    }
    data = popfit.read_data(
        pd.DataFrame(table), time="t", columns={"N": "N"}, replicate="cage", t0=0, simulated=True
    )
    model, process = popfit.Model.from_text(MODEL, "walk"), {"environmental": True}
    likelihood = popfit.Likelihood(
        model, data, noise="lognormal", initial={"N": START}, process=process, parameters=parameters
    )
    return likelihood, np.log(data.value).reshape(cages, -1)


@pytest.fixture(scope="module")
def fit():
    return popfit.fit(walks()[0], starts=2)


@pytest.fixture(scope="module")
def posterior(fit):
    return popfit.sample(fit)


def on_grid(likelihood):
    """The grid by name, the (cages, points) log-likelihoods, and the posterior's (points,) weights."""
    axes = np.linspace(-0.1, 0.5, 61), *2 * [np.arange(0.005, 0.8, 0.01)]
    r, e, sigma = (each.ravel() for each in np.meshgrid(*axes))
    logs = np.log(likelihood.data.value).reshape(-1, len(TIMES))
    strengths, turn = np.linalg.eigh(SHARED)
    sd = np.sqrt(np.outer(e**2, strengths) + sigma[:, None] ** 2)
    means = (np.log(START) + np.outer(r, TIMES)) @ turn
    terms = np.array([stats.norm.logpdf(own @ turn, means, sd).sum(axis=1) - own.sum() for own in logs])
    grid = {"r": r, "environmental_N": e, "sigma_N": sigma}
    prior = sum(
        stats.halfcauchy.logpdf(grid[n], scale=3 * likelihood.parameters[n].value) for n in list(grid)[1:]
    )
    return grid, terms, special.softmax(terms.sum(axis=0) + prior)


def assert_is_the_grids(posterior):
    grid, _, weights = on_grid(posterior.likelihood)
    assert posterior.converged
    for name, values in grid.items():
        mean = weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        assert posterior.parameters[name].mean == pytest.approx(mean, abs=0.1 * sd), name
        assert posterior.parameters[name].sd == pytest.approx(sd, rel=0.1), name


def test_the_posterior_is_that_of_a_grid_for_a_fraction_of_the_usual_budget(posterior):
    assert_is_the_grids(posterior)
    assert posterior.run.evaluations < 60_000 < posterior.budget <= 1_000_000


@pytest.mark.slow
def test_a_noise_that_is_nil_is_neither_sent_to_minus_infinity_nor_held_off_zero():
    posterior = popfit.sample(popfit.fit(walks(environmental=0, sigma=0.3)[0], starts=2))
    assert_is_the_grids(posterior)
    assert posterior.informed["environmental_N"] == "upper-limit"


@pytest.mark.slow
def test_a_mirror_image_mode_is_found_from_one_start_and_weighed():
    usual = walks()[0]
    squared = popfit.Model.from_text(MODEL.replace("r*N", "r*r*N").replace("0.1", "0.5"), "squared")
    posterior = popfit.sample(
        popfit.fit(popfit.Likelihood(squared, usual.data, **dict(usual.settings)), starts=1)
    )
    assert posterior.converged and len(posterior.modes) == 2
    assert (posterior.draws[:, 0] > 0).mean() == pytest.approx(0.5, abs=0.04)


def test_the_default_for_a_dispersion_is_half_normal_in_the_extra_variation():
    likelihood = walks()[0]
    counts = likelihood.data.with_values(likelihood.data.value.round())
    counted = popfit.Likelihood(
        likelihood.model, counts, **dict(likelihood.settings) | {"noise": "negative-binomial"}
    )
    column, places = counted.names.index("dispersion_N"), np.array([0.1, 0.5, 0.9])
    variation = priors_for(counted.free, drifting=True)[column].quantile(1 - places) ** -0.5
    assert variation == pytest.approx(stats.halfnorm.ppf(places, scale=2), rel=0.01)
    assert priors_for(counted.free)[column].family == "loguniform"


def test_the_bands_are_of_new_cages_and_whole_cages_are_left_out(posterior):
    grid, terms, weights = on_grid(posterior.likelihood)
    scores = predictive(posterior)
    (band,) = bands(posterior, scores)
    centre, walked = np.log(START) + grid["r"] * TIMES[-1], grid["environmental_N"] ** 2 * TIMES[-1]
    for ends, variance in (band.credible, walked), (band.predictive, walked + grid["sigma_N"] ** 2):
        below = [weights @ stats.norm.cdf(np.log(end), centre, np.sqrt(variance)) for end in ends[::2, -1]]
        assert below == pytest.approx([0.05, 0.95], abs=0.03)
    exact = -special.logsumexp(-terms, b=weights, axis=1)
    assert obstacle(posterior, scores, by_replicate=True) is None
    loo = leave_one_out(posterior, scores, by_replicate=True)
    sound = loo.pareto_k < 0.5  # beyond that, importance sampling has no finite variance
    assert sound.sum() >= CAGES - 2 and loo.pointwise[sound] == pytest.approx(exact[sound], abs=0.1)
    saved = posterior.to_arviz().log_likelihood["y"]
    assert saved.dims[-1] == "replicate" and saved.shape[-1] == CAGES


@pytest.mark.slow
def test_sampling_interrupted_in_every_round_gives_the_same_draws(fit, posterior, tmp_path, monkeypatch):
    walk_all, rounds, resumed = sampler._walk_all, [], None

    def interrupted_at_first(*given):
        rounds.append(given[-1])
        if rounds.count(given[-1]) == 1:
            raise KeyboardInterrupt
        return walk_all(*given)

    monkeypatch.setattr(sampler, "_walk_all", interrupted_at_first)
    while resumed is None:
        try:
            resumed = popfit.sample(fit, checkpoints=tmp_path)
        except KeyboardInterrupt:
            continue
    assert max(rounds) >= 3 and len(rounds) == 2 * max(rounds)
    assert np.array_equal(resumed.draws, posterior.draws)


def ahead(logs, times, at, later):
    """The mean and variance of a cage's true log at the time `later`, given its `logs`."""
    r, e, sigma = at["r"], at["environmental_N"], at["sigma_N"]
    found = kalman(np.r_[times, later], np.r_[logs, np.nan], np.log(START), r, 0, e, sigma)
    return found.mean[-1], found.variance[-1]


def test_each_cage_is_forecast_from_its_own_last_state(fit):
    at, logs = {"r": 0.2, "environmental_N": 0.3, "sigma_N": 0.1}, walks()[1]
    found = fit.project(1, draws=np.tile(fit.likelihood.as_batch(at)[0], (40, 1)))
    means, variances = np.transpose([ahead(own, TIMES, at, 6) for own in logs])
    assert means.std() > np.sqrt(variances[0])  # so that one curve for all would fail
    assert len(found.by_replicate) == CAGES and set(found.to_frame()["replicate"]) > {"0", "11"}
    for band, mean, variance in zip(found.by_replicate, means, variances, strict=True):
        sizes = np.log([band.lower[-1], band.median[-1], band.upper[-1]])
        assert (sizes - mean) / np.sqrt(variance) == pytest.approx([-1.96, 0, 1.96], abs=0.3)
        reach = np.log(band.count_upper[-1] / band.count_lower[-1]) / 2
        assert reach == pytest.approx(1.96 * np.sqrt(variance + at["sigma_N"] ** 2), rel=0.1)
    pooled = stats.norm.cdf(np.log(found.bands[0].upper[-1]), means, np.sqrt(variances)).mean()
    assert pooled == pytest.approx(0.975, abs=0.01)


@pytest.mark.parametrize("sigma", [0.1, 1e-5])  # with the second, no path comes near any count
@pytest.mark.parametrize("seen", [2, 0])
def test_a_held_out_count_is_scored_given_the_cages_fitted_counts_alone(seen, sigma):
    likelihood, logs = walks()
    data, at = likelihood.data, {"r": 0.2, "environmental_N": 0.3, "sigma_N": sigma}
    test = (data.replicate < 3) & (data.time >= TIMES[seen])
    x, rng = likelihood.as_batch(at)[0][0], np.random.default_rng(1)
    found = score_by_paths(likelihood, Fold("", ~test, test), x, rng)
    means, variances = np.transpose(
        [ahead(own[:seen], TIMES[:seen], at, t) for own in logs[:3] for t in TIMES[seen:]]
    )
    exact = stats.lognorm(np.sqrt(variances + sigma**2), scale=np.exp(means))
    assert found.log_density == pytest.approx(exact.logpdf(data.value[test]), abs=0.3)
    assert found.value == pytest.approx(np.exp(means + variances / 2), rel=0.07)
    assert found.tail == pytest.approx(
        np.minimum(exact.cdf(data.value[test]), exact.sf(data.value[test])), abs=0.04
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["parametric", "replicates"])
def test_the_bootstrap_gives_the_scatter_of_the_growth_rate_between_experiments(method):
    known = {"environmental_N": {"value": 0.3, "fixed": True}, "sigma_N": {"value": 0.1, "fixed": True}}
    likelihood, logs = walks(cages=30, **known)
    pull = np.linalg.solve(0.3**2 * SHARED + 0.1**2 * np.eye(len(TIMES)), TIMES)
    rates = (logs - np.log(START)) @ pull / (pull @ TIMES)  # each cage's generalised least squares
    found = popfit.bootstrap(popfit.fit(likelihood, starts=1), 200, method=method)
    sd = (rates.std() if method == "replicates" else (pull @ TIMES) ** -0.5) / np.sqrt(30)
    assert not found.failed and found.draws.std() == pytest.approx(sd, rel=0.15)
    assert found.draws.mean() == pytest.approx(rates.mean(), abs=0.25 * sd)

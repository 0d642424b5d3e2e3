"""What follows a fit with random effects, against the closed forms of linear mixed models.

The cages are simulated without popfit.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from popfit import Likelihood, Model, compare, fit, read_data, sample
from popfit.estimate.posterior import exchange
from popfit.estimate.posterior.bands import bands
from popfit.estimate.posterior.loo import leave_one_out, obstacle
from popfit.estimate.posterior.predictive import predictive

WEEKS, DAYS = np.arange(1.0, 13), np.arange(1.0, 7)
LINE = Model.from_text('[equations]\ny = "a"\n[parameters]\na = { value = 2, bounds = [-100, 100] }', "line")
LEVEL = Model.from_text(
    '[equations]\ny = "0*y"\n[parameters]\nm = { value = 10, bounds = [-1000, 1000] }', "level"
)


def as_data(values, times, name="y", **columns):
    """From (cages, times) values."""
    table = pd.DataFrame(
        {"cage": np.repeat([f"c{i:03}" for i in range(len(values))], len(times)), name: np.ravel(values)}
    ).assign(
        time=np.tile(times, len(values)), **{key: np.repeat(own, len(times)) for key, own in columns.items()}
    )
    labels = {key: key for key in columns}
    return read_data(
        table, time="time", replicate="cage", columns={name: name}, t0=0, simulated=True, **labels
    )


def one_way(values):
    """Each cage has a level of its own, counted several times."""
    data = as_data(values, np.arange(1.0, values.shape[1] + 1))
    return Likelihood(LEVEL, data, initial={"y": "m"}, parameters={"m": {"random": "normal"}})


def slopes(values, times, **parameters):
    """y = 5 + a*t, and each cage has its own a."""
    parameters = {"a": {"random": "normal"}} | parameters
    return Likelihood(LINE, as_data(values, times), initial={"y": 5}, parameters=parameters)


def drawn_slopes(cages, times, seed, spread=0.5, sigma=1.0):
    rng = np.random.default_rng(seed)
    return 5 + rng.normal(2, spread, (cages, 1)) * times + rng.normal(0, sigma, (cages, len(times)))


def slope_covariance(times, spread, sigma):
    return spread**2 * np.outer(times, times) + sigma**2 * np.eye(len(times))


def logistic_sizes(cages, times, rng, spread=0.2, theta=1.0):
    """From 10, with r about 0.8 and K about 400, by the closed form of the theta-logistic."""
    r, capacity = np.array([0.8, 400])[:, None, None] * np.exp(spread * rng.standard_normal((2, cages, 1)))
    return capacity / (1 + ((capacity / 10) ** theta - 1) * np.exp(-r * theta * times)) ** (1 / theta)


def logistic(counts, times, random=("r", "K"), **settings):
    settings = {"noise": "poisson", "parameters": {name: {"random": True} for name in random}} | settings
    return Likelihood("logistic", as_data(counts, times, "N"), initial={"N": 10}, **settings)


def checked(counts, random=("r", "K"), **settings):
    return fit(logistic(counts, WEEKS, random, **settings), starts=2).misfit()


def counts_of(cages, seed, **truth):
    rng = np.random.default_rng(seed)
    return rng.poisson(logistic_sizes(cages, WEEKS, rng, **truth))


def test_unequal_cages_are_sent_to_auto_first_and_cleared_by_random_effects():
    counts = counts_of(12, 1)
    [warning] = [each for each in checked(counts, ()).warnings if "are correlated" in each]
    assert (
        warning.index('variation = "auto"') < warning.index("--variation auto") < warning.index("--bootstrap")
    )
    found = checked(counts)
    assert found.warnings == () and found.to_json()["lack_of_fit"]["pure_error"] is None


def test_residuals_are_not_shrunk_though_each_cage_has_few_counts():
    times = np.array([1.0, 2, 4])
    found = fit(slopes(drawn_slopes(300, times, 1, spread=2.0), times), starts=2)
    residuals = found.misfit().residuals
    assert stats.kstest(residuals, "norm").pvalue > 0.01 and residuals.std() == pytest.approx(1, abs=0.05)
    assert found.likelihood.objective.normal_scores(found.x[None]).std() < 0.85  # about the likeliest lines


def test_random_effects_hide_neither_wrong_equations_nor_a_missing_effect_nor_wrong_noise():
    assert checked(counts_of(24, 1, theta=0.4)).lack_of_fit.detected
    assert any(
        each.startswith("Even with random effects") for each in checked(counts_of(8, 1), ["r"]).warnings
    )
    rng = np.random.default_rng(1)
    clumped = rng.poisson(rng.gamma(20, logistic_sizes(8, WEEKS, rng) / 20))
    assert checked(clumped).suggested_noise == "negative-binomial"


@pytest.mark.slow
def test_false_alarms_are_rare():
    alarms = [bool(checked(counts_of(cages, seed)).warnings) for cages in (4, 12) for seed in range(20)]
    assert sum(alarms) <= 4


def test_the_ranking_is_by_the_marginal_likelihood_and_sets_the_sse_apart():
    values = drawn_slopes(8, DAYS, 1)
    mixed = fit(slopes(values, DAYS), starts=2)
    ranking = compare([mixed.alike, mixed])
    a, sigma, spread = (mixed.parameters[name].value for name in ("a", "sigma", "sd_a"))
    exact = (
        stats.multivariate_normal(5 + a * DAYS, slope_covariance(DAYS, spread, sigma)).logpdf(values).sum()
    )
    best, other = ranking.rows
    assert best.aicc == pytest.approx(-2 * exact + 2 * 3 * 48 / (48 - 3 - 1), abs=0.01)
    assert best.bic == pytest.approx(-2 * exact + 3 * np.log(48), abs=0.01)
    assert best.sse_own_curves and not other.sse_own_curves and "do not rank by it" in repr(ranking)


KNOWN = {"sd_a": {"value": 0.5, "fixed": True}, "sigma": {"value": 1.0, "fixed": True}}


def slope_given(values, times):
    """The mean and variance of the mean slope under a flat prior, with the spreads as in KNOWN."""
    weights = np.linalg.solve(slope_covariance(times, 0.5, 1.0), times)
    variance = 1 / (len(values) * weights @ times)
    return variance * ((values - 5) @ weights).sum(), variance


@pytest.fixture(scope="module")
def sampled():
    values = drawn_slopes(10, DAYS, 2)
    posterior = sample(fit(slopes(values, DAYS, **KNOWN), starts=2), draws=2000)
    return values, posterior, predictive(posterior)


def test_loo_leaves_out_whole_cages(sampled):
    values, posterior, scores = sampled
    exact = []
    for cage, own in enumerate(values):
        mean, variance = slope_given(np.delete(values, cage, axis=0), DAYS)
        covariance = slope_covariance(DAYS, np.sqrt(0.25 + variance), 1.0)
        exact.append(stats.multivariate_normal(5 + mean * DAYS, covariance).logpdf(own))
    assert obstacle(posterior, scores) and not obstacle(posterior, scores, by_replicate=True)
    assert leave_one_out(posterior, scores, by_replicate=True).pointwise == pytest.approx(exact, abs=0.08)
    assert exchange.groups(posterior, scores)["log_likelihood"]["y"].dims == ("chain", "draw", "replicate")


def test_posterior_bands_are_those_of_a_new_cage(sampled):
    values, posterior, scores = sampled
    (mean, variance), [band], z = (
        slope_given(values, DAYS),
        bands(posterior, scores),
        stats.norm.ppf([0.05, 0.5, 0.95]),
    )
    assert band.credible[:, -1] == pytest.approx(5 + 6 * (mean + z * np.sqrt(0.25 + variance)), abs=0.35)
    assert band.predictive[:, 0] == pytest.approx(5 + mean + z * np.sqrt(1.25 + variance), abs=0.08)

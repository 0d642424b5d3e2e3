"""What follows a fit with random effects, against the closed forms of linear mixed models.

The cages are simulated without popfit.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from popfit import InputError, Likelihood, Model, bootstrap, compare, fit, profile, read_data, risk, sample
from popfit.estimate.forecast.folds import Fold, score_by_paths
from popfit.estimate.posterior import exchange, sampler
from popfit.estimate.posterior.bands import bands
from popfit.estimate.posterior.loo import leave_one_out, obstacle
from popfit.estimate.posterior.predictive import predictive
from popfit.estimate.refits import cages_behind_spreads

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


def levels(cages, seed=1, spread=2.0):
    rng = np.random.default_rng(seed)
    return 10 + rng.normal(0, spread, (cages, 1)) + rng.normal(0, 0.3, (cages, 5))


def students(values):
    means = values.mean(axis=1)
    return np.array(stats.t.interval(0.95, len(means) - 1, means.mean(), stats.sem(means)))


@pytest.mark.parametrize("cages", [3, 10])
def test_the_profile_of_a_mean_is_students_interval_on_the_cages(cages):
    values = levels(cages)
    found, exact = profile(fit(one_way(values), starts=2), ["m"], derived={"twice": "2*m"}), students(values)
    assert found.intervals["m"] == pytest.approx(exact, abs=0.01 * np.ptp(exact))
    assert found.intervals["twice"] == pytest.approx(2 * exact, abs=0.02 * np.ptp(exact))


def test_the_profile_of_a_spread_is_exact_and_may_reach_zero():
    values = levels(6)
    found = profile(fit(one_way(values), starts=2), ["sd_m"])

    def height(spread):
        def cost(log_sigma):
            covariance = spread**2 + np.exp(2 * log_sigma) * np.eye(5)
            return -stats.multivariate_normal(np.full(5, values.mean()), covariance).logpdf(values).sum()

        return -optimize.minimize_scalar(cost, bounds=(-3, 2), method="bounded").fun

    drops = [found.fit.loglik - height(end) for end in found.intervals["sd_m"]]
    assert drops == pytest.approx([found.drop] * 2, rel=0.03)
    low, high = profile(fit(one_way(levels(6, spread=0)), starts=2), ["sd_m"]).intervals["sd_m"]
    assert low is None and 0 < high < 1


def test_cages_count_only_for_the_spreads_that_bear_on_them_and_pay_for_each_median():
    values = drawn_slopes(7, DAYS, 1)
    data = as_data(values, DAYS, treatment=list("aaabbbb"))

    def behind(**parameters):
        likelihood = Likelihood(LINE, data, initial={"y": 5}, parameters=parameters)
        return {likelihood.names[column]: own for column, own in cages_behind_spreads(likelihood).items()}

    assert behind(a={"random": "normal"}) == {"sd_a": (7, 6)}
    assert behind(a={"random": "normal", "by": "treatment"}) == {"sd_a": (7, 5)}
    assert behind(a={"random": "normal"}, sd_a={"by": "treatment"}) == {"sd_a[a]": (3, 2), "sd_a[b]": (4, 3)}
    assert behind(a={"random": "normal"}, **KNOWN) == {}


@pytest.mark.parametrize("method", ["parametric", "replicates"])
def test_few_cages_give_a_bootstrap_as_wide_as_students_and_none_for_the_spread(method):
    values = levels(5)
    found = bootstrap(fit(one_way(values), starts=2), 300, method=method)
    assert (
        np.ptp(found.intervals["m"]) == pytest.approx(np.ptp(students(values)), rel=0.15) and not found.failed
    )
    assert found.intervals["sd_m"] == (None, None) and "No bootstrap interval for sd_m" in found.warnings[0]


@pytest.mark.slow
def test_many_cages_give_the_bootstrap_of_a_spread_near_the_chi_squared_interval():
    values = levels(60)
    exact = values.mean(axis=1).std(ddof=1) * np.sqrt(59 / stats.chi2(59).ppf([0.975, 0.025]))
    found = bootstrap(fit(one_way(values), starts=2), 200, method="parametric")
    assert found.intervals["sd_m"] == pytest.approx(exact, rel=0.08)


def own_slope(counts, times, mean=2.0, spread=0.5, sigma=1.0):
    """The mean and standard deviation of one cage's slope, given its counts."""
    precision = 1 / spread**2 + times @ times / sigma**2
    return (mean / spread**2 + times @ (counts - 5) / sigma**2) / precision, precision**-0.5


@pytest.mark.parametrize("seen", [3, 0])
@pytest.mark.parametrize("sigma", [1.0, 0.002])  # so precise that no path of a new cage passes near a count
def test_held_out_counts_are_scored_given_their_cages_earlier_ones_alone(seen, sigma):
    values = drawn_slopes(4, DAYS, 1, sigma=sigma)
    likelihood = slopes(values, DAYS, sigma={"bounds": [1e-4, 10]})
    test = (likelihood.data.replicate == 0) & (likelihood.data.time > seen)
    x = likelihood.as_batch({"a": 2, "sd_a": 0.5, "sigma": sigma})[0][0]
    found = score_by_paths(likelihood, Fold("", ~test, test), x, np.random.default_rng(1))
    (mean, error), later = own_slope(values[0, :seen], DAYS[:seen], sigma=sigma), DAYS[seen:]
    exact = stats.norm(5 + mean * later, np.hypot(error * later, sigma))
    assert found.log_density == pytest.approx(exact.logpdf(values[0, seen:]), abs=0.1)
    assert found.value == pytest.approx(exact.mean(), abs=0.1 * exact.std().max())


def test_with_autocorrelation_no_held_out_count_helps_to_predict_the_next():
    values = drawn_slopes(4, DAYS, 1)
    settings = {"initial": {"y": 5}, "parameters": {"a": {"random": "normal"}}, "autocorrelation": True}
    likelihood = Likelihood(LINE, as_data(values, DAYS), **settings)
    test, x = (
        likelihood.data.replicate == 0,
        likelihood.as_batch({"a": 2, "sd_a": 0.5, "sigma": 1, "rho": 0.8})[0][0],
    )
    found = score_by_paths(likelihood, Fold("", ~test, test), x, np.random.default_rng(1))
    exact = stats.norm(5 + 2 * DAYS, np.hypot(0.5 * DAYS, 1)).logpdf(values[0])
    assert found.log_density == pytest.approx(exact, abs=0.1)


def test_a_seen_cage_and_a_new_one_are_projected_apart():
    values = drawn_slopes(3, DAYS, 1)
    found = fit(slopes(values, DAYS, **KNOWN), starts=1).project(4, draws=np.full((40, 1), 2.0))
    z = stats.norm.ppf([0.025, 0.5, 0.975])

    def last(band):
        return [band.lower[-1], band.median[-1], band.upper[-1]]

    for counts, band in zip(values, found.by_replicate, strict=True):
        mean, error = own_slope(counts, DAYS)
        assert last(band) == pytest.approx(5 + 10 * (mean + z * error), abs=2 * error)
    assert last(found.new_replicate[0]) == pytest.approx(25 + 5 * z, abs=0.6)
    assert found.new_replicate[0].count_upper[0] == pytest.approx(5 + z[2], abs=0.1)
    assert set(found.to_frame()["of"]) == {"seen", "new"}


def test_from_a_bootstrap_of_few_cages_a_new_one_gets_students_prediction_interval():
    values = levels(5)
    means, found = values.mean(axis=1), fit(one_way(values), starts=2)
    exact = 2 * stats.t(4).ppf(0.975) * means.std(ddof=1) * np.sqrt(1 + 1 / 5)
    [band] = found.project(1, draws=bootstrap(found, 100)).new_replicate
    assert band.upper[-1] - band.lower[-1] == pytest.approx(exact, rel=0.2)


def test_every_path_of_a_risk_is_a_new_cage():
    """N = 100 exp(-k t) has fallen to 10 by time t in the cages whose k exceeds log(10)/t."""
    rng, model = (
        np.random.default_rng(1),
        Model.from_text('[equations]\nN = "-k*N"\n[parameters]\nk = 0.2', "decay"),
    )
    data = as_data(
        100 * np.exp(-0.2 * rng.lognormal(0, 0.3, (4, 1)) * DAYS) + rng.normal(size=(4, 6)), DAYS, "N"
    )
    fixed = {"k": {"random": True, "fixed": True}, "sd_k": {"value": 0.3, "fixed": True}}
    found = fit(Likelihood(model, data, initial={"N": 100}, parameters=fixed), starts=1)
    lost = risk(found, until=20, lost_below=10, step=2, paths=4000)
    exact = stats.lognorm(0.3, scale=0.2).sf(np.log(10) / lost.times[1:])
    assert lost.lost["N"][1:] == pytest.approx(exact, abs=0.025) and "its own k" in " ".join(lost.notes)
    with pytest.raises(InputError, match="neither process noise nor a threshold"):
        risk(found)


@pytest.mark.slow
def test_with_process_noise_too_each_seen_cage_goes_on_with_its_own_values():
    """Under Gompertz growth with a lognormal K, the logarithms of all sizes and counts are jointly normal."""
    model = Model.from_text('[equations]\nN = "0.3*N*log(K/N)"\n[parameters]\nK = 400', "gompertz")
    times, rng = np.r_[DAYS, 20], np.random.default_rng(1)
    risen, decay = 1 - np.exp(-0.3 * times), np.exp(-0.3 * np.abs(times[:, None] - times))
    sizes = 0.3**2 * np.outer(risen, risen) + 0.05**2 / 0.6 * (decay - np.outer(1 - risen, 1 - risen))
    mean, counts = np.log(200) + risen * np.log(2), sizes[:-1, :-1] + 0.05**2 * np.eye(len(DAYS))
    logs = rng.multivariate_normal(mean[:-1], counts, 4)
    settings = {
        "initial": {"N": 200},
        "parameters": {"K": {"random": True}},
        "process": {"environmental": True},
    }
    known = Likelihood(model, as_data(np.exp(logs), DAYS, "N"), noise="lognormal", **settings)
    x = known.as_batch({"sd_K": 0.3, "environmental_N": 0.05, "sigma_N": 0.05})[0][0]
    drawn = np.log(known.objective.smoothed(x, times[-1:], rng, 800)[:, :, 0, 0])
    gain = np.linalg.solve(counts, sizes[-1, :-1])
    assert drawn.mean(axis=0) == pytest.approx(mean[-1] + (logs - mean[:-1]) @ gain, abs=0.03)
    assert drawn.std(axis=0) == pytest.approx(np.sqrt(sizes[-1, -1] - gain @ sizes[-1, :-1]), rel=0.2)


def test_an_interrupted_posterior_resumes_with_the_same_draws(tmp_path, monkeypatch):
    likelihood, walk_all, rounds = slopes(drawn_slopes(4, DAYS, 1), DAYS), sampler._walk_all, []
    unbroken = sample(fit(likelihood, starts=2))

    def interrupted_once(*given):
        rounds.append(given[-1])
        if rounds == [1, 2]:
            raise KeyboardInterrupt
        return walk_all(*given)

    monkeypatch.setattr(sampler, "_walk_all", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        sample(fit(likelihood, starts=2), checkpoints=tmp_path)
    resumed = sample(fit(likelihood, starts=2), checkpoints=tmp_path)
    assert rounds[:3] == [1, 2, 2] and np.array_equal(resumed.draws, unbroken.draws)


def test_cages_that_would_start_below_zero_are_not_counted_as_persisting():
    model = Model.from_text(
        '[equations]\nN = "-k*N"\n[parameters]\nk = { value = 0.2, fixed = true }', "decay"
    )
    data = as_data(np.array([[5.0], [20]]) * np.exp(-0.2 * DAYS) + 0.1 * (-1) ** DAYS, DAYS, "N")
    given = {"N_0": {"value": 10, "random": "normal", "fixed": True}, "sd_N_0": {"value": 10, "fixed": True}}
    lost = risk(
        fit(Likelihood(model, data, parameters=given), starts=1), until=50, lost_below=0.1, paths=4000
    )
    assert lost.lost["N"][-1] == 1 and any("would start below zero" in note for note in lost.notes)

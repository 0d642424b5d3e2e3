"""Random effects in curved models, against SciPy's quadrature and a Kalman filter."""

import numpy as np
import pandas as pd
import pytest
from kalman import augmented_loglik
from mixed import logistic, on_grid
from scipy import stats
from scipy.optimize import minimize
from sde import euler_maruyama, rows

import popfit
from popfit.likelihood.latent import Hierarchical

GROWTH = '[equations]\nN = "r*N*(1 - N/K)"\n[observe]\nseen = "q*N"\n[parameters]\nr = 1\nK = 100\nq = 0.5'
MEDIANS = {"r": 0.8, "K": 80.0, "N_0": 4.0, "q": 0.5}
TIMES, CAGES, SPREAD = np.array([1.0, 2, 4, 6, 9]), 4, 0.4
LIMIT = 5.5
# By name: the settings, the noise's parameters, and the log-probability of counts y with means m.
NOISES = {
    "poisson": ({}, {}, stats.poisson.logpmf),
    "negative-binomial": ({}, {"dispersion_seen": 8}, lambda y, m: stats.nbinom.logpmf(y, 8, 8 / (8 + m))),
    "student-t": ({}, {"sigma_seen": 3}, lambda y, m: stats.t.logpdf(y, 4, m, 3)),
    "lognormal": (
        {"detection_limit": LIMIT},
        {"sigma_seen": 0.3},
        lambda y, m: np.where(
            y < LIMIT, stats.lognorm.logcdf(LIMIT, 0.3, scale=m), stats.lognorm.logpdf(y, 0.3, scale=m)
        ),
    ),
}


def read(counts, times, name):
    table = pd.DataFrame(rows(counts[..., None], times, [name]))
    return popfit.read_data(table, time="time", replicate="cage", columns={name: name}, t0=0, simulated=True)


def means(random, z):
    p = MEDIANS | {name: MEDIANS[name] * np.exp(SPREAD * own) for name, own in zip(random, z, strict=True)}
    return p["q"] * logistic(TIMES, p["r"], p["K"], p["N_0"])


def growing(noise, random):
    """The likelihood, a point, and by quadrature each cage's log-likelihood there and the mean of its effects."""
    rng, (settings, levels, density) = np.random.default_rng(1), NOISES[noise]
    counts = rng.poisson(means(random, rng.standard_normal((len(random), CAGES, 1))))
    settings = settings | {"initial": {"N": "fit"}, "parameters": {name: {"random": True} for name in random}}
    model = popfit.Model.from_text(GROWTH)
    likelihood = popfit.Likelihood(model, read(counts, TIMES, "seen"), noise=noise, **settings)
    exact = [on_grid(lambda *z, y=y: density(y, means(random, z)).sum(axis=-1), len(random)) for y in counts]
    return likelihood, MEDIANS | levels | {f"sd_{name}": SPREAD for name in random}, exact


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("random", ["r", "N_0", "q", "r K", "q N_0"])
def test_the_integral_matches_quadrature(noise, random):
    likelihood, x, exact = growing(noise, random.split())
    total = sum(loglik for loglik, _ in exact)
    assert likelihood(x) == pytest.approx(total, abs=0.005)
    # Laplace's normal is a poor likeness of heavy tails.
    assert likelihood.height(x) == pytest.approx(total, abs=CAGES * (0.5 if noise == "student-t" else 0.1))


def test_draws_of_each_cages_values_match_quadrature():
    likelihood, x, exact = growing("negative-binomial", ["r", "K"])
    objective, columns = likelihood.offering(Hierarchical, "This test"), [0, 1]
    draws = objective.given_counts(likelihood.as_batch(x)[0], np.random.default_rng(1), 2000)[0][..., columns]
    effects = np.log(draws / [MEDIANS["r"], MEDIANS["K"]]) / SPREAD
    assert effects.mean(axis=0) == pytest.approx(np.array([mean for _, mean in exact]), abs=0.04)


def test_an_effect_has_no_bearing_where_its_species_is_absent():
    """Two species that never meet are two separate experiments."""
    rng, table, total = np.random.default_rng(1), [], 0.0
    for name, r, capacity in (("N1", 0.8, 80), ("N2", 0.5, 50)):

        def sizes(z, r=r, capacity=capacity):
            return logistic(TIMES, r * np.exp(SPREAD * z), capacity, 4)

        counts = rng.poisson(sizes(rng.standard_normal((3, 1))))
        table += rows(counts[..., None], TIMES, [name], culture=name)
        total += sum(on_grid(lambda z, y=y: stats.poisson.logpmf(y, sizes(z)).sum(-1), 1)[0] for y in counts)
    labels = {
        "time": "time",
        "replicate": "cage",
        "treatment": "culture",
        "columns": {"N1": "N1", "N2": "N2"},
    }
    likelihood = popfit.Likelihood(
        "lv-competition",
        popfit.read_data(pd.DataFrame(table), t0=0, simulated=True, **labels),
        noise="poisson",
        treatments={"N1": {"initial": {"N1": 4, "N2": 0}}, "N2": {"initial": {"N1": 0, "N2": 4}}},
        parameters={name: {"random": True} for name in ("r1", "r2")},
    )
    x = {"r1": 0.8, "r2": 0.5, "a11": 1 / 80, "a22": 1 / 50, "sd_r1": SPREAD, "sd_r2": SPREAD}
    assert likelihood(x) == pytest.approx(total, abs=0.005)


GOMPERTZ = '[equations]\nN = "N*(a - b*log(N))"\n[parameters]\na = 1\nb = 1'
NOISY = {"a": 3.0, "b": 0.6, "N_0": 5.0, "environmental_N": 0.3, "sigma_N": 0.15, "sd_a": 0.4, "sd_N_0": 0.5}


@pytest.fixture(scope="module")
def noisy():
    """Six cages with process noise too, and a tenth of the counts missing."""
    rng, times = np.random.default_rng(1), np.array([0.2, 0.5, 1.5, 1.6, 3, 4, 6, 7, 8])
    a, start = rng.normal(3, 0.4, 6), 5 * rng.lognormal(0, 0.5, (6, 1))
    paths = euler_maruyama(lambda n: [n * (a - 0.6 * np.log(n))], start, times, 6, rng, environmental=0.3)
    logs = rng.normal(np.log(paths[..., 0]), 0.15)
    logs[rng.random(logs.shape) < 0.1] = np.nan

    def exact(p):
        levels = (
            np.log(p["N_0"]),
            p["a"],
            p["b"],
            p["environmental_N"],
            p["sigma_N"],
            (p["sd_N_0"], p["sd_a"]),
        )
        return sum(augmented_loglik(times, own, *levels) for own in logs) - np.nansum(logs)

    settings = {"noise": "lognormal", "initial": {"N": "fit"}, "process": {"environmental": True}}
    random = {"a": {"random": "normal"}, "N_0": {"random": True}}
    model, data = popfit.Model.from_text(GOMPERTZ), read(np.exp(logs), times, "N")
    return popfit.Likelihood(model, data, parameters=random, **settings), exact


@pytest.mark.parametrize("change", [{}, {"sd_a": 0.02, "b": 0.5}, {"environmental_N": 0.05, "sd_N_0": 1.0}])
def test_with_process_noise_it_matches_a_kalman_filter(noisy, change):
    (likelihood, exact), p = noisy, NOISY | change
    assert [likelihood(p), likelihood.height(p)] == pytest.approx([exact(p)] * 2, abs=0.01)


@pytest.mark.slow
def test_with_process_noise_the_fit_reaches_the_kalman_filters_maximum(noisy):
    likelihood, exact = noisy
    best = minimize(lambda x: -exact(dict(zip(NOISY, np.exp(x), strict=True))), np.log(list(NOISY.values())))
    found = popfit.fit(likelihood, jobs=1)
    values = {name: found.parameters[name].value for name in NOISY}
    assert [found.loglik, exact(values)] == pytest.approx([-best.fun] * 2, abs=0.02)

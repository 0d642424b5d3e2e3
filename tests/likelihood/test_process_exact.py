"""Process noise against exact answers: a Kalman filter, and the deterministic likelihood."""

import numpy as np
import pandas as pd
import pytest
from kalman import kalman
from scipy.optimize import minimize
from sde import euler_maruyama, rows

import popfit
from popfit.likelihood.latent import Latent

NOISY = {"environmental": True}
SITES = ("SJF", "SJI", "EBays", "PSnd", "HC")
SEALS = """
[equations]
N = "u*N"
[observe]
SJF = "N"
SJI = "q2*N"
EBays = "q3*N"
PSnd = "q4*N"
HC = "q5*N"
[parameters]
u = { value = 0.1, bounds = [-1, 1] }
q2 = 1
q3 = 1
q4 = 1
q5 = 1
"""
GOMPERTZ = '[equations]\nN = "N*(a - b*log(N))"\n[parameters]\na = 1\nb = 1'
TIMES = np.array([0.2, 0.5, 1.5, 1.6, 3.0, 4.0, 7.5, 8.0, 9.0, 14.0])
GROWTH = {"a": 3.0, "b": 0.6, "environmental_N": 0.35, "sigma_N": 0.2}


def unbiased(likelihood, values):
    x = np.array([values[name] for name in likelihood.names])
    return likelihood.offering(Latent, "This test").unbiased(x, np.random.default_rng(1))


def maximum(exact, start):
    """Of a function of named positive values, and where it is."""

    def named(logs):
        return dict(zip(start, np.exp(logs), strict=True))

    found = minimize(lambda logs: -exact(named(logs)), np.log(list(start.values())), method="BFGS")
    return -found.fun, named(found.x)


def assert_fit_reaches(likelihood, exact, start):
    height, best = maximum(exact, start)
    found = popfit.fit(likelihood, jobs=1)
    values = {name: found.parameters[name].value for name in best}
    assert exact(values) == pytest.approx(height, abs=0.01)
    assert found.loglik == pytest.approx(height, abs=0.01)
    assert values == pytest.approx(best, rel=0.02)
    return found


@pytest.fixture(scope="module")
def seals(shared):
    logs = pd.read_csv(shared / "data/harbor_seal_wa.csv", index_col="Year")

    def exact(p):
        offsets = np.log([1, p["q2"], p["q3"], p["q4"], p["q5"]])
        sigmas = [p[f"sigma_{site}"] for site in SITES]
        levels = np.log(p["N_0"]), p["u"], 0, p["environmental_N"], sigmas, offsets
        return kalman(logs.index - 1977, logs.to_numpy(), *levels).loglik - logs.sum().sum()

    columns = {site: site for site in SITES}
    data = popfit.read_data(np.exp(logs).reset_index(), time="Year", columns=columns, t0=1977)
    likelihood = popfit.Likelihood(popfit.Model.from_text(SEALS), data, noise="lognormal", process=NOISY)
    rough = {"u": 0.05, "q2": 2.0, "q3": 1.5, "q4": 0.6, "q5": 0.5, "N_0": 500.0, "environmental_N": 0.1}
    return likelihood, exact, rough | {f"sigma_{site}": 0.15 for site in SITES}, logs.sum().sum()


@pytest.fixture(scope="module")
def gompertz():
    """Five cages, with a tenth of the counts missing."""
    rng = np.random.default_rng(1)
    a, b, e, sigma = GROWTH.values()
    paths = euler_maruyama(lambda n: [n * (a - b * np.log(n))], [5], TIMES, 5, rng, environmental=e)
    logs = np.log(paths) + sigma * rng.standard_normal(paths.shape)
    logs[rng.random(logs.shape) < 0.1] = np.nan

    def exact(p):
        levels = np.log(5), *(p[name] for name in GROWTH)
        return sum(kalman(TIMES, own, *levels).loglik for own in logs) - np.nansum(logs)

    table = pd.DataFrame(rows(np.exp(logs), TIMES, ["N"]))
    data = popfit.read_data(table, time="time", columns={"N": "N"}, replicate="cage", t0=0, simulated=True)
    settings = {"noise": "lognormal", "initial": {"N": 5}, "process": NOISY}
    return popfit.Likelihood(popfit.Model.from_text(GOMPERTZ), data, **settings), exact


@pytest.mark.parametrize(
    "change", [{}, {"environmental_N": 0.01}, {"environmental_N": 1.0, "u": -0.1}], ids=str
)
def test_the_seals_have_the_exact_likelihood(seals, change):
    likelihood, exact, rough, _ = seals
    assert likelihood(rough | change) == pytest.approx(exact(rough | change), abs=0.01)


def test_the_seals_reach_the_exact_maximum_from_default_starts(seals):
    likelihood, exact, rough, total = seals
    found = assert_fit_reaches(likelihood, exact, rough)
    assert found.k == 12
    assert found.loglik + total == pytest.approx(16.66568, abs=0.01)
    assert found.parameters["environmental_N"].value ** 2 == pytest.approx(0.0060332, rel=0.02)


@pytest.mark.parametrize(
    "change",
    [{}, {"environmental_N": 1.5}, {"sigma_N": 0.02}, {"sigma_N": 1.0}, {"a": 15.0, "b": 3.0}, {"b": 0.5}],
    ids=str,
)
def test_gompertz_growth_has_the_exact_likelihood(gompertz, change):
    likelihood, exact = gompertz
    assert likelihood(GROWTH | change) == pytest.approx(exact(GROWTH | change), abs=0.01)


def test_the_unbiased_estimate_of_it_is_within_its_error(gompertz):
    likelihood, exact = gompertz
    found = unbiased(likelihood, GROWTH)
    assert found.loglik == pytest.approx(exact(GROWTH), abs=0.01 + 4 * (found.error or 0))


def test_gompertz_growth_reaches_the_exact_maximum_with_the_exact_errors(gompertz):
    likelihood, exact = gompertz
    found = assert_fit_reaches(likelihood, exact, GROWTH)
    x = np.array([found.parameters[name].value for name in GROWTH])
    steps = np.diag(1e-3 * x)

    def at(point):
        return exact(dict(zip(GROWTH, point, strict=True)))

    curvature = [
        [at(x + i + j) - at(x + i - j) - at(x - i + j) + at(x - i - j) for j in steps] for i in steps
    ]
    errors = 2e-3 * x * np.sqrt(np.diag(np.linalg.inv(-np.array(curvature))))
    # popfit widens errors by a few percent for the parameters that it estimated.
    assert [found.parameters[name].stderr for name in GROWTH] == pytest.approx(errors, rel=0.1)


@pytest.mark.parametrize(
    "roles", [["environmental"], ["demographic"], ["environmental", "demographic"]], ids="+".join
)
@pytest.mark.parametrize(
    "noise", ["normal", "normal-each", "lognormal", "student-t", "poisson", "negative-binomial"]
)
def test_with_the_noise_at_zero_the_deterministic_likelihood_returns(noise, roles):
    """With events, treatments, a fitted start, gaps, a repeated count, an observable and an unobserved state."""
    rng, times, names = np.random.default_rng(2), [1, 2, 2, 3.5, 4, 7], ["N1", "total"]
    counts = rng.poisson(np.array([[15, 25, 25, 40, 45, 60], [25, 40, 40, 60, 70, 90]]).T, (4, 6, 2)) * 1.0
    counts[0, 3, 0] = counts[3, 5] = np.nan
    table = pd.DataFrame(
        rows(counts[:2], times, names, food="rich") + rows(counts[2:], times, names, food="poor")
    )
    labels = {"time": "time", "replicate": "cage", "treatment": "food"}
    data = popfit.read_data(table, columns={name: name for name in names}, t0=0, simulated=True, **labels)
    settings = {
        "noise": noise,
        "initial": {"N1": "fit", "N2": 5},
        "events": [{"time": 2, "multiply": {"N1": 0.8}}, {"time": 3, "add": {"N2": 4}}],
        "treatments": {"poor": {"initial": {"N2": 0}, "events": [{"time": 0.5, "set": {"N2": 9}}]}},
    }
    own = {"r1": {"by": "treatment"}}
    zero = {f"{role}_{state}": {"value": 0, "fixed": True} for role in roles for state in ("N1", "N2")}
    plain = popfit.Likelihood("lv-competition", data, parameters=own, **settings)
    process = dict.fromkeys(roles, True)
    still = popfit.Likelihood("lv-competition", data, parameters=own | zero, process=process, **settings)
    assert still.names == plain.names
    x = np.array([entry.value for entry in plain.free]) * rng.uniform(0.8, 1.2, (3, len(plain.names)))
    assert still(x) == pytest.approx(plain(x), abs=0.01)
    assert still.predict(x) == pytest.approx(plain.predict(x), rel=1e-4)

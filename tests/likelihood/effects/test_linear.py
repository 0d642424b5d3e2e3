"""A straight line with a random intercept and slope, where everything has a closed form."""

import numpy as np
import pandas as pd
import pytest
from mixed import line
from scipy.optimize import minimize

import popfit
from popfit.likelihood.latent import Hierarchical

MODEL = '[equations]\nN = "b"\n[parameters]\nb = { value = 1, bounds = [-50, 50] }'
BOTH = {"N_0": {"random": "normal"}, "b": {"random": "normal"}}
TRUTH = {"N_0": 60.0, "b": 3.0, "sd_N_0": 6.0, "sd_b": 0.8, "sigma": 2.0}
USUAL = [1, 2, 3, 4, 5, 6, 7, 8]
# Gaps, a single count, a time counted twice, and times that no other cage has.
SCHEDULES = [USUAL, USUAL, USUAL, [1, 2, 5, 8], [3], [0, 2, 2, 2, 6, 6], [0.3, 1.7, 4.4, 11.5], USUAL[:5]]


def simulated(schedules=SCHEDULES, seed=1, truth=TRUTH):
    rng, cages = np.random.default_rng(seed), []
    for cage, times in enumerate(map(np.array, schedules)):
        start, slope = rng.normal([truth["N_0"], truth["b"]], [truth["sd_N_0"], truth["sd_b"]])
        values = rng.normal(start + slope * times, truth["sigma"])
        cages.append(pd.DataFrame({"cage": f"c{cage:02}", "time": times, "N": values}))
    return pd.concat(cages, ignore_index=True)


def likelihood_of(table, parameters=BOTH, columns=None, **settings):
    labels = {"time": "time", "replicate": "cage", "columns": {"N": "N"}} | (columns or {})
    data = popfit.read_data(table, t0=0, simulated=True, **labels)
    model = popfit.Model.from_text(MODEL)
    return popfit.Likelihood(model, data, initial={"N": "fit"}, parameters=parameters, **settings)


def by_cage(table, p, shape=lambda own: np.eye(len(own))):
    medians, spreads = np.array([p["N_0"], p["b"]]), [p["sd_N_0"], p["sd_b"]]
    return [
        line(own.time.to_numpy(), own.N.to_numpy(), medians, spreads, p["sigma"] ** 2 * shape(own))
        for _, own in table.groupby("cage")
    ]


def exact(table, p, **errors):
    return sum(loglik for loglik, _, _ in by_cage(table, p, **errors))


def hierarchy(likelihood, p=TRUTH):
    """Its objective, (1, k) x, and where a cage's values hold the intercept and the slope."""
    columns = [likelihood.conditional.names.index(name) for name in ("N_0", "b")]
    return likelihood.offering(Hierarchical, "This test"), likelihood.as_batch(p)[0], columns


@pytest.fixture(scope="module")
def table():
    return simulated()


@pytest.fixture(scope="module")
def likelihood(table):
    return likelihood_of(table)


@pytest.mark.parametrize(
    "change", [{}, {"b": -1.0, "N_0": 90.0}, {"sd_b": 1e-3}, {"sd_N_0": 20.0, "sigma": 0.3}, {"sigma": 30.0}]
)
def test_the_integral_and_laplaces_approximation_are_exact(table, likelihood, change):
    p = TRUTH | change
    assert [likelihood(p), likelihood.height(p)] == pytest.approx([exact(table, p)] * 2, abs=1e-4)


def test_a_batch_gives_what_its_members_do_wherever_it_is_anchored(table, likelihood):
    x = likelihood.as_batch(TRUTH)[0] * np.random.default_rng(1).lognormal(0, 0.3, (20, 5))
    expected = [exact(table, dict(zip(likelihood.names, row, strict=True))) for row in x]
    assert likelihood.height(x) == pytest.approx(expected, abs=1e-4)
    assert likelihood.anchored(x[0]).height(x) == pytest.approx(expected, abs=1e-4)


def test_the_order_of_the_rows_does_not_matter(table):
    shuffled = table.sample(frac=1, random_state=1)
    assert likelihood_of(shuffled).height(TRUTH) == pytest.approx(exact(table, TRUTH), abs=1e-4)


def test_many_cages_each_with_times_of_its_own():
    table = simulated(np.sort(np.random.default_rng(2).uniform(0, 10, (30, 6))))
    assert likelihood_of(table).height(TRUTH) == pytest.approx(exact(table, TRUTH), abs=1e-4)


def test_each_cages_terms_add_up_to_its_own_likelihood(table, likelihood):
    cage = hierarchy(likelihood)[0].cages.of
    expected = [loglik for loglik, _, _ in by_cage(table, TRUTH)]
    assert np.bincount(cage, likelihood.pointwise(TRUTH)) == pytest.approx(expected, abs=1e-4)


def test_the_fit_reaches_the_maximum_and_has_its_curvature(table, likelihood):
    def fall(values):
        return -exact(table, dict(zip(TRUTH, values, strict=True)))

    best = minimize(fall, list(TRUTH.values()), method="BFGS")
    steps = np.diag(1e-3 * best.x)
    differences = [
        [
            fall(best.x + a + b) - fall(best.x + a - b) - fall(best.x - a + b) + fall(best.x - a - b)
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(differences).diagonal()) * 2 * steps.diagonal()
    found = popfit.fit(likelihood, jobs=1)
    assert (found.loglik, found.k) == (pytest.approx(-best.fun, abs=1e-3), 5)
    assert [found.parameters[name].value for name in TRUTH] == pytest.approx(best.x, rel=2e-3)
    assert [found.parameters[name].stderr for name in TRUTH][:2] == pytest.approx(errors[:2], rel=0.02)


def test_each_cages_likeliest_values_and_its_predictions(table, likelihood):
    objective, x, columns = hierarchy(likelihood)
    means = np.array([mean for _, mean, _ in by_cage(table, TRUTH)])
    assert objective.likeliest(x)[0][:, columns] == pytest.approx(means, abs=1e-3)
    start, slope = means[objective.cages.of].T
    assert likelihood.predict(TRUTH) == pytest.approx(start + slope * likelihood.data.time, abs=1e-3)


@pytest.mark.parametrize(("batch", "count"), [(1, 2000), (500, 4), (2000, 1)])
def test_draws_of_each_cages_values_have_the_exact_mean_and_covariance(table, likelihood, batch, count):
    objective, x, columns = hierarchy(likelihood.anchored(likelihood.as_batch(TRUTH)[0][0]))
    draws = objective.given_counts(x.repeat(batch, axis=0), np.random.default_rng(1), count)[..., columns]
    for cage, (_, mean, covariance) in enumerate(by_cage(table, TRUTH)):
        scores = np.linalg.solve(np.linalg.cholesky(covariance), (draws[:, :, cage].reshape(-1, 2) - mean).T)
        assert scores.mean(axis=1) == pytest.approx([0, 0], abs=0.1)
        assert np.cov(scores) == pytest.approx(np.eye(2), abs=0.15)


def test_simulated_experiments_have_new_and_independent_cages(likelihood):
    objective, x, _ = hierarchy(likelihood)
    counts = likelihood.simulate(x.repeat(4000, axis=0), np.random.default_rng(1))
    t, cage = likelihood.data.time, objective.cages.of
    shared = (TRUTH["sd_N_0"] ** 2 + TRUTH["sd_b"] ** 2 * np.outer(t, t)) * (cage == cage[:, None])
    root = np.linalg.cholesky(shared + TRUTH["sigma"] ** 2 * np.eye(len(t)))
    scores = np.linalg.solve(root, (counts - TRUTH["N_0"] - TRUTH["b"] * t).T)
    assert scores @ scores.T / len(counts) == pytest.approx(np.eye(len(t)), abs=0.1)


def test_each_treatment_has_its_own_median_and_they_share_a_spread(table):
    table = table.assign(food=np.where(table.cage < "c04", "poor", "rich"))
    parameters = BOTH | {"b": {"random": "normal", "by": "treatment"}}
    likelihood, slopes = likelihood_of(table, parameters, {"treatment": "food"}), {"poor": 2.0, "rich": 3.5}
    x = {name: TRUTH[name] for name in TRUTH if name != "b"} | {f"b[{food}]": b for food, b in slopes.items()}
    assert set(likelihood.names) == set(x)
    expected = sum(exact(own, TRUTH | {"b": slopes[food]}) for food, own in table.groupby("food"))
    assert likelihood(x) == pytest.approx(expected, abs=1e-4)


def test_each_treatment_can_have_its_own_spread(table):
    table = table.assign(food=np.where(table.cage < "c04", "poor", "rich"))
    likelihood = likelihood_of(table, BOTH | {"sd_b": {"by": "treatment"}}, {"treatment": "food"})
    spreads = {"poor": 0.1, "rich": 1.5}
    x = {name: TRUTH[name] for name in TRUTH if name != "sd_b"} | {
        f"sd_b[{k}]": sd for k, sd in spreads.items()
    }
    expected = sum(exact(own, TRUTH | {"sd_b": spreads[food]}) for food, own in table.groupby("food"))
    assert likelihood(x) == pytest.approx(expected, abs=1e-4)


def test_errors_that_carry_over():
    table = simulated([times for times in SCHEDULES if len(set(times)) == len(times)])
    expected = exact(
        table, TRUTH, shape=lambda own: 0.6 ** abs(np.subtract.outer(*[own.time.to_numpy()] * 2))
    )
    assert likelihood_of(table, autocorrelation=True)(TRUTH | {"rho": 0.6}) == pytest.approx(
        expected, abs=1e-4
    )


def test_known_standard_deviations(table):
    table, p = table.assign(sd=np.random.default_rng(1).uniform(0.5, 4, len(table))), TRUTH | {"sigma": 1.0}
    expected = exact(table, p, shape=lambda own: np.diag(own.sd**2))
    assert likelihood_of(table, columns={"sd": "sd"})(p) == pytest.approx(expected, abs=1e-4)


def test_versions_weigh_whole_cages_leave_counts_out_and_take_other_values(table, likelihood):
    objective, x, _ = hierarchy(likelihood)
    data, cage = likelihood.data, objective.cages.of
    own = pd.DataFrame({"cage": cage, "time": data.time, "N": data.value})
    other = own.assign(N=own.N + np.random.default_rng(1).normal(0, 2, len(own)))
    versions = [
        (own, 1 + (cage == 0), pd.concat([own, own[cage == 0].assign(cage=99)])),
        (own, cage != 1, own[cage != 1]),
        (own, data.time < 5, own[data.time < 5]),
        (other, np.ones(len(own)), other),
    ]
    values, weights = (
        np.array([each[0].N for each in versions]),
        np.array([each[1] for each in versions], float),
    )
    order = np.array([3, 0, 2, 1, 0])
    found = objective.versions(values, weights).take(order).loglik(x.repeat(len(order), axis=0))
    assert found == pytest.approx([exact(versions[each][2], TRUTH) for each in order], abs=1e-4)


def test_spreads_fixed_at_zero_give_the_plain_likelihood(table):
    zeros = {name: {"value": 0, "fixed": True} for name in ("sd_N_0", "sd_b")}
    x = {name: TRUTH[name] for name in ("N_0", "b", "sigma")}
    without, plain = likelihood_of(table, BOTH | zeros), likelihood_of(table, {})
    assert [without(x), without.height(x)] == pytest.approx([plain(x)] * 2, abs=1e-4)


def test_a_spread_that_runs_to_zero_is_reported_as_that():
    table = simulated([USUAL] * 6)
    centred = table.time - table.time.mean()
    slopes = (table.N * centred).groupby(table.cage).transform("sum") / (centred[:8] ** 2).sum()
    table["N"] -= (slopes - TRUTH["b"]) * centred  # every cage's own least-squares slope is now the same
    found = popfit.fit(likelihood_of(table), jobs=1)
    values = {name: found.parameters[name].value for name in TRUTH}
    assert found.loglik == pytest.approx(exact(table, values | {"sd_b": 0}), abs=1e-3)
    assert [found.parameters[name].status for name in ("sd_b", "sd_N_0", "b")] == [
        "at-bound",
        *["estimated"] * 2,
    ]
    assert any("sd_b" in warning and "zero" in warning for warning in found.warnings), found.warnings

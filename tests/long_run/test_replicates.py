"""Each cage's values and fate, and the share of new cages with each fate, against closed forms. All simulated."""

import numpy as np
import pandas as pd
import pytest
from competitors import MEDIANS, counts, invades
from scipy.stats import norm

import popfit
from popfit.long_run.replicates.new import new_replicates
from popfit.long_run.replicates.own import own_estimates
from popfit.long_run.risk.draws import parameter_draws

SPREADS = {"a21": 0.3, "a12": 0.2}
Z90 = norm.ppf(0.95)


def read(table, **roles):
    species = {name: name for name in table if name.startswith("N")}
    return popfit.read_data(
        table, time="week", replicate="cage", columns=species, t0=0, simulated=True, **roles
    )


def rng():
    return np.random.default_rng(1)


@pytest.fixture(scope="module")
def competition():
    table, truths = counts(8, SPREADS)
    parameters = {name: {"value": value} for name, value in MEDIANS.items()}
    parameters |= {name: {"value": MEDIANS[name], "random": True} for name in SPREADS}
    settings = {"noise": "poisson", "initial": {"N1": 10, "N2": 10}, "fit": [*SPREADS, "r1"]}
    likelihood = popfit.Likelihood("lv-competition", read(table), parameters=parameters, **settings)
    return popfit.fit(likelihood, starts=2), truths


def as_draws(fit, values):
    return fit.likelihood.as_batch(values)[0]


def test_at_one_point_each_share_is_the_exact_one_and_has_no_interval(competition):
    fit, p = competition[0], MEDIANS | {"a12": 0.002, "sd_a12": 0.4, "sd_a21": 0.3}
    [found] = new_replicates(fit, as_draws(fit, p), rng())
    first, second = invades(p, 1), invades(p, 2)
    assert found.all_persist.share == pytest.approx(first * second, abs=0.01)
    assert found.all_persist.interval is None and sum(end.share for end in found.ends) == pytest.approx(1)
    # Where neither can invade, the start decides which is lost.
    assert first * (1 - second) - 0.01 < found.lost["N2"].share < 1 - second + 0.01
    assert found.lost["N1"].share + found.lost["N2"].share == pytest.approx(1 - first * second, abs=0.01)


def test_the_interval_of_a_share_is_that_of_the_exact_share_over_the_draws(competition):
    fit, own = competition[0], rng()
    p = MEDIANS | {
        "a21": 0.0018 * own.lognormal(0, 0.1, 200),
        "sd_a21": own.lognormal(-1.2, 0.3, 200),
        "sd_a12": 0.5,
    }
    [found], exact = new_replicates(fit, as_draws(fit, p), own), invades(p, 1) * invades(p, 2)
    assert found.draws == 200 and found.all_persist.share == pytest.approx(exact.mean(), abs=0.005)
    assert found.all_persist.interval == pytest.approx(np.quantile(exact, [0.05, 0.95]), abs=0.02)


def test_the_scatter_of_the_simulation_is_small_and_is_owned_up_to(competition):
    """All draws are the same point, so the interval holds nothing else."""
    fit, p = competition[0], MEDIANS | {"sd_a12": 0.5, "sd_a21": 0.3}
    [found] = new_replicates(fit, np.repeat(as_draws(fit, p), 200, axis=0), rng())
    kept = found.all_persist
    assert np.ptp(kept.interval) / (2 * Z90) == pytest.approx(kept.monte_carlo_error, rel=0.3)
    assert kept.monte_carlo_error < 0.5 * np.sqrt(kept.share * (1 - kept.share) / found.per_draw)


def test_each_cage_gets_its_own_true_fate(competition):
    fit, truths = competition
    cages, _ = own_estimates(fit, parameter_draws(fit, None, 1).x, rng())
    clear = [cage for cage in cages if abs(np.log(truths[cage.replicate]["a21"] / MEDIANS["a11"])) > 0.05]
    lost = [("N2",) if truths[cage.replicate]["a21"] > MEDIANS["a11"] else () for cage in clear]
    assert len(set(lost)) == 2 and [cage.fate.lost for cage in clear] == lost
    assert all(cage.fate.probability > 0.95 for cage in clear)


def test_a_value_that_the_counts_say_nothing_of_leaves_the_fate_as_open_as_in_a_new_cage():
    """N2 is never counted, and N1 does not feel it. Where N2 was left out, a21 has no meaning at all."""
    table = counts(4, {"r1": 0.1})[0].drop(columns="N2")
    table["mix"] = np.where(table.cage < "c2", "alone", "both")
    given = MEDIANS | {"a12": 0.0, "sd_r1": 0.1, "sd_a21": 0.3}
    parameters = {name: {"value": value, "fixed": name != "r1"} for name, value in given.items()}
    parameters |= {name: parameters[name] | {"random": True} for name in ("r1", "a21")}
    starts = {"initial": {"N1": 10, "N2": 10}, "treatments": {"alone": {"initial": {"N2": 0}}}}
    data = read(table, treatment="mix")
    fit = popfit.fit(
        popfit.Likelihood("lv-competition", data, noise="poisson", parameters=parameters, **starts)
    )
    cages, populations = own_estimates(fit, fit.x[None], rng())
    assert [list(cage.parameters) for cage in cages] == [["r1"]] * 2 + [["r1", "a21"]] * 2
    assert [(each.name, each.replicates) for each in populations] == [("r1", 4), ("a21", 2)]
    for cage in cages[2:]:
        assert cage.parameters["a21"].shrinkage > 0.9
        assert cage.fate.all_persist == pytest.approx(invades(given, 2), abs=0.06)


SPREAD, SIGMA = 0.5, 2.0
SCHEDULES = ([1], [1, 2], [1, 2, 3], [2, 4, 6])


@pytest.fixture(scope="module")
def line():
    """N = 50 + b*t with normal b and known spreads: all is normal, the median's own uncertainty included."""
    own, tables = rng(), []
    for cage, times in enumerate(map(np.array, SCHEDULES)):
        values = own.normal(50 + own.normal(3, SPREAD) * times, SIGMA)
        tables.append(pd.DataFrame({"cage": f"c{cage}", "week": times, "N": values}))
    model = popfit.Model.from_text(
        '[equations]\nN = "b"\n[parameters]\nb = { value = 1, bounds = [-50, 50] }'
    )
    known = {"sd_b": {"value": SPREAD, "fixed": True}, "sigma": {"value": SIGMA, "fixed": True}}
    likelihood = popfit.Likelihood(
        model, read(pd.concat(tables)), initial={"N": 50}, parameters={"b": {"random": "normal"}} | known
    )
    squares = np.array([(table.week**2).sum() for table in tables])
    alone = np.array([(table.week * (table.N - 50)).sum() for table in tables]) / squares
    variances = SIGMA**2 / squares
    weights, pooling = 1 / (variances + SPREAD**2), variances / (variances + SPREAD**2)
    median, error = weights @ alone / weights.sum(), weights.sum() ** -0.5
    return popfit.fit(likelihood, starts=2), pooling, pooling * median + (1 - pooling) * alone, error


@pytest.mark.parametrize("median_known", [True, False])
def test_values_intervals_and_shrinkage_of_a_line_are_the_exact_ones(line, median_known):
    fit, pooling, means, error = line
    error = 0.0 if median_known else error
    draws = fit.x + error * norm.ppf((np.arange(400) + 0.5) / 400)[:, None]
    found = [cage.parameters["b"] for cage in own_estimates(fit, draws, rng())[0]]
    sds = np.sqrt(pooling * SPREAD**2 + (pooling * error) ** 2)
    assert [own.value for own in found] == pytest.approx(means, abs=1e-3)
    assert [own.shrinkage for own in found] == pytest.approx(pooling, rel=0.1)
    scores = (np.array([own.interval for own in found]) - means[:, None]) / sds[:, None]
    assert scores == pytest.approx(np.tile([-Z90, Z90], (4, 1)), abs=0.16)


def test_a_fate_that_never_settles_is_not_called_kept_or_lost(line):
    fit = line[0]
    [new], (cages, _) = new_replicates(fit, fit.x[None], rng()), own_estimates(fit, fit.x[None], rng())
    assert (new.ends[0].outcome, new.all_persist.share, new.lost["N"].share) == ("unbounded", 0, 0)
    assert {(cage.fate.outcome, cage.fate.persisting, cage.fate.lost) for cage in cages} == {
        ("unbounded", (), ())
    }

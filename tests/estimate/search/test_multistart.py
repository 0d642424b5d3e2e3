"""The search on simulated counts whose best optimum is narrow, or one of several that tie."""

import numpy as np
import pandas as pd
import pytest

import popfit
from popfit.estimate.search.multistart import MOST_STARTS, search
from popfit.estimate.search.optima import distinct_optima, equal_modes
from popfit.estimate.search.stopping import chance_of_new_optimum, weigh

TURN = 2 * np.pi


@pytest.fixture(scope="module")
def season(make_model, experiment):
    """N = 50 exp(a sin(w t)), which at whole t is the same for w and w + 2 pi."""

    def build(modes, least=0.2):
        bounds = f"{{ value = 2, bounds = [{least}, {TURN * modes}] }}"
        model = make_model({"N": "a*w*cos(w*t)*N"}, {"a": "{ value = 0.7, bounds = [0, 3] }", "w": bounds})
        return experiment(
            model, ["N"], range(1, 16), at={"sigma_N": 0.2}, initial={"N": 50}, noise="lognormal"
        )

    return build


def tied_frequencies(likelihood, seed):
    found = search(likelihood, seed)
    assert found.settled
    optima = distinct_optima(likelihood, found)
    return np.sort([each.x[1] for each in optima if each.loglik > optima[0].loglik - 0.1])


@pytest.mark.parametrize(("modes", "least"), [(2, 0.2), (7, 0)], ids=["log scale", "evenly spaced"])
def test_every_equal_mode_is_listed_once(season, modes, least):
    assert tied_frequencies(season(modes, least), 1) == pytest.approx(2 + TURN * np.arange(modes), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("modes", [3, 5, 9])
def test_every_equal_mode_is_listed_for_any_seed(season, modes):
    for seed in range(1, 6):
        assert tied_frequencies(season(modes), seed) == pytest.approx(2 + TURN * np.arange(modes), abs=0.05)


@pytest.mark.slow
def test_a_cycle_that_starts_late_is_found_beside_a_popular_flat_fit():
    """The prey also holds a share that takes no part in the cycle, so no curve fits both species well."""
    truth, rng = {"r": 1.5, "K": 600, "a": 0.2, "h": 0.025, "e": 0.04, "m": 0.65}, np.random.default_rng(2)
    path = popfit.simulate(
        "rosenzweig-macarthur", {"prey": 500, "predator": 0.3}, range(48), truth
    ).to_frame()
    prey, predator = np.r_[np.linspace(60, 500, 18), path.prey + 200], np.r_[[0.5] * 18, path.predator]
    counts = {"prey": prey * rng.lognormal(0, 0.3, 66), "predator": predator * rng.lognormal(0, 0.25, 66)}
    data = popfit.read_data(pd.DataFrame({"t": range(66)} | counts), time="t", columns={n: n for n in counts})
    likelihood = popfit.Likelihood("rosenzweig-macarthur", data, noise="normal-each")
    fitted = likelihood.curves(search(likelihood, 1).x[0], range(66))[0, :, 1]
    assert np.corrcoef(fitted, predator)[0, 1] > 0.95


def test_a_curved_ridge_is_one_mode(make_model, experiment):
    model = make_model({"N": "(a + b)*N*(1 - N/K)"}, {"a": 0.3, "b": 0.3, "K": 200})
    likelihood = experiment(model, ["N"], range(15), at={"sigma": 5}, initial={"N": 5})
    found = search(likelihood, 1)
    assert len(distinct_optima(likelihood, found)) > 1  # no straight line follows it
    assert (len(equal_modes(likelihood, found)), len(found.x), found.settled) == (1, 64, True)


def test_modes_without_end_leave_the_search_unsettled(make_model, experiment):
    model = make_model({"N": "a*cos(t + phase)*N"}, {"a": 0.5, "phase": "{ value = 1, bounds = [0, 1000] }"})
    found = popfit.fit(experiment(model, ["N"], range(12), at={"sigma": 2}, initial={"N": 50}))
    assert not found.multistart.settled
    assert found.multistart.starts < MOST_STARTS
    assert "New optima were still turning up" in " ".join(found.warnings)


@pytest.mark.parametrize(("w", "aliased"), [(2.5, False), (2.5 + TURN, True)])
def test_a_cycle_faster_than_the_counts_is_named(make_model, experiment, w, aliased):
    model = make_model({"x": "w*(y - 50)", "y": "w*(50 - x)"}, {"w": w})
    likelihood = experiment(model, ["x"], range(20), at={"sigma": 1}, initial={"x": 70, "y": 50})
    assert ("alias" in " ".join(popfit.fit(likelihood, starts=1).warnings)) == aliased


def test_the_chance_of_a_new_optimum_is_the_share_of_contenders_seen_once():
    seen_twice, along_a_valley, hopeless = [0, -0.01], [-2, -2.08, -2.16], [-50, -np.inf]
    logliks = np.array([*seen_twice, -1, *along_a_valley, -3, *hopeless])
    assert chance_of_new_optimum(logliks) == pytest.approx(2 / 9)


def test_the_search_is_longer_the_more_the_residuals_hold(logistic):
    t = np.arange(40.0)
    counts = 400 / (1 + 39 * np.exp(-0.8 * t)) + np.random.default_rng(1).normal(0, 10, len(t))
    needed = []
    for missed in (0, 60 * (t > 25), 25 * np.sin(t)):
        data = popfit.read_data(pd.DataFrame({"t": t, "N": counts + missed}), time="t", columns={"N": "N"})
        likelihood = popfit.Likelihood(logistic, data)
        needed.append(weigh(likelihood, search(likelihood, 1, starts=8), None).starts_needed)
    assert needed[0] < 64 < needed[1] < needed[2] <= MOST_STARTS


@pytest.mark.parametrize("starts", [1, 70, 130])
def test_a_given_number_of_starts_is_kept_to(season, starts):
    assert len(search(season(1), 1, starts).x) == starts


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 21))
def test_the_cycle_of_huffakers_mites(shared, seed):
    """A popular flat fit has -569.0, and an alias with a cycle of one week has -548.7."""
    data = popfit.read_data(
        shared / "data" / "huffaker_1963.csv",
        time="Weeks",
        species="Species",
        value="Individuals",
        columns={"prey": "Prey", "predator": "Predator"},
        where={"Treatment": "60 weeks"},
    )
    found = search(popfit.Likelihood("rosenzweig-macarthur", data, noise="normal-each"), seed)
    assert found.loglik[0] == pytest.approx(-560.1, abs=0.05)

import numpy as np
import pytest

from popfit.dynamics.equilibria.batch import classify
from popfit.dynamics.equilibria.find import equilibria
from popfit.dynamics.equilibria.stability import Stability
from popfit.dynamics.fate.follow import Fates
from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.outcomes.odds import fate_odds, odds
from popfit.model.library import library_names
from popfit.model.model import load_model


def cloud(model, count, spread):
    return model.values() * np.exp(
        spread * np.random.default_rng(1).standard_normal((count, len(model.parameters)))
    )


def assert_agrees_with_exact(model, values, found, rows):
    for row in rows:
        exact, filled = equilibria(model, values[row]), found.exists[row]
        assert [Stability(code).word for code in found.stability[row, filled]] == [p.stability for p in exact]
        np.testing.assert_allclose(
            found.states[row, filled], [list(p.state.values()) for p in exact], rtol=1e-8
        )
        rates = [[p.invasion_rates.get(name) for name in model.states] for p in exact]
        np.testing.assert_allclose(found.invasion[row, filled], np.array(rates, float), rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(
    "name",
    ["van-veen", "kuang-wang", "igp-allee-scaled", "host-parasitoid-predator-scaled", "lotka-volterra"],
)
@pytest.mark.parametrize("spread", [0.3, 3])
def test_agrees_with_exact_algebra(name, spread):
    model = load_model(name)
    values = cloud(model, 200, spread)
    found = classify(model, values)
    assert found.classified.all() and found.complete.all()
    assert_agrees_with_exact(model, values, found, range(12))


@pytest.mark.slow
@pytest.mark.parametrize("name", library_names())
def test_agrees_with_exact_algebra_on_the_whole_library(name):
    model = load_model(name)
    values = cloud(model, 500, 1.5)
    assert_agrees_with_exact(model, values, classify(model, values), range(40))


def test_a_grid_through_zeros_ties_and_bifurcations():
    model = load_model("lv-competition")
    grid = [(a12, a21) for a12 in (0, 0.5, 1, 2) for a21 in (0, 0.5, 1, 2)] * 8
    values = np.array([model.values(None, {"a11": 1, "a22": 1, "a12": a, "a21": b}) for a, b in grid])
    found = classify(model, values)
    assert found.classified.tolist() == [pair != (1, 1) for pair in grid]
    assert_agrees_with_exact(model, values, found, range(16))


def test_a_sweep_about_a_point_with_all_its_digits():
    """Too large to eliminate in general, this model is done with the shared values written in."""
    model = load_model("igp-holling2")
    values = np.tile(cloud(model, 1, 0.3), (100, 1))
    values[:, 0] *= np.linspace(0.5, 2, 100)
    found = classify(model, values)
    assert found.complete.all()
    assert_agrees_with_exact(model, values, found, [0, 99])


def test_a_tie_shared_by_every_set(make):
    model = make("x: x*(1 - a*x - b*y); y: y*(r - c*x - d*y)", a=1, b=2, c=2, d=4, r=1)
    values = np.array([model.values(None, {"r": r}) for r in np.linspace(0.1, 5, 100)])
    found = classify(model, values)
    assert found.complete.all() and (found.exists.sum(axis=1) == 3).all()


def test_both_roots_are_counted_right_up_to_a_fold(make):
    gaps = np.r_[10.0 ** -np.arange(1, 16), 0, -(10.0 ** -np.arange(1, 16))]
    found = classify(make("x: x*(1 - x) - h", h=0.1), (0.25 - gaps)[:, None])
    assert found.exists.sum(axis=1).tolist() == (1 + np.sign(gaps)).tolist()


def test_squares_poles_and_minima_in_the_rates(make):
    K = np.random.default_rng(0).uniform(1, 9, (50, 1)) * 1e8
    double = classify(make("x: x*(1 - x/K)^2", K=1), K)
    assert (double.stability[:, 1] == Stability.NON_HYPERBOLIC).all()
    for rate, root in (("x*(2 - K/(K - x))", 0.5), ("x*min(1 - x/K, 3 - 4*x/K)", 0.75)):
        found = classify(make(f"x: {rate}", K=1), K)
        np.testing.assert_allclose(found.states[:, 1:, 0], root * K, rtol=1e-10)
        assert found.stable[:, 1].all()


def test_coefficients_of_either_sign_in_a_larger_community(competitors):
    model, _ = competitors(4, 0.5)
    values = model.values() + np.random.default_rng(2).normal(0, 0.3, (60, 16))
    found = classify(model, values)
    assert found.complete.all()
    assert_agrees_with_exact(model, values, found, range(10))


def test_search_finds_roots_that_few_sets_have(make):
    """x*exp(-x) = h has two roots for h under 1/e, which is 2% of these sets."""
    h = np.random.default_rng(0).permutation(np.linspace(0.35, 1.3, 1000))
    found = classify(make("x: x*exp(-x/K)/K - h", h=1, K=1), np.column_stack([h, np.full(1000, 5e4)]))
    assert found.exists.sum(axis=1).tolist() == (2 * (h < np.exp(-1))).tolist()
    assert found.classified.all() and not found.complete.any()


def test_sets_that_cannot_be_classified_are_counted(make):
    model = make("x: x*(1 + e*sin(t) - x/K)", e=0, K=1)
    found = classify(model, [[0, 2], [0.5, 2], [0, 0], [0, np.nan]] * 5)
    assert found.classified.tolist() == [True, False, False, False] * 5
    summary = odds(model.states, found)
    assert (summary.draws, summary.unclassified, summary.coexistence) == (20, 15, 0.25)
    assert summary.no_stable_equilibrium == 0
    undefined = classify(make("x: x*(sqrt(a - 1) - x)", a=2), [[0.5], [2.0]] * 5)
    assert undefined.classified.tolist() == [False, True] * 5
    assert classify(model, np.empty((0, 2))).states.shape == (0, 1, 1)


def test_odds_are_the_closed_form_conditions_of_competition():
    model = load_model("lv-competition")
    values = cloud(model, 3000, 0.8)
    p = dict(zip(model.parameters, values.T, strict=True))
    first, second = p["a21"] > p["a11"], p["a12"] > p["a22"]  # each alone resists the other
    summary = odds(model.states, classify(model, values))
    assert {outcome.stable: outcome.probability for outcome in summary.outcomes} == {
        (("N1",),): (first & ~second).mean(),
        (("N2",),): (second & ~first).mean(),
        (("N1",), ("N2",)): (first & second).mean(),
        (("N1", "N2"),): (~first & ~second).mean(),
    }
    both, alone = summary.communities[:2]
    assert (summary.multistable, both.exists) == ((first & second).mean(), (first == second).mean())
    assert alone.densities["N1"].q95 == pytest.approx(np.quantile(1 / p["a11"], 0.95))
    assert alone.invasion_rates["N2"].q05 == pytest.approx(
        np.quantile(p["r2"] * (1 - p["a21"] / p["a11"]), 0.05)
    )
    assert alone.invasion_rates["N2"].positive == (~first).mean()


def test_an_undetermined_fate_counts_for_no_species():
    kind = np.array([Fate.EQUILIBRIUM, Fate.EQUILIBRIUM, Fate.FLUCTUATING, Fate.UNDETERMINED])
    present = np.array([[1, 0], [1, 0], [1, 1], [1, 1]], bool)
    summary = fate_odds(("x", "y"), Fates(kind, present, *[None] * 8))
    assert (summary.persists, summary.undetermined) == ({"x": 0.75, "y": 0.25}, 0.25)
    assert (summary.ends[0].persisting, summary.ends[0].probability) == (("x",), 0.5)

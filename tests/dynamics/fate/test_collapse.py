"""A logistic stock under a fixed harvest h has equilibria K/2 (1 ± sqrt(1 - 4h/(rK))), and none above h = rK/4."""

import numpy as np
import pytest

from popfit import attractors, bifurcate, outcome_map
from popfit.dynamics.fate.collapse import collapsible
from popfit.dynamics.fate.follow import fate
from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.outcomes.odds import fate_odds
from popfit.dynamics.outcomes.result import outcome_label
from popfit.dynamics.outcomes.tipping import tipping_points

LORENZ = "x: 10*(y - x); y: x*(r - z) - y; z: x*y - 8*z/3"
PARADOX = "x: x*(1 - x/4) - x*y/(1 + x); y: y*(x/(1 + x) - 0.5)"


@pytest.fixture(scope="module")
def stock(make):
    return make("N: r*N*(1 - N/K) - h", r=1, K=400, h=75)


def test_a_stock_collapses_from_below_its_lower_equilibrium(stock):
    found = fate(stock, [[1], [99.9], [100.1], [800]], stock.values())
    assert found.kind.tolist() == ["collapse", "collapse", "equilibrium", "equilibrium"]
    odds = fate_odds(stock.states, found)
    assert (odds.persists, odds.undetermined, odds.ends[0].outcome) == ({"N": 0.5}, 0, Fate.COLLAPSE)
    steady, collapse = attractors(stock, starts=120, box={"N": (0, 600)})
    assert steady.state == {"N": pytest.approx(300)} and collapse.basin_fraction == pytest.approx(1 / 6)
    assert (collapse.type, collapse.species) == ("collapse", ("N",))
    assert f"{collapse.type} {[collapse.type]}" == "collapse ['collapse']"


def test_the_map_divides_at_the_largest_sustainable_yield(stock):
    cells = outcome_map(stock, vary={"h": (0, 150), "r": (0.5, 1.5)}, resolution=50).to_frame()
    expected = np.where(cells.h > 100 * cells.r, "collapse", "N steady, or collapse")
    assert cells.outcome.tolist() == expected.tolist()


def test_the_lightest_harvest_allows_a_collapse(stock):
    chart = outcome_map(stock, vary={"h": (1e-9, 1), "r": (0.5, 1.5)}, resolution=6)
    assert list(map(outcome_label, chart.outcomes)) == ["N steady, or collapse"]


def test_a_start_beside_the_fold_does_not_pass_for_unbounded_growth(stock):
    found = fate(stock, [[1e-4], [28]], [1, 400, 100 - 1e-12])
    assert found.kind.tolist() == ["collapse", "collapse"]


def test_the_diagram_says_where_every_orbit_collapses(stock):
    notes = bifurcate(stock, vary={"h": (0, 200)}, resolution=10).notes
    assert "Some orbits collapse at 5 of the 10 values tried (h from 10 to 90)." in notes
    assert "Every orbit collapses at 5 of the 10 values tried (h from 110 to 190)." in notes


@pytest.mark.parametrize(
    ("harvest", "now", "beyond"),
    [(75, "N steady, or collapse", "collapse"), (125, "collapse", "N steady, or collapse")],
)
def test_the_fold_is_the_only_tipping_point(stock, harvest, now, beyond):
    found = tipping_points(stock, stock.values(None, {"h": harvest}))
    assert outcome_label(found.outcome) == now and {outcome_label(p.outcome) for p in found.points} == {
        beyond
    }
    expected = [("K", 4 * harvest), ("h", 100), ("r", harvest / 100)]
    assert sorted((p.parameter, p.value) for p in found.points) == [
        (name, pytest.approx(value, rel=1e-3)) for name, value in expected
    ]


@pytest.mark.parametrize(
    ("equations", "most", "removed"),
    [
        ("N: N*log(1/N) - h", np.exp(-1), "N"),  # undefined below zero
        ("N: N*(1 - N^1.5) - h", 0.6 * 0.4 ** (2 / 3), "N"),
        ("N: N*(1 - N) - N*P/4 - h; P: 4*P*(N - 0.1 - P)", 1.025**2 / 5, "N"),
        ("N: N*(1 - N/2) - N*P; P: P*(N - 1) - h", 0.125, "P"),
        ("x: x*(1 - x - y/2) - h; y: y*(1 - y - x/2)", 1 / 12, "x"),
        ("J: A - J; A: J - A/5 - A^2 - h", 0.16, "A"),
    ],
)
def test_everything_collapses_just_above_the_largest_yield(make, equations, most, removed):
    model = make(equations, h=most)
    below, above = (attractors(model, {"h": factor * most}, starts=30) for factor in (0.95, 1.05))
    assert {each.type for each in below} == {"equilibrium", "collapse"}
    assert [(each.type, each.species) for each in above] == [("collapse", (removed,))]


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ("N: N*(1 - N) - r*P; P: P*(N - 1)", "N"),
        ("N: N*(1 - N) - P*(1 - exp(-N)) - r; P: P*(0.5 - exp(-N))", "N"),
        ("N: N*(1 - N) - r*(1 + sin(t))", "N"),
        ("N: N*(1 - N) - r*sqrt(N)", ""),
        ("X: S*X/(r + S); S: -S*X/(r + S)", ""),
        ("v: v - v^3/3 - w + r; w: v - 0.7 - w", ""),
        (LORENZ, ""),
        (f"{LORENZ}; N: N*(z - N) - r", "N"),
    ],
)
def test_only_a_removal_from_a_population_is_a_collapse(make, equations, expected):
    model = make(equations, r=1)
    assert "".join(np.array(model.states)[collapsible(model, model.values()[None])[0]]) == expected


@pytest.mark.parametrize("equations", ["x: y; y: r*(1 - x^2)*y - x", f"{PARADOX}; z: x - r - z"])
def test_a_cycle_that_changes_sign_is_still_a_cycle(make, equations):
    model = make(equations, r=1)
    assert [each.type for each in attractors(model, starts=5)] == ["cycle"]
    found = tipping_points(model, model.values())
    assert outcome_label(found.outcome) == "undetermined"


def test_rest_at_negative_coordinates_is_no_collapse(make):
    found = fate(make(LORENZ, r=10), [1, 0, 100], [10.0])
    assert found.negative.any() and found.kind[0] == Fate.UNDETERMINED


def test_hosts_that_an_epidemic_uses_up_are_lost(make):
    """The share that escapes is about exp(-100 b)."""
    found = fate(make("S: -b*S*I; I: b*S*I - I; R: I", b=0.2), [99, 1, 0], [[0.2], [0.4]])
    assert found.persisting.tolist() == [[True, False, True], [False, False, True]]


@pytest.mark.parametrize("equations", ["N: r*N - h", "N: r*N^2 - h", "N: r*N - h; M: M*(1 - M) + N/100"])
def test_a_stock_above_its_threshold_escapes_the_harvest(make, equations):
    model = make(equations, r=1, h=3)
    found = outcome_map(model, vary={"h": (1, 6), "r": (0.5, 2)}, resolution=4).to_json()["outcomes"]
    assert [{each["type"] for each in outcome["attractors"]} for outcome in found] == [
        {"collapse", "unbounded"}
    ]
    assert not any("Every orbit" in note for note in bifurcate(model, vary={"h": (1, 6)}, resolution=8).notes)


def test_separate_ranges_of_certain_collapse_are_named_apart(make):
    model = make("N: N*(1 - N/400) - 100*(a - 3)^2", a=3)  # an equilibrium exists for a from 2 to 4
    notes = bifurcate(model, vary={"a": (0, 6)}, resolution=6).notes
    assert (
        "Every orbit collapses at 4 of the 6 values tried (a from 0.5 to 1.5 and from 4.5 to 5.5)." in notes
    )

import itertools
import json
import math

import numpy as np
import pytest

from popfit.dynamics.equilibria import faces, find
from popfit.dynamics.equilibria.find import equilibria
from popfit.errors import InputError
from popfit.model.model import load_model
from popfit.solve.formulas import rates


def states(found):
    return np.array([list(point.state.values()) for point in found])


def test_every_reference_row_matches_with_none_missing_or_extra(shared):
    rows = json.loads((shared / "reference" / "equilibria.json").read_text())
    assert len(rows) > 20
    for row in rows:
        found = equilibria(row["model"], preset=row["preset"])
        assert found.complete and len(found) == len(row["equilibria"])
        for expected in row["equilibria"]:
            (point,) = (p for p in found if np.allclose(list(p.state.values()), expected["state"], 1e-12, 0))
            if expected["eigenvalues"] is None:
                assert (point.eigenvalues, point.stability) == (None, "singular")
                continue
            wanted = np.sort_complex([complex(*pair) for pair in expected["eigenvalues"]])
            np.testing.assert_allclose(np.sort_complex(point.eigenvalues), wanted, rtol=1e-9)
            assert point.stability == ("stable" if wanted[-1].real < 0 else "unstable")


def test_return_time_period_and_invasion_have_their_closed_forms(make):
    empty, prey, both = equilibria(make("x: r*x*(1 - x/K) - x*y; y: x*y - m*y", r=2, K=10, m=1))
    assert [point.kind for point in (empty, prey, both)] == ["saddle", "saddle", "stable focus"]
    assert (empty.invasion_rates, prey.invasion_rates) == ({"x": 2, "y": -1}, {"y": 9})
    assert both.state == {"x": 1, "y": 1.8}
    assert both.return_time == pytest.approx(10)
    assert both.period == pytest.approx(2 * math.pi / math.sqrt(1.8 - 0.01))
    assert prey.return_time is None and prey.period is None


@pytest.mark.parametrize("seed", range(5))
def test_the_lotka_volterra_centre_is_a_centre_whatever_the_rounding(seed):
    centre = equilibria("lotka-volterra", 10 ** np.random.default_rng(seed).uniform(-6, 6, 4))[-1]
    assert (centre.stability, centre.kind, centre.eigenvalues[0].real) == ("non-hyperbolic", "centre", 0)


@pytest.mark.parametrize("size", [1e-9, 1, 1e12])
@pytest.mark.parametrize("speed", [1e-9, 1, 1e9])
def test_units_change_nothing_and_slight_damping_is_still_damping(make, size, speed):
    model = make("x: v*x*(1 - e*x/s - y); y: v*y*(x/s - 1)", v=1, s=1, e=1e-11)
    point = equilibria(model, {"v": speed, "s": size})[-1]
    assert point.kind == "stable focus"
    assert point.return_time == pytest.approx(2e11 / speed, rel=1e-3)


def test_points_exactly_on_a_bifurcation_are_listed_once_as_non_hyperbolic(make):
    harvested = make("x: x*(1 - x) - h", h=0.25)
    assert [(p.state["x"], p.stability) for p in equilibria(harvested)] == [(0.5, "non-hyperbolic")]
    assert [p.stability for p in equilibria(harvested, {"h": 0.25 - 1e-15})] == ["unstable", "stable"]
    assert not equilibria(harvested, {"h": 0.25 + 1e-15}).equilibria
    # 0.1*3 is not 0.3 in binary, but it is as typed.
    marginal = equilibria(make("x: x*(3 - x) - x*y; y: y*(a*x - m)", a=0.1, m=0.3))
    assert [p.stability for p in marginal] == ["unstable", "non-hyperbolic"]
    # A double zero eigenvalue, which rounding splits by the square root of the precision.
    (cusp,) = equilibria(
        make("x: (y - 0.7) + 0.3*(x - 1.1); y: (x - 1.1)^2 - 0.3*(y - 0.7) - a*(x - 1.1)", a=0.09)
    )
    assert cusp.stability == "non-hyperbolic"


def test_symmetric_and_multiple_roots_are_separated(make):
    found = equilibria(make("x: (x - 1)^2*(x - 3) + 0*a; y: (y - 1)*(y^2 - 2)", a=1))
    np.testing.assert_allclose(states(found), list(itertools.product([1, 3], [1, math.sqrt(2)])), rtol=1e-15)


def test_extreme_fitted_values_give_true_equilibria():
    model = load_model("van-veen-two-hosts")
    for seed in range(10):
        values = np.random.default_rng(seed).choice([1e-6, 1e-3, 0.731, 1e2], len(model.parameters))
        values *= np.random.default_rng(seed).uniform(1, 1.1, len(values))
        found = equilibria(model, values)
        assert found.complete and len(found) >= 3
        nudged = np.abs(rates(model, states(found) * (1 + 1e-6), values))
        assert (np.abs(rates(model, states(found), values)).max(axis=1) <= 1e-3 * nudged.max(axis=1)).all()


def test_a_chemostat_has_no_empty_state(make):
    washed_out, grown = equilibria(make("S: D*(10 - S) - 2*S*N/(1 + S); N: N*(2*S/(1 + S) - D)", D=0.5))
    assert washed_out.state == {"S": 10, "N": 0}
    assert washed_out.invasion_rates["N"] == pytest.approx(20 / 11 - 0.5)
    assert grown.state == pytest.approx({"S": 1 / 3, "N": 29 / 3})


def test_life_stages_invade_together(make):
    empty, full = equilibria(make("J: b*A*exp(-A/100) - 2*J; A: J - 0.5*A", b=5))
    rate = np.linalg.eigvals([[-2, 5], [1, -0.5]]).max()
    assert empty.invasion_rates == pytest.approx({"J": rate, "A": rate})
    assert full.state["A"] == pytest.approx(100 * math.log(5), rel=1e-12)


def test_a_long_chain_of_stages_is_not_too_many_faces(make):
    stages = ";".join(f"s{i}: s{i - 1} - s{i}" for i in range(1, 16))
    found = equilibria(make(f"s0: b*s15/(1 + s15) - s0; {stages}", b=3))
    assert found.complete and states(found).tolist() == [[0] * 16, [2] * 16]


@pytest.mark.parametrize("K", [1e-5, 1, 1e9])
def test_search_finds_the_equilibria_of_other_functions_and_says_so(make, K):
    found = equilibria(make("x: x*(1 - x/K) - y*(1 - exp(-3*x/K)); y: y*(0.7 - exp(-3*x/K))", K=1), {"K": K})
    x = -math.log(0.7) / 3
    np.testing.assert_allclose(states(found) / K, [[0, 0], [1, 0], [x, x * (1 - x) / 0.3]], rtol=1e-10)
    assert not found.complete and "search" in found.notes[0]


def test_whole_exponents_and_functions_of_parameters_stay_exact(make):
    model = make("x: x*(exp(-m) - x^h)", m=2, h=2)
    assert equilibria(model).complete and equilibria(model)[1].state["x"] == pytest.approx(math.exp(-1))
    searched = equilibria(model, {"h": 0.5})
    assert not searched.complete and searched[1].state["x"] == pytest.approx(math.exp(-4))
    assert searched[0].stability == "unstable"


@pytest.mark.parametrize(
    "equations",
    [
        "x: r*x*log(5/x)",
        "x: x*(1 - x) - sqrt(x)*y; y: y*(sqrt(x) - r)",
        "x: x*(1 - x) - x*y; y: r*y*(1 - y/x)",
        "x: x*(1 - x) - x/(1 + x/y); y: y*((x/y)/(1 + x/y) - r)",
    ],
)
def test_an_origin_without_a_derivative_is_singular_and_the_rest_is_not(make, equations):
    origin, *others = equilibria(make(equations, r=0.7))
    assert (origin.species, origin.kind, origin.eigenvalues) == ((), "singular", None)
    assert others and all(point.eigenvalues for point in others)


@pytest.mark.parametrize("crowding", ["a*x + 2*a*y", "a*x^2 + y^2", "exp(a*x) + y - 1"])
def test_a_line_of_equilibria_is_stated_and_not_listed(make, crowding):
    model = make(f"x: x*(1 - ({crowding})); y: 2*y*(1 - ({crowding}))", a=1e-3)
    found = equilibria(model)
    (line,) = found.continua
    assert (line.species, line.dimension, len(found), found.complete) == (("x", "y"), 1, 3, False)
    assert np.abs(rates(model, list(line.example.values()), model.values())).max() < 1e-9
    assert "line of equilibria" in str(found)


def test_a_line_outside_the_positive_orthant_does_not_count(make):
    found = equilibria(make("x: -x*(a + x + y); y: -y*(a + x + y)*(2 - y)", a=1))
    assert not found.continua and states(found).tolist() == [[0, 0], [0, 2]]


def test_a_forced_model_has_a_statement_unless_the_forcing_is_off(make):
    model = make("x: x*(1 + e*sin(t) - x)", e=0.3)
    found = equilibria(model)
    assert found.forced and not found.complete and not len(found) and "Time appears" in str(found)
    assert states(equilibria(model, {"e": 0})).tolist() == [[0], [1]]


def test_out_of_budget_falls_back_to_search_and_says_so(monkeypatch):
    exact = equilibria("van-veen")
    monkeypatch.setattr(faces, "FACE_BUDGET", 150)
    monkeypatch.setattr(find, "_equilibria", find._equilibria.__wrapped__)
    searched = equilibria("van-veen")
    assert not searched.complete and "would take too long" in searched.notes[0]
    np.testing.assert_allclose(states(searched), states(exact), rtol=1e-10)


@pytest.mark.parametrize("n", [3, 7, pytest.param(10, marks=pytest.mark.slow)])
def test_every_face_of_a_competitive_community(competitors, n):
    model, a = competitors(n, 0.9)
    feasible = {()}
    for face in (face for k in range(1, n + 1) for face in itertools.combinations(range(n), k)):
        if (np.linalg.solve(a[np.ix_(face, face)], np.ones(len(face))) > 1e-12).all():
            feasible.add(tuple(f"x{i}" for i in face))
    found = equilibria(model)
    assert found.complete and sorted(point.species for point in found) == sorted(feasible)


@pytest.mark.slow
def test_twenty_species_give_the_stable_community_and_a_warning(competitors):
    model, a = competitors(20, 0.5)
    found = equilibria(model)
    assert not found.complete and "combinations of species" in found.notes[0]
    x = np.array(list(found.stable[0].state.values()))
    assert 1 < (x > 0).sum() < 19 and ((1 - a @ x) < 1e-12).all()
    np.testing.assert_allclose((a @ x)[x > 0], 1)


def test_bad_input_gets_one_clear_message():
    with pytest.raises(InputError, match="Did you mean 'mu'"):
        equilibria("van-veen", {"muu": 1})
    with pytest.raises(InputError, match="2 numbers"):
        equilibria("logistic", [1, 2, 3])
    with pytest.raises(InputError, match="K = 0"):
        equilibria("logistic", {"K": 0})
    with pytest.raises(InputError, match="not a finite number"):
        equilibria("logistic", {"K": math.nan})
    with pytest.raises(InputError, match="K = 'many' is not a finite number"):
        equilibria("logistic", {"K": "many"})


def test_rates_that_are_undefined_at_these_values_are_refused(make):
    with pytest.raises(InputError, match="undefined"):
        equilibria(make("x: x*(1 - x/(a - b))", a=2, b=2))
    with pytest.raises(InputError, match="undefined"):
        equilibria(make("x: x*(sqrt(a - b) - x)", a=1, b=2))


def test_results_are_strict_json_and_a_table():
    found = equilibria("kuang-wang")
    record = json.loads(json.dumps(found.to_json(), allow_nan=False))
    assert record["complete"] is True and record["equilibria"][0]["eigenvalues"] is None
    assert np.shape(record["equilibria"][-1]["eigenvalues"]) == (3, 2)
    assert found.to_frame()["can invade"].tolist() == ["", "P", "N1", "N2", ""]

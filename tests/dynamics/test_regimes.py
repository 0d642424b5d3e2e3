import json

import numpy as np
import pytest

from popfit.dynamics.equilibria.find import equilibria
from popfit.dynamics.regimes import all_regimes, regimes, regimes_hold
from popfit.errors import InputError
from popfit.model.library import library_names
from popfit.model.model import Model, load_model

HARVEST = """
[equations]
N = "N*(surplus - r*N/K)"
[define]
surplus = "r - h"
[parameters]
r = 1
h = 0.5
K = 100
[regime_terms]
stock = "K*surplus/r"
safe = "h < r"
"""


def harvest(condition, claim=""):
    regime = f'name = "mine"\ncondition = "{condition}"\nconclusion = "It lasts."\nclaim = {{ {claim} }}'
    return Model.from_text(f"{HARVEST}[[regimes]]\n{regime}", "harvest")


def at(model, preset=None, **changes):
    values = model.values(preset, changes)
    return regimes(model, values, equilibria(model, values))


def names(found):
    return [case.name for case in found.holding]


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("", [True, True, True]),
        ("h < r", [True, False, False]),
        ("h <= r", [True, True, False]),
        ("h ≥ r", [False, True, True]),
        ("0.2 < h < 2*r <= 2", [True, True, False]),
        ("h > 2 or safe and K > 100", [False, False, True]),
        ("stock > 40 and (h + r)*2 > max(1, 2)", [True, False, False]),
        ("sqrt(surplus) >= 0", [True, True, False]),
        ("sqrt(surplus) < 9", [True, True, False]),
        ("h*0.1*3 > r*0.3", [False, False, True]),
    ],
)
def test_conditions(condition, expected):
    points = [[1, 0.5, 100], [1, 1, 100], [1, 3, 100]]
    assert regimes_hold(harvest(condition), points)[:, 0].tolist() == expected


def test_rounding_does_not_decide_a_border():
    point = [[0.3, 0.1 + 0.2, 100]]
    assert not regimes_hold(harvest("h > r"), point).any() and regimes_hold(harvest("h <= r"), point).all()


@pytest.mark.parametrize(
    ("condition", "claim", "message"),
    [
        ("h = r", "", "Compare with"),
        ("h < r && r < 2", "", "Compare with"),
        ("h", "", "does not compare"),
        ("h < r and", "", "does not compare"),
        ("h < < r", "", "does not compare"),
        ("(h < r or r < 1) and K > 1", "", "regime_terms"),
        ("N > 1", "", "unknown name 'N'"),
        ("stok > 1", "", "Did you mean 'stock'"),
        ("2h < r", "", r"Write 2\*h"),
        ("safe", 'lost = ["n"]', "unknown state 'n'"),
        ("safe", 'stabel = ["N"]', "Did you mean 'stable'"),
    ],
)
def test_a_mistake_in_a_regime_is_found_when_the_file_is_read(condition, claim, message):
    with pytest.raises(InputError, match=message):
        harvest(condition, claim)


@pytest.mark.parametrize(
    ("true", "false", "contradiction"),
    [
        ('stable = ["N"]', 'stable = [""]', "there is no stable equilibrium with no species"),
        ('unstable = [""]', 'unstable = ["N"]', "there is no unstable equilibrium with N"),
        ('no_stable = [""]', 'no_stable = ["N"]', "there is a stable equilibrium with N"),
        ("count = { N = 1 }", "count = { N = 2 }", "the number of equilibria with N is 1, not 2"),
        ('attracts = "N"', 'attracts = ""', "there is no stable equilibrium with no species"),
        ('persist = ["N"]', 'lost = ["N"]', "there is a stable equilibrium with N"),
        ('within = { N = [0, "stock"] }', "within = { N = [0, 49] }", "there is a stable equilibrium with N"),
    ],
)
def test_claims_are_checked_against_the_equilibria(true, false, contradiction):
    assert at(harvest("safe", true)).holding[0].contradiction is None
    wrong = at(harvest("safe", false))
    assert wrong.holding[0].contradiction == contradiction
    assert "It lasts" not in wrong.lines()[0] and contradiction in wrong.lines()[0]


def test_an_edited_copy_does_not_keep_a_conclusion_that_no_longer_holds():
    source = load_model("lv-competition").source
    edited = Model.from_text(source.replace('a22*N2)"', 'a22*N2) - 0.7*N2"'))
    assert "no stable equilibrium with N1 + N2" in at(edited).holding[0].contradiction


@pytest.mark.parametrize("name", [name for name in library_names() if all_regimes(load_model(name))])
def test_every_preset_is_in_a_regime_that_its_equilibria_bear_out(name):
    model = load_model(name)
    for preset in (None, *model.presets):
        found = at(model, preset)
        assert found.holding and not any(case.contradiction for case in found.holding), preset
        json.dumps(found.to_json(), allow_nan=False)


def test_the_papers_examples_fall_where_the_papers_say():
    assert names(at(load_model("omnivory-scaled"), "stable")) == ["Case III(a)", "Stable coexistence"]
    assert names(at(load_model("igp-competition-scaled"), "cycle")) == ["Case II(d)", "Unstable coexistence"]
    assert {"E2 stable", "E3 stable"} <= set(names(at(load_model("igp-allee-scaled"), "fig13")))
    ratio_dependent = load_model("kuang-wang")
    assert "E13 oscillates" in names(at(ratio_dependent, "hopf", r1=0.8270196))
    assert "E13 stable" in names(at(ratio_dependent, "hopf", r1=0.8270198))


@pytest.mark.parametrize("name", [name for name in library_names() if load_model(name).scaling])
def test_inherited_regimes_hold_of_the_models_own_equilibria(name):
    model, generator, seen = load_model(name), np.random.default_rng(5), set()
    for values in model.values() * np.exp(generator.normal(0, 0.7, (15, len(model.parameters)))):
        found = regimes(model, values, equilibria(model, values))
        assert [case.contradiction for case in found.holding if case.contradiction] == []
        assert [case.holds for case in found.cases] == regimes_hold(model, [values])[0].tolist()
        seen.update(names(found))
    assert len(seen) >= 4


def test_inherited_bounds_are_in_the_models_own_units():
    found = at(load_model("igp-competition"), d1=10, d2=10)
    bounds = next(case.bounds for case in found.holding if case.name == "Permanence")
    assert bounds["R"][1] == pytest.approx(100)  # K
    assert bounds["N"][1] == pytest.approx((0.6 * 0.1 * 100 - 0.1) / 10)  # (b1*a1*K - m1)/d1
    assert found.scaled["delta1"] == pytest.approx(100)


def test_no_regime_is_named_outside_its_assumptions():
    competition = load_model("lv-competition")
    assert "positive" in at(competition, a12=0).lines()[0]
    assert "border" in at(competition, a21=0.01).lines()[0]
    assert names(at(load_model("igp-allee"), K0=200)) == []
    assert at(load_model("logistic")).lines() == []
    assert regimes_hold(load_model("logistic"), [[1, 2]]).shape == (1, 0)


@pytest.mark.parametrize("change", [{"b2": 1e-25}, {"b1": 1e-25}, {"c": 1e-12}, {"b2": 1e-25, "s": 0.0004}])
def test_a_parameter_that_a_fit_sends_towards_zero_does_not_upset_the_case(change):
    model = load_model("kuang-wang")
    for preset in (None, "coexistence"):
        found, points = at(model, preset, **change), equilibria(model, change, preset=preset)
        assert ("Stable coexistence" in names(found)) == any(len(p.species) == 3 for p in points.stable)

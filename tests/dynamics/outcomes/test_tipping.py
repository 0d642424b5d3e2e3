"""Tipping points against closed forms."""

import pytest

from popfit.dynamics.attractors.search import attractors
from popfit.dynamics.outcomes.result import outcome_label
from popfit.dynamics.outcomes.tipping import tipping_points
from popfit.model.model import Model, load_model


def test_tipping_points_of_a_predator_and_its_prey(predation):
    found = tipping_points(predation, predation.values())
    expected = [
        ("m", 2 / 3, "x steady"),
        ("m", 1 / 3, "x + y fluctuating"),
        ("K", 3, "x + y fluctuating"),
        ("K", 1, "x steady"),
    ]
    assert found.points[0].change == pytest.approx(1 / 3, rel=2e-3) and found.varied == ("r", "K", "m")
    assert sorted((p.parameter, outcome_label(p.outcome), p.value) for p in found.points) == [
        (name, label, pytest.approx(value, rel=1e-3))
        for name, label, value in sorted((n, o, v) for n, v, o in expected)
    ]


def test_tipping_from_a_cycle_and_within_bounds(predation):
    bounded = Model.from_text(
        predation.source.replace("m = 0.5", "m = { value = 0.5, bounds = [0.1, 0.55] }")
    )
    (point,) = tipping_points(bounded, bounded.values(None, {"K": 4})).points  # m would tip at 0.6
    assert (point.parameter, point.value) == ("K", pytest.approx(3, rel=1e-3))
    assert outcome_label(point.outcome) == "x + y steady"


@pytest.mark.slow
def test_a_cycle_lost_in_a_heteroclinic_loop_is_found_by_simulation():
    model = load_model("igp-allee-scaled")
    point = next(
        p for p in tipping_points(model, model.values("fig12")).points if p.parameter == "d1" and p.change < 0
    )
    assert (outcome_label(point.outcome), point.exact) == ("all extinct", False)
    either_side = [
        attractors(model, {"d1": point.value * f}, preset="fig12", starts=20) for f in (0.997, 1.003)
    ]
    assert [len(each) for each in either_side] == [1, 2]


def test_no_tipping_points_are_claimed_for_a_line_of_equilibria():
    model = Model.from_text('[equations]\nS = "-b*S*I"\nI = "b*S*I - I"\n[parameters]\nb = 2')
    found = tipping_points(model, model.values())
    assert not found.points and "whole lines" in found.note


def test_a_parameter_that_may_change_sign_is_taken_through_zero():
    text = '[equations]\nN = "N*(r + 0.02 - N)"\n[parameters]\nr = { value = 0.01, bounds = [-1, 1] }'
    model = Model.from_text(text)
    (point,) = tipping_points(model, model.values()).points
    assert (point.value, outcome_label(point.outcome)) == (pytest.approx(-0.02, rel=0.01), "all extinct")

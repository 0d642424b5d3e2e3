import json

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

from popfit.errors import InputError
from popfit.model.library import library_names
from popfit.model.model import Model, load_model

SCALED = [name for name in library_names() if load_model(name).scaling]


@pytest.mark.parametrize("name", library_names())
def test_a_library_model_is_fully_described(name):
    model = load_model(name)
    assert model.name == name and model.description and model.reference
    assert all(model.state_notes[state].meaning for state in model.states)
    assert all(parameter.meaning for parameter in model.parameters.values())
    assert set().union(*(rate.free_symbols for rate in model.equations)) >= set(model.parameter_symbols)
    for preset in model.presets:
        for parameter, value in zip(model.parameters.values(), model.values(preset), strict=True):
            assert parameter.lower <= value <= parameter.upper


def rates(model, values):
    function = sympy.lambdify([model.state_symbols, model.parameter_symbols], list(model.equations))
    return lambda time, states: function(states, values)


def test_equations_and_presets_give_the_reference_equilibria(shared):
    for row in json.loads((shared / "reference" / "equilibria.json").read_text()):
        model = load_model(row["model"])
        values = model.values(row["preset"])
        assert dict(zip(model.parameters, values, strict=True)) == row["parameters"]
        field = rates(model, values)
        for state in (np.array(point["state"]) for point in row["equilibria"] if any(point["state"])):
            assert np.all(np.abs(field(0, state)) <= 1e-8 * state), (row["model"], row["preset"])


def test_every_dimensional_model_declares_its_scaled_form():
    pairs = {(name.removesuffix("-scaled"), name) for name in library_names() if name.endswith("-scaled")}
    assert {(name, load_model(name).scaling.model.name) for name in SCALED} >= pairs - {("igp", "igp-scaled")}


@pytest.mark.parametrize("name", SCALED)
def test_trajectories_agree_with_those_of_the_scaled_model(name):
    model, generator = load_model(name), np.random.default_rng(4)
    scaling = model.scaling
    values = model.values() * generator.uniform(0.8, 1.25, len(model.parameters))

    def at_values(formula):
        return float(formula.subs(dict(zip(model.parameter_symbols, values, strict=True))))

    assert tuple(state for state, _ in scaling.states.values()) == model.states
    factors = np.array([at_values(factor) for _, factor in scaling.states.values()])
    start, times = np.array([0.8, 0.1, 0.05, 0.1])[: len(factors)], np.linspace(0, 20, 21)
    small, large = (
        solve_ivp(field, at[[0, -1]], initial, "DOP853", at, rtol=1e-11, atol=0).y.T
        for field, at, initial in (
            (rates(scaling.model, [at_values(each) for each in scaling.parameters.values()]), times, start),
            (rates(model, values), times / at_values(scaling.time), start / factors),
        )
    )
    assert np.ptp(small, axis=0).min() > 0.01
    np.testing.assert_allclose(large * factors, small, rtol=1e-7)


@pytest.mark.parametrize("name", ["omnivory", "igp-competition"])
def test_presets_scale_to_their_namesakes(name):
    model = load_model(name)
    for preset in model.scaling.model.presets:
        point = dict(zip(model.parameter_symbols, model.values(preset), strict=True))
        scaled = [float(formula.subs(point)) for formula in model.scaling.parameters.values()]
        np.testing.assert_allclose(scaled, model.scaling.model.values(preset))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("- a3*P", "- a3*P/(1 + N)", "equation for N does not become that for y.*delete the"),
        ('"d2/a2"', '"d2/a1"', "equation for P"),
        ('time = "r*t"', 'time = "t"', "equation for R"),
        ('"a2*P/r"', '"a2*P/R"', "only multiplies"),  # as the paper prints it
        ('"a2*P/r"', '"a2*N/r"', "Use each once"),
        ('c = "a3/a2"', "", "no formula for c"),
        ('c = "a3/a2"', 'C = "a3/a2"', "Did you mean 'c'"),
        ('model = "igp-competition-scaled"', 'model = "other.toml"', "unknown library model"),
    ],
)
def test_a_change_of_units_that_does_not_hold_is_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        Model.from_text(load_model("igp-competition").source.replace(old, new))

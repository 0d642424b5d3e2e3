"""Treatments, replicates, initial values, events and observables, against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest

from popfit.data.reader import read_data
from popfit.errors import InputError
from popfit.likelihood.likelihood import Likelihood
from popfit.model.model import Model

MODEL = Model.from_text(
    """
    [equations]
    A = "a*A"
    B = "-b*B"
    [observe]
    total = "q*(A + B)"
    [parameters]
    a = 0.3
    b = 0.2
    q = 0.5
    """
)
FRAME = pd.DataFrame(
    [(heat, cage, t, 5 + t, 9 - t) for heat in ("cold", "warm") for cage in "xy" for t in (3, 0, 1, 2, 2)],
    columns=["heat", "cage", "t", "first", "second"],
)


def build(columns=None, frame=FRAME, **settings):
    columns = columns or {"A": "first", "B": "second"}
    data = read_data(frame, time="t", columns=columns, replicate="cage", treatment="heat")
    return Likelihood(MODEL, data, **settings)


def test_replicates_with_the_same_start_share_a_solve():
    likelihood = build()
    assert likelihood.names == ("a", "b", "q", "A_0", "B_0", "sigma")
    assert [culture.label for culture in likelihood.cultures] == ["cold", "warm"]


def test_parameters_by_treatment_and_initial_values_by_replicate():
    likelihood = build(
        initial={"A": "fit-each", "B": "4/b"}, parameters={"a": {"by": "treatment"}}, fit=["a", "b"]
    )
    starts = [f"A_0[{heat}, {cage}]" for heat in ("cold", "warm") for cage in "xy"]
    assert likelihood.names == ("a[cold]", "a[warm]", "b", *starts, "sigma")
    data = likelihood.data
    first = (1 + data.replicate) * np.exp((0.1 + 0.3 * data.treatment) * data.time)
    expected = np.where(data.quantity == 0, first, 8 * np.exp(-0.5 * data.time))
    assert likelihood.predict([0.1, 0.4, 0.5, 1, 2, 3, 4, 1]) == pytest.approx(expected)


def test_a_treatment_has_its_own_start_events_and_values():
    warm = {
        "initial": {"B": 0},
        "events": [{"time": 2, "set": {"A": 7}, "add": {"B": "10*q"}}],
        "parameters": {"b": {"value": 1, "fixed": True}},
    }
    events = [{"time": 1, "multiply": {"A": 0.5}}]
    likelihood = build(initial={"A": 2, "B": 3}, events=events, treatments={"warm": warm})
    cold, warm = likelihood.curves({}, [1, 2, 3])
    assert cold[:, 0] == pytest.approx([2, 1, 1] * np.exp([0.3, 0.6, 0.9]))
    assert warm[:, 0] == pytest.approx([2, 2, 7] * np.exp([0.3, 0.6, 0.3]))
    assert warm[:, 1] == pytest.approx([0, 0, 5 / np.e])


def test_species_grown_alone_are_separate_cultures():
    likelihood = build(initial={"A": 2, "B": 3}, treatments={"cold": {"alone": True}})
    starts = {c.label: likelihood.initial_values({}, c).tolist() for c in likelihood.cultures}
    assert starts == {"cold, A alone": [2, 0], "cold, B alone": [0, 3], "warm": [2, 3]}


def test_species_that_is_always_zero_in_a_treatment_starts_absent_and_this_is_said():
    likelihood = build(frame=FRAME.assign(second=FRAME.second * (FRAME.heat == "warm")))
    assert likelihood.initial_values({}, likelihood.cultures[0])[1] == 0
    assert likelihood.design.notes == ["Every count of B in 'cold' is 0, so it starts absent there."]


def test_jacobian_covers_observables_initial_formulas_and_events():
    likelihood = build(
        {"total": "first", "B": "second"},
        initial={"A": "fit-each", "B": "q/b"},
        events=[{"time": 1, "multiply": {"A": "q^2"}, "add": {"B": "3*a"}}],
        parameters={"a": {"by": "treatment"}},
    )
    objective, k = likelihood.objective, len(likelihood.names)
    x = np.random.default_rng(1).uniform(0.3, 0.9, k)
    differences = (objective.solve(x + 1e-5 * np.eye(k)) - objective.solve(x - 1e-5 * np.eye(k))) / 2e-5
    exact = objective.sensitivities(x[None], np.ones((1, k - 1)))
    assert exact[0] == pytest.approx(differences[:-1].T, abs=1e-5)
    assert np.abs(exact[0]).max(axis=0).min() > 0.01


def test_a_failed_solve_spoils_only_its_own_row():
    likelihood = pickle.loads(pickle.dumps(build()))
    scores = likelihood([[0.3, 0.2, 1, 5, 9, 1], [900, 0.2, 1, 5, 9, 1]])
    assert scores[0] == likelihood([0.3, 0.2, 1, 5, 9, 1]) and scores[1] == -np.inf


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise": "poison"}, "Did you mean 'poisson'"),
        ({"initial": {"C": 1}}, "unknown state 'C'"),
        ({"initial": {"A": -1}}, "cannot be negative"),
        ({"initial": {"A": [1]}}, "should be a number"),
        ({"parameters": {"sigmaa": 1}}, "Did you mean 'sigma'"),
        ({"parameters": {"a": {"bound": [1, 2]}}}, "Did you mean 'bounds'"),
        ({"parameters": {"a": {"value": 5, "bounds": [1, 2]}}}, "outside its bounds"),
        ({"parameters": {"a": {"bounds": [2, 1]}}}, "smaller first"),
        ({"parameters": {"sigma": {"by": "treatment"}}}, "Noise is shared"),
        ({"treatments": {"wamr": {}}}, "Did you mean 'warm'"),
        ({"events": [{"time": -1, "add": {"A": 1}}]}, "before the start"),
        ({"events": [{"time": 1}]}, "needs add"),
        ({"fit": ["aa"]}, "Did you mean 'a'"),
        ({"noise": "poisson", "autocorrelation": True}, "not available"),
    ],
)
def test_bad_settings_get_one_clear_message(settings, message):
    with pytest.raises(InputError, match=message):
        build(**settings)


def test_a_repeated_event_follows_each_count_despite_rounding():
    frame = FRAME.assign(t=FRAME.t * 0.3 + 0.3)
    likelihood = build(
        frame=frame, initial={"A": 8, "B": 1}, events=[{"time": 0.3, "every": 0.1, "multiply": {"A": 0.5}}]
    )
    data = likelihood.data
    expected = 8 * np.exp(0.3 * (data.time - 0.3)) * 0.5 ** np.round((data.time - 0.3) / 0.1)
    assert likelihood.predict({})[data.quantity == 0] == pytest.approx(expected[data.quantity == 0])


@pytest.mark.parametrize(
    ("first", "typed", "meant", "counted"),
    [
        (0.33, 0.33, 1 / 3, np.arange(13) / 3),  # every eight hours
        (0.29, 0.29, 2 / 7, np.arange(0, 40, 3) / 7),  # every second day, in weeks, counted every third
        (0.0, 0.14, 1 / 7, np.arange(5.0)),
        (0.08, 0.08, 1 / 12, np.arange(30) / 12),
        (1.4, 1.4, 10 / 7, np.arange(9) * 10 / 7),
        (0.3, 0.33, 1 / 3, np.arange(13) / 3),
        (0.0192, 0.0192, 7 / 365.25, np.arange(30) * 7 / 365.25),
        (1.3, 1.3, 1.3, np.arange(30.0)),  # these four are exact
        (0.14, 0.14, 0.14, np.arange(13) * 0.14),
        (0.25, 0.25, 0.25, np.arange(13) * 0.37),
        (0.15, 0.15, 0.15, np.arange(13) / 7),
    ],
)
def test_a_rounded_interval_does_not_drift_from_the_counts(first, typed, meant, counted):
    data = read_data(pd.DataFrame({"t": counted, "A": 1 + counted}), time="t", columns={"A": "A"})
    events = [{"time": first, "every": typed, "multiply": {"A": 0.9}}]
    likelihood = Likelihood(MODEL, data, initial={"A": 8, "B": 0}, events=events)
    before = np.ceil((counted - meant * (first > 0)) / meant - 1e-6).clip(0)
    assert likelihood.predict({}) == pytest.approx(8 * np.exp(0.3 * counted) * 0.9**before)
    assert any("keeps in step" in note for note in likelihood.design.notes) == (typed != meant)


@pytest.mark.parametrize("every", [0.333333, 0.33])
def test_counts_whose_times_are_rounded_stay_before_their_events(every):
    visits = np.arange(13)
    data = read_data(
        pd.DataFrame({"t": np.round(visits / 3, 2), "A": 1 + visits}), time="t", columns={"A": "A"}
    )
    events = [{"time": every, "every": every, "multiply": {"A": 0.5}}]
    likelihood = Likelihood(MODEL, data, initial={"A": 8, "B": 0}, events=events)
    assert likelihood.predict({}) == pytest.approx(8 * np.exp(0.3 * data.time) * 0.5 ** (visits - 1).clip(0))


@pytest.mark.parametrize("until", [3.3, 3.33, 3.34])
def test_a_rounded_interval_keeps_its_last_event(until):
    data = read_data(
        pd.DataFrame({"t": np.arange(15) / 3, "A": np.arange(15.0)}), time="t", columns={"A": "A"}
    )
    events = [{"time": 0.33, "every": 0.33, "until": until, "multiply": {"A": 0.5}}]
    assert len(Likelihood(MODEL, data, events=events).cultures[0].events) == 10


def test_zeros_for_the_other_species_of_a_monoculture_are_no_culture():
    alone, in_x = FRAME.heat == "warm", FRAME.cage == "x"
    frame = FRAME.assign(first=FRAME["first"] * ~(alone & in_x), second=FRAME.second * ~(alone & ~in_x))
    likelihood = build(frame=frame, treatments={"warm": {"alone": True}})
    assert (likelihood.objective.certain == (likelihood.data.value == 0)).all()
    assert ((likelihood.predict({}) == 0) == (likelihood.data.value == 0)).all()


def test_a_replicate_that_never_had_a_species_gets_no_start_for_it():
    frame = FRAME.assign(second=FRAME.second * ((FRAME.cage == "x") | (FRAME.heat == "cold")))
    likelihood = build(frame=frame, initial={"B": "fit-each"})
    assert sum(name.startswith("B_0") for name in likelihood.names) == 3
    assert likelihood.objective.certain.sum() == 5


def test_named_values_are_never_read_by_position():
    likelihood = build(initial={"A": 5, "B": 9}, fit=["a", "b"])
    expected, named = likelihood([0.1, 0.4, 2]), {"sigma": 2, "b": 0.4, "a": 0.1}
    assert likelihood(named) == likelihood(pd.Series(named)) == expected
    assert likelihood(pd.DataFrame([named, named])).tolist() == [expected, expected]
    assert likelihood(likelihood.lmfit_parameters()) == likelihood([0.3, 0.2, 1])
    with pytest.raises(InputError, match="unknown free parameter 'q'"):
        likelihood({"q": 7})


def test_choices_that_may_be_slips_are_noted():
    unequal = FRAME.assign(first=FRAME["first"] * np.where(FRAME.cage == "x", 1, 4))
    assert '"fit-each"' in build(frame=unequal).design.notes[0]
    assert "after the last count (3)" in build(events=[{"time": 14, "add": {"A": 1}}]).design.notes[0]
    forced = Model.from_text('[equations]\nA = "exp(-a*t)*A"\n[parameters]\na = 1')
    data = read_data(FRAME.assign(t=FRAME.t + 1990), time="t", columns={"A": "first"})
    assert "(t - 1990)" in Likelihood(forced, data).design.notes[0]
    assert build(parameters={"b": {"by": "treatment"}}).design.notes == []


def weekly(days, **settings):
    model = Model.from_text(
        'time_unit = "week"\n[equations]\nN = "r*N - k*N"\n[parameters]\n'
        'r = { value = 0.7, unit = "1/week" }\nk = { value = 0.1, unit = "1/week" }'
    )
    frame = pd.DataFrame({"Day": days, "N": 1.0})
    data = read_data(frame, time="Day", columns={"N": "N"}, time_unit=settings.pop("time_unit", None))
    return Likelihood(model, data, initial={"N": 1}, **settings)


def test_rates_fitted_in_another_unit_than_the_models_are_labelled_and_known_ones_refused():
    daily = weekly([0, 1, 2])
    assert daily.parameters["r"].unit == "1/day" and 'time_unit = "week"' in daily.design.notes[0]
    assert weekly([0, 1, 2], time_unit="week", fit=[]).design.notes == []
    assert weekly([0, 1, 2], parameters={"k": {"value": 0.02, "fixed": True}}).names == ("r", "sigma")
    with pytest.raises(InputError, match="k keeps the value"):
        weekly([0, 1, 2], fit=["r"])


@pytest.mark.parametrize(
    ("event", "halvings"),
    [
        ({"time": 1.142857}, [0, 0, 1, 1]),
        ({"time": 1.14}, [0, 0, 1, 1]),
        ({"time": 1.1}, [0, 1, 1, 1]),
        ({"time": 1.999}, [0, 0, 1, 1]),  # before the count on purpose
        ({"time": 1.1428, "every": 0.857}, [0, 0, 1, 2]),
    ],
)
def test_an_event_typed_to_a_few_decimals_still_follows_its_count(event, halvings):
    likelihood = weekly([0, 8, 14, 15], time_unit="week", events=[event | {"multiply": {"N": 0.5}}])
    assert likelihood.predict({"r": 0.1}) == pytest.approx(0.5 ** np.array(halvings))


def test_treatments_that_nothing_tells_apart_are_named():
    assert "'cold', 'warm' share every parameter" in build().design.notes[0]
    assert build(parameters={"a": {"by": "treatment"}}).design.notes == []


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"parameters": {"a": {"fixed": 1}}}, "value = 1, fixed = true"),
        ({"parameters": {"a": {"value": -1, "fixed": True}}}, "a = -1 is negative"),
        ({"parameters": {"sigma": {"value": 0, "fixed": True}}}, "must be above 0"),
        ({"events": [{"time": 1, "multiply": {"A": -0.1}}]}, "would make A negative"),
    ],
)
def test_impossible_values_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        build(**settings)

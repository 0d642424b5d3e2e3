"""Special points against published values, closed forms and a fine scan of the equilibria."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from popfit.dynamics.bifurcation.branches import trace
from popfit.dynamics.bifurcation.diagram import bifurcate
from popfit.dynamics.map.census import census
from popfit.dynamics.sweep import centres, sweeps
from popfit.errors import InputError
from popfit.model.library import library_names
from popfit.model.model import Model, load_model


def typed(equations, **parameters):
    lines = [f'{state} = "{rate}"' for state, rate in equations.items()]
    values = [f"{name} = {{ value = {value}, bounds = [-inf, inf] }}" for name, value in parameters.items()]
    return Model.from_text("\n".join(["[equations]", *lines, "[parameters]", *values]))


def traced(model, name, span, preset=None, **changes):
    model = load_model(model)
    values = model.values(preset, changes)
    return trace(model, values, *sweeps(model, values, {name: span}, 1))


def points(*arguments, **keywords):
    return traced(*arguments, **keywords)[1]


@pytest.mark.parametrize(
    ("model", "preset", "changes", "name", "span", "value", "frequency", "criticality"),
    [
        ("kuang-wang", "hopf", {}, "r1", (0.7, 1), 0.8270197, 0.187894, "supercritical"),
        ("omnivory-scaled", "cycle", {}, "delta", (0.25, 1), 0.5192811, 0.466362, "supercritical"),
        ("igp-competition-scaled", "cycle", {}, "delta1", (0, 0.6), 0.2326503, 0.826943, "supercritical"),
        ("igp-competition-scaled", "cycle", {}, "delta2", (0, 0.6), 0.1603051, 0.848536, "supercritical"),
        ("igp-allee-scaled", "fig1", {"gamma2": 8}, "gamma1", (1, 12), 7.2864296, 1.135053, "supercritical"),
        ("igp-allee-scaled", "fig18", {}, "gamma1", (0.01, 100), 1.0938542, 0.469338, "subcritical"),
    ],
)
def test_the_papers_hopf_points(model, preset, changes, name, span, value, frequency, criticality):
    (hopf,) = [point for point in points(model, name, span, preset, **changes) if point.type == "hopf"]
    assert hopf.value == pytest.approx(value, abs=6e-8)
    assert hopf.frequency == pytest.approx(frequency, abs=6e-7)
    assert (hopf.criticality, hopf.changes_stability) == (criticality, True)


@pytest.mark.parametrize(
    ("a1", "a2", "d1", "d2"), [(4, 1.35, 0.7, 0.95), (2, 1, 0.6, 0.85), (3, 1.2, 0.65, 0.9)]
)
def test_bai_et_al_closed_forms_in_theta(a1, a2, d1, d2):
    """Their equation 5.3 and Lemma 5.2, with alpha = beta = 1, and the planar points of their section 3."""
    fold = 1 + 1 / a1 - 1 / a2 - 2 * np.sqrt((1 - d1) / a1 - (1 - d2) / a2)
    assert d1 < (1 + fold + 1 / a2 - 1 / a1) / 2 < d2  # so the fold has every species
    expected = [
        ("transcritical", d1 - (d2 - d1) / (a2 * (1 - d1))),
        ("transcritical", d2 - (d2 - d1) / (a1 * (1 - d2))),
        ("transcritical", d1),
        ("transcritical", d2),
        ("hopf", 2 * d1 - 1),
        ("hopf", 2 * d2 - 1),
        ("fold", fold),
    ]
    expected = sorted((each for each in expected if 0 < each[1] < 1), key=lambda each: each[1])
    found = points("igp-allee-scaled", "theta", (0, 1), "fig14", a1=a1, a2=a2, d1=d1, d2=d2)
    found = [point for point in found if point.type != "hopf" or len(point.species) == 2]
    assert [point.type for point in found] == [kind for kind, _ in expected]
    assert [point.value for point in found] == pytest.approx([value for _, value in expected], abs=1e-9)


@pytest.mark.parametrize("cubic", [-0.3, 0.7])
def test_first_lyapunov_coefficient_of_a_system_with_quadratic_terms(cubic):
    """For u' = −ωv + f, v' = ωu + g, the planar formula gives 16a; with |q| = 1, l1 is 2a/ω."""
    u, v, omega = "(x - 1)", "(y - 2)", 1.5
    model = typed(
        {"x": f"m*{u} - w*{v} + {u}^2 + {u}*{v} + c*{u}^3", "y": f"w*{u} + m*{v} + 2*{u}^2"},
        m=0,
        w=omega,
        c=cubic,
    )
    sixteen_a = 6 * cubic + (1 * 2 - 2 * 4) / omega  # f_uuu + (f_uv f_uu − f_uu g_uu)/ω
    (hopf,) = [
        p for p in points(model, "m", (-0.1, 0.13)) if p.type == "hopf" and abs(p.state["x"] - 1) < 1e-6
    ]
    assert hopf.first_lyapunov == pytest.approx(sixteen_a / 8 / omega, rel=1e-7)
    assert hopf.criticality == ("supercritical" if sixteen_a < 0 else "subcritical")


def test_a_neutral_saddle_and_a_centre_are_not_hopf_points():
    saddle = typed({"x": "a*(x - 1) + (y - 1)", "y": "(x - 1) - (y - 1)"}, a=1)  # its trace vanishes at a = 1
    assert traced(saddle, "a", (0.3, 2))[0] and not points(saddle, "a", (0.3, 2))
    centre = bifurcate("lotka-volterra", vary={"alpha": (0.1, 2)}, resolution=8)
    assert not centre.points and not centre.cycles and "centre" in centre.notes[0]
    assert set(centre.branches[-1].stability) == {"non-hyperbolic"}


def test_a_hopf_point_whose_cycles_all_lie_at_one_value_is_degenerate():
    rates = {"x": "x*(1 - x - a*y - b*z)", "y": "y*(1 - y - a*z - b*x)", "z": "z*(1 - z - a*x - b*y)"}
    (hopf,) = points(typed(rates, a=0.8, b=1), "b", (1.05, 1.5))  # May and Leonard: a + b = 2
    assert (hopf.value, hopf.criticality) == (pytest.approx(1.2), "degenerate")


def test_one_branch_goes_round_both_folds_of_a_hysteresis_loop():
    branches, found, notes = traced(typed({"N": "h - (N - 2)^3 + (N - 2)"}, h=0), "h", (-1, 1))
    assert [point.value for point in found] == pytest.approx([-2 / 27**0.5, 2 / 27**0.5], abs=1e-10)
    ((branch,), middle) = branches, np.abs(branches[0].states["N"] - 2) < 3**-0.5 - 1e-6
    assert {point.type for point in found} == {"fold"} and not notes
    assert list(np.array(branch.stability) == "unstable") == list(middle)


def test_an_isolated_loop_is_followed_once():
    (branch,), found, _ = traced(typed({"N": "1 - (N - 2)^2 - (p - 3)^2"}, p=3), "p", (0, 10))
    assert [(point.type, round(point.value, 9)) for point in found] == [("fold", 2), ("fold", 4)]
    assert branch.values[0] == branch.values[-1]


def test_a_window_of_coexistence_far_narrower_than_a_step():
    model = typed({"x": "x*(1 - x - 0.9999*y)", "y": "y*(k - y - 0.9999*x)"}, k=1)
    branches, found, _ = traced(model, "k", (0.1, 7))
    assert [(p.value, p.invaders) for p in found] == [
        (pytest.approx(0.9999), ("y",)),
        (pytest.approx(1 / 0.9999), ("x",)),
    ]
    assert branches[-1].species == ("x", "y") and "stable" in branches[-1].stability


def test_life_stages_invade_together():
    (point,) = points(typed({"J": "f*A - g*J - J^2", "A": "g*J - m*A"}, f=2, g=1, m=0.7), "f", (0, 3))
    assert (point.type, point.value, point.invaders) == ("transcritical", pytest.approx(0.7), ("J", "A"))


@pytest.mark.slow
def test_points_are_the_same_in_any_units():
    def hopf(scale):
        rates = {"x": "x*(1 - x/(K*s)) - x*y*s/(1 + x/s)", "y": "y*(x/(s + x) - 0.5)"}
        return [p.value for p in points(typed(rates, K=2, s=scale), "K", (0.5, 5))]

    for scale in (1e-6, 1e9):
        assert hopf(scale) == pytest.approx([1, 3], abs=1e-9)


def test_branches_that_end_inside_the_range_say_how():
    (end,) = points(typed({"x": "x*(1 - x + a*y)", "y": "y*(1 - y + 0.5*x)"}, a=1), "a", (0, 3))
    assert (end.type, end.value, end.changes_stability) == ("infinity", pytest.approx(2), True)
    (end,) = points(typed({"N": "h - N"}, h=1), "h", (-1, 1.3))
    assert (end.type, end.value, end.state) == ("boundary", pytest.approx(0, abs=1e-8), {"N": 0})


def test_the_range_of_a_cycle_matches_scipy():
    diagram = bifurcate(
        typed({"x": "1 - (b + 1)*x + x^2*y", "y": "b*x - x^2*y"}, b=1), vary={"b": (1, 3)}, resolution=10
    )
    assert [round(each.value, 6) for each in diagram.cycles] == [2.1, 2.3, 2.5, 2.7, 2.9]  # none before b = 2

    def brusselator(_, s):
        return [1 - 3.9 * s[0] + s[0] ** 2 * s[1], 2.9 * s[0] - s[0] ** 2 * s[1]]

    x = solve_ivp(
        brusselator, (0, 80), [1, 1], "DOP853", np.linspace(70, 80, 20_000), rtol=1e-10, atol=1e-12
    ).y[0]
    assert diagram.cycles[-1].range["x"] == pytest.approx((x.min(), x.max()), rel=2e-5)


def test_the_peaks_show_period_doubling():
    diagram = bifurcate("omnivory-scaled", preset="chaos", vary={"beta": (0.075, 0.225)}, resolution=3)
    chaotic, doubled, simple = (len(each.peaks["z"]) for each in diagram.cycles)  # 0.10, 0.15 and 0.20
    assert (simple, doubled) == (1, 2) and chaotic > 16


@pytest.mark.slow
def test_a_cycle_is_followed_back_past_a_subcritical_hopf_point():
    diagram = bifurcate("igp-allee-scaled", preset="fig18", vary={"gamma1": (0.65, 1.25)}, resolution=6)
    assert len(diagram.cycles) == 6
    assert diagram.cycles[3].range["x"] == pytest.approx((0.4123, 0.9469), abs=1e-4)


def test_unbounded_orbits_are_named():
    diagram = bifurcate(typed({"N": "(b - 1)*N"}, b=1), vary={"b": (0, 2)}, resolution=10)
    assert "grow without bound at 5 of the 10" in diagram.notes[0]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"r": (1, 1)}, "is empty"),
        ({"r": (0, np.inf)}, "not finite"),
        ({"r": (0, np.nan)}, "not finite"),
        ({"r": 3}, "two numbers"),
        ({"rr": (0, 1)}, "Did you mean 'r'"),
        ({"spare": (0, 1)}, "none of the equations"),
        ({"r": (0, 1), "e": (0, 1)}, "one parameter"),
        ({"e": (0, 1)}, "driven from outside"),
    ],
)
def test_bad_ranges_and_forcing_are_refused(vary, message):
    with pytest.raises(InputError, match=message):
        bifurcate(typed({"N": "N*(r + e*sin(t) - N)"}, r=1, e=0, spare=1), vary=vary)


def test_forcing_of_strength_zero_is_no_forcing():
    assert points(typed({"N": "N*(r + e*sin(t) - N)"}, r=1, e=0), "r", (-1, 2))[0].type == "transcritical"


@pytest.mark.slow
@pytest.mark.parametrize("name", library_names())
def test_every_change_in_a_fine_scan_of_the_equilibria_has_its_point(name):
    model, rng = load_model(name), np.random.default_rng(list(name.encode()))
    for spacing in ((0, 4), (1 / 30, 30)):
        values = model.values() * np.exp(0.4 * rng.standard_normal(len(model.parameters)))
        index = rng.choice(np.flatnonzero(values))
        (sweep,) = sweeps(
            model, values, {list(model.parameters)[index]: values[index] * np.array(spacing)}, 1
        )
        _, found, notes = trace(model, values, sweep)
        tallies = census(model, sweep.applied(values, centres(1000))).tallies.values()
        changes = np.flatnonzero(sum(np.abs(np.diff(tally[:, :2], axis=0)).sum(axis=1) for tally in tallies))
        cells = np.searchsorted(sweep.value(centres(1000)), [point.value for point in found]) - 1
        assert set(changes) <= set(cells) and not any("could not be followed" in note for note in notes)
        # Only two branches that trade stability on one face leave the tallies as they were.
        unseen = [p for p, cell in zip(found, cells, strict=True) if 0 <= cell < 999 and cell not in changes]
        assert all(point.type == "transcritical" and not point.invaders for point in unseen)


def test_a_state_made_from_pairs_of_invaders_is_on_their_branch():
    branches, _, _ = traced(typed({"N": "N*(r - N - Z)", "Z": "N^2 - Z"}, r=1), "r", (-1, 2))
    assert [branch.species for branch in branches] == [(), ("N", "Z")]


def test_a_saturated_outflow_sends_its_branch_to_infinity_without_folds():
    (point,) = points(typed({"N": "a - b*N/(1 + N)"}, a=1, b=0.5), "a", (0, 1))
    assert (point.type, point.value) == ("infinity", pytest.approx(0.5))


@pytest.mark.parametrize(
    ("equations", "kind"),
    [
        ({"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8*z/3"}, "branch-point"),
        ({"x": "(r - 1)*x - x^3"}, "branch-point"),
        ({"x": "(r - 1)*x - x^2/1000 - x^3"}, "transcritical"),
        ({"x": "(r - 1)*x"}, "transcritical"),
    ],
)
def test_a_pitchfork_at_zero_is_not_transcritical(equations, kind):
    (point,) = points(typed(equations, r=1), "r", (0.3, 2))
    assert (point.type, point.value) == (kind, pytest.approx(1))


def test_a_range_may_end_at_a_pole_but_not_pass_through_it():
    harvested = typed({"N": "N*(1 - N/K) - 20"}, K=100)
    assert [point.type for point in points(harvested, "K", (0, 100))] == ["fold"]
    with pytest.raises(InputError, match="passes through 0"):
        points(harvested, "K", (-10, 100))


def test_narrow_outbreaks_of_a_simple_cycle_have_one_height():
    model = typed({"N": "N*(1 - N/K) - N*P/(1 + N)", "P": "P*(N/(1 + N) - 0.5)"}, K=4)
    cycles = bifurcate(model, vary={"K": (60, 100)}, resolution=2).cycles
    assert [len(cycle.peaks["P"]) for cycle in cycles] == [1, 1]


def test_invaders_are_those_that_grow():
    tallied = typed({"S": "1 - b*S*I - S", "I": "b*S*I - I", "C": "b*S*I"}, b=1)
    (threshold,) = points(tallied, "b", (0.3, 2))
    assert "I" in threshold.invaders
    patches = typed({"A": "A*(r - A) + B - A", "B": "B*(r - 1 - B) + A - B"}, r=1)
    assert [point.invaders for point in points(patches, "r", (0, 4))] == [("A", "B"), ()]

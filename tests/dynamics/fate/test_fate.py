import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from popfit.dynamics.fate.follow import fate
from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.fate.runaway import runaway
from popfit.model.model import load_model

PARADOX = "x: x*(1 - x/K) - x*y/(1 + x); y: y*(x/(1 + x) - 0.5)"  # a Hopf point at K = 3


def ends(model, start, **changes):
    found = fate(model, start, model.values(None, changes))
    return Fate(found.kind[0]), "".join(np.array(model.states)[found.present[0]])


def test_the_start_decides_between_equal_competitors(make):
    model = make("x: x*(1 - x - a*y); y: y*(1 - y - a*x)", a=1.5)
    starts = 10 ** np.random.default_rng(0).uniform(-8, 2, (300, 2))
    found = fate(model, starts, model.values())
    assert (found.kind == Fate.EQUILIBRIUM).all()
    assert (found.state == (starts == starts.max(axis=1, keepdims=True))).all()
    assert ends(model, [0.1, 0.1])[0] == Fate.UNDETERMINED  # on the watershed
    assert ends(model, [1e-3, 0], a=0.5) == (Fate.EQUILIBRIUM, "x")  # y could invade, but is not there


def test_immigrants_that_come_and_go_were_introduced_and_are_lost(make):
    model = make("x: a*exp(-(t - 30)^2) - x/4; y: -y", a=20)
    found = fate(model, [0, 0], model.values())
    assert found.introduced.tolist() == found.lost(found.introduced).tolist() == [[True, False]]


@pytest.mark.parametrize(("kill", "left"), [(0.9, ""), (0.55, ""), (0.2, "x")])
def test_a_switch_whose_power_overflows_long_afterwards_still_has_a_fate(make, kill, left):
    model = make("x: x*(0.5 - x - k*t^100/(12^100 + t^100))", k=kill)
    assert ends(model, [0.1]) == (Fate.EQUILIBRIUM, left)


def test_a_slow_spiral_is_never_a_cycle(make):
    model, gaps = make(PARADOX, K=3), 10.0 ** -np.arange(1, 10)
    for start in ([1.01, 1.34], [2, 1]):
        below, above = (fate(model, start, (3 + sign * gaps)[:, None]).kind for sign in (-1, 1))
        assert Fate.FLUCTUATING not in below and (below[:2] == Fate.EQUILIBRIUM).all()
        assert Fate.EQUILIBRIUM not in above and (above[:2] == Fate.FLUCTUATING).all()


def test_a_deep_trough_is_not_extinction(make):
    model = make(PARADOX, K=3)
    found = fate(model, [1, 1], [[60.0], [3000.0]])
    assert found.kind.tolist() == [Fate.FLUCTUATING, Fate.UNDETERMINED]
    assert found.present[0].all() and found.lowest[0, 0] < 1e-40


def test_the_range_of_a_cycle_is_scipys(make):
    found = fate(make(PARADOX, K=4), [1, 1], [4.0])

    def rates(_, s):
        return [s[0] * (1 - s[0] / 4 - s[1] / (1 + s[0])), s[1] * (s[0] / (1 + s[0]) - 0.5)]

    orbit = solve_ivp(rates, (0, 400), [1, 1], "DOP853", np.linspace(350, 400, 2000), rtol=1e-8).y
    np.testing.assert_allclose(
        [found.low[0], found.high[0]], [orbit.min(axis=1), orbit.max(axis=1)], rtol=0.02
    )


def test_slow_exclusion_on_a_cycle_is_exclusion(make):
    """z is y with a slightly different death rate, so the better of the two wins."""
    model = make("x: x*(1 - x/4) - x*(y + z)/(1 + x); y: y*(x/(1 + x) - 0.5); z: z*(x/(1 + x) - m)", m=0.502)
    assert ends(model, [1, 0.5, 0.5]) == (Fate.FLUCTUATING, "xy")
    assert ends(model, [1, 0.5, 1e-20], m=0.49) == (Fate.FLUCTUATING, "xz")
    assert ends(model, [1, 0.5, 0.5], m=0.50002)[0] == Fate.UNDETERMINED


def test_neutral_cycles_and_chaos_fluctuate_but_a_heteroclinic_loop_is_not_called():
    assert ends(load_model("lotka-volterra"), [30, 4]) == (Fate.FLUCTUATING, "preypredator")
    model = load_model("omnivory-scaled")
    found = fate(model, np.random.default_rng(0).uniform(0.1, 1, (20, 3)), model.values("chaos"))
    assert (found.kind == Fate.FLUCTUATING).mean() > 0.8 and found.present.all()
    assert Fate.EQUILIBRIUM not in found.kind


def test_rock_paper_scissors_is_undetermined(make):
    model = make("x: x*(1 - x - a*y - b*z); y: y*(1 - y - a*z - b*x); z: z*(1 - z - a*x - b*y)", a=0.8, b=1.5)
    assert ends(model, [0.1, 0.2, 0.3])[0] == Fate.UNDETERMINED


def test_a_cycle_and_a_stable_point_side_by_side():
    model = load_model("igp-allee-scaled")
    found = fate(model, np.random.default_rng(0).uniform(0.02, 0.9, (100, 3)), model.values("fig18"))
    cycling = found.kind == Fate.FLUCTUATING
    assert cycling.any() and (found.present.all(axis=1) & (found.kind == Fate.EQUILIBRIUM)).any()
    np.testing.assert_allclose(found.low[cycling, 0], 0.4123, atol=0.003)
    np.testing.assert_allclose(found.high[cycling, 0], 0.9469, atol=0.003)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("r*x", (Fate.UNBOUNDED, "x")),
        ("r", (Fate.UNBOUNDED, "x")),
        ("r*x^2", (Fate.UNBOUNDED, "x")),
        ("-r*x^2", (Fate.EQUILIBRIUM, "")),
        ("r*x*(1 - x/1e40)", (Fate.EQUILIBRIUM, "x")),
        ("x*(r + 3*sin(t/50) - x)", (Fate.FLUCTUATING, "x")),
        ("x*(-0.1*r + 2*sin(t/50) - x)", (Fate.EQUILIBRIUM, "")),
        ("x*(r - max(0, t - 500)/100 - x)", (Fate.EQUILIBRIUM, "")),
    ],
)
def test_one_species(make, rate, expected):
    assert ends(make(f"x: {rate}", r=1), [1.0]) == expected


def test_falling_through_zero_is_not_unbounded_growth(make):
    found = fate(make("x: x*(1 - x) - h", h=1), [1.0], [1.0])
    assert found.kind[0] == Fate.COLLAPSE and found.lowest[0, 0] < 0


def test_an_epidemic_ends_on_its_line_of_equilibria_at_the_final_size(make):
    found = fate(make("S: -b*S*I; I: b*S*I - I; R: I", b=0.03), [100, 1, 0], [0.03])
    left = brentq(lambda s: np.log(s / 100) + 0.03 * (101 - s), 1, 30)
    assert found.kind[0] == Fate.EQUILIBRIUM
    np.testing.assert_allclose(found.state[0], [left, 0, 101 - left], rtol=1e-5)


def test_a_ratio_dependent_collapse_spares_a_species_that_can_regrow(make):
    assert ends(make("x: x*(1 - x) - a*x*y/(x + y); y: y*(x/(x + y) - 0.3)", a=2), [1, 1]) == (
        Fate.EQUILIBRIUM,
        "",
    )
    model = load_model("kuang-wang")  # its N2 grows whenever all are rare
    values = model.values() * np.exp(np.random.default_rng(0).standard_normal((300, 12)))
    found = fate(model, [20, 20, 4], values, effort=0.1)
    decided = found.kind != Fate.UNDETERMINED
    assert decided.mean() > 0.9 and found.present[decided].any(axis=1).all()


def test_a_result_does_not_depend_on_the_batch_and_bad_rows_spoil_no_others(make):
    model, values = make(PARADOX, K=3), np.array([[2.0], [np.nan], [5.0], [0.5], [0.0]])
    together = fate(model, [1, 1], values)
    assert together.kind.tolist() == [
        "equilibrium",
        "undetermined",
        "fluctuating",
        "equilibrium",
        "undetermined",
    ]
    for row in (0, 2, 3):
        np.testing.assert_allclose(fate(model, [1, 1], values[row]).state[0], together.state[row], rtol=1e-9)


@pytest.mark.parametrize("half", [1e-2, 1e-10])
def test_a_starved_batch_culture_dies_out(make, half):
    model = make("x: s/(h + s)*x - 0.05*x; s: -s/(h + s)*x", h=half)
    assert ends(model, [0.1, 8]) == (Fate.EQUILIBRIUM, "")


def test_a_species_at_its_capacity_does_not_run_away_with_another(make):
    model = make("x: x*(1 - x/1e9); q: q")
    growing, _ = runaway(model, np.ones(2), np.array([1e9 - 10, 1e40]), model.values(), 100.0)
    assert growing.tolist() == [False, True]

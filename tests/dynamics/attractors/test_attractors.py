"""Attractors against the papers, closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from popfit.dynamics.attractors.search import attractors
from popfit.dynamics.attractors.settle import Catalogue
from popfit.dynamics.equilibria.batch import classify
from popfit.errors import InputError
from popfit.model.model import Model
from popfit.parallel import workers


def typed(equations, **parameters):
    lines = [f'{state} = "{rate}"' for state, rate in equations.items()]
    values = [f"{name} = {{ value = {value}, bounds = [-inf, inf] }}" for name, value in parameters.items()]
    return Model.from_text("\n".join(["[equations]", *lines, "[parameters]", *values]))


def named(found):
    return [f"{each.type} {''.join(each.species)}".strip() for each in found]


def circle(extra=None, **parameters):
    """A circle of radius √m round (2, 2), with period 2π/w and the multiplier exp(−2m × period)."""
    pull = "(m - (x - 2)^2 - (y - 2)^2)"
    rates = {"x": f"(x - 2)*{pull} - w*(y - 2)", "y": f"(y - 2)*{pull} + w*(x - 2)"}
    return typed(rates | (extra or {}), **({"m": 0.25, "w": 3} | parameters))


FIGURE_7_STARTS = [(0.1, 0.8, 0.8), (0.5, 0.6, 0.7), (0.8, 0.1, 0.55)]
FIGURE_11_STARTS = [(0.1, 0.2, 0.4), (0.5, 0.4, 0.1), (0.8, 0.1, 0.2)]
BAI = {
    "fig7": ["equilibrium x"],
    "fig8": ["equilibrium xz", "cycle xy"],  # the paper lacks this cycle and the next: see the SciPy test
    "fig9": ["equilibrium xy"],
    "fig10": ["equilibrium xyz", "cycle xy"],
    "fig11": ["cycle xz"],
    "fig12": ["cycle xy"],
    "fig13": ["equilibrium xy", "equilibrium xz"],
    "fig14": ["equilibrium xy", "equilibrium xyz"],
    "fig15": ["cycle xy", "equilibrium xz"],
    "fig16": ["cycle xy", "equilibrium xyz"],
    "fig17": ["cycle xy", "cycle xz"],
    "fig18": ["equilibrium xyz", "cycle xyz"],
}


@pytest.mark.parametrize("preset", BAI)
def test_bai_et_al_attractor_lists(preset):
    found = attractors("igp-allee-scaled", preset=preset, starts=60)
    assert sorted(named(found)) == sorted(["equilibrium", *BAI[preset]])
    assert sum(each.basin_fraction for each in found) == pytest.approx(1)
    ranges = {"fig11": (0.2375, 0.8910), "fig18": (0.4123, 0.9469)}
    if preset in ranges:
        (cycle,) = [each for each in found if each.type == "cycle"]
        assert cycle.range["x"] == pytest.approx(ranges[preset], abs=6e-5)


@pytest.mark.parametrize(
    ("preset", "starts", "reached"),
    [
        ("fig8", FIGURE_7_STARTS, ["equilibrium", "equilibrium", "equilibrium xz"]),
        ("fig13", FIGURE_7_STARTS, ["equilibrium", "equilibrium xy", "equilibrium xz"]),
        ("fig16", FIGURE_11_STARTS, ["equilibrium", "cycle xy", "equilibrium xyz"]),
        ("fig17", FIGURE_11_STARTS, ["equilibrium", "cycle xy", "cycle xz"]),
    ],
)
def test_the_papers_starts_go_where_their_captions_say(preset, starts, reached):
    found = attractors(
        "igp-allee-scaled", preset=preset, starts=[dict(zip("xyz", s, strict=True)) for s in starts]
    )
    assert [named(found)[start.attractor] for start in found.starts] == reached
    assert len(found) == len(set(reached))


@pytest.mark.parametrize(
    ("preset", "alpha", "a1", "a2", "d2"), [("fig8", 1, 2, 0.5, 0.65), ("fig10", 0.5, 1.5, 1, 0.8)]
)
def test_scipy_confirms_the_cycle_that_bai_et_al_leave_out(preset, alpha, a1, a2, d2):
    (cycle,) = [
        each for each in attractors("igp-allee-scaled", preset=preset, starts=5) if each.type == "cycle"
    ]

    def per_capita(_, logs):
        x, y, z = np.exp(logs)
        return [(x - 0.1) * (1 - x) - alpha * y - z, x - a1 * z - 0.5, x + a2 * y - d2]

    times = cycle.period * np.array([10, 11])
    z = solve_ivp(
        per_capita, (0, times[1]), np.log([0.85, 0.1 / alpha, 1e-6]), "DOP853", times, rtol=1e-9, atol=1e-9
    ).y[2]
    assert cycle.invasion_rates["z"] == pytest.approx((z[1] - z[0]) / cycle.period, rel=1e-3)
    assert cycle.invasion_rates["z"] < -0.01


def test_period_range_and_floquet_multipliers_of_a_circle():
    (cycle,) = attractors(circle({"z": "z*((x - 2)^2 - c - z)"}, c=0.3), starts=[{"x": 2.1, "y": 2, "z": 1}])
    period = 2 * np.pi / 3
    assert (cycle.type, cycle.species, cycle.peaks) == ("cycle", ("x", "y"), {"x": 1, "y": 1})
    assert cycle.period == pytest.approx(period, rel=1e-8)
    assert cycle.range["y"] == pytest.approx((1.5, 2.5), rel=1e-7)
    assert cycle.invasion_rates == pytest.approx({"z": 0.125 - 0.3})
    assert cycle.floquet_multipliers == pytest.approx(
        [1, np.exp(-0.175 * period), np.exp(-0.5 * period)], rel=1e-6
    )


def test_life_stages_share_one_invasion_rate_on_a_cycle():
    model = circle({"J": "x*A - J", "A": "J - 3*A"})
    (cycle,) = attractors(model, starts=[{"x": 2.1, "y": 2, "J": 0, "A": 0}])

    def stages(t, s):
        return (np.array([[-1, 2 + 0.5 * np.cos(3 * t)], [1, -3]]) @ s.reshape(2, 2)).ravel()

    monodromy = solve_ivp(stages, (0, cycle.period), np.eye(2).ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    rate = np.log(np.abs(np.linalg.eigvals(monodromy.reshape(2, 2))).max()) / cycle.period
    assert cycle.invasion_rates == pytest.approx({"J": rate, "A": rate}, rel=1e-4)


@pytest.mark.parametrize(
    ("m", "allowed"), [(-1e-3, {"equilibrium"}), (-1e-7, {"equilibrium", "undetermined"})]
)
def test_a_slow_spiral_is_not_a_cycle(m, allowed):
    assert {each.type for each in attractors(circle(m=m), starts=[{"x": 2.5, "y": 2}])} <= allowed


@pytest.mark.slow
def test_a_small_weak_cycle_beside_a_stiff_direction():
    (cycle,) = attractors(
        "kuang-wang", {"r1": 0.827}, preset="hopf", starts=[{"N1": 11e3, "N2": 1, "P": 11.5e3}]
    )
    assert (cycle.type, cycle.species) == ("cycle", ("N1", "P"))
    assert cycle.period == pytest.approx(2 * np.pi / 0.187894, rel=1e-3)


def test_the_cycles_of_a_centre_are_not_attractors():
    (only,) = attractors("lotka-volterra", starts=20)
    assert only.type == "undetermined" and "neither attract nor repel" in only.note


@pytest.mark.parametrize(("beta", "peaks"), [(0.2, 1), (0.15, 2), (0.13, 2)])
def test_cycles_of_the_cascade_whose_deep_troughs_are_not_extinction(beta, peaks):
    (cycle,) = attractors("omnivory-scaled", {"beta": beta}, preset="chaos", starts=5)
    assert (cycle.type, cycle.species, cycle.peaks["y"]) == ("cycle", ("x", "y", "z"), peaks)
    assert 0 < cycle.range["x"][0] < 1e-11


@pytest.mark.slow
def test_scipy_settles_on_the_cycle_of_the_periodic_window():
    (cycle,) = attractors("omnivory-scaled", {"beta": 0.065}, preset="chaos", starts=5)

    def per_capita(_, logs):
        x, y, z = np.exp(logs)
        return [1 - x - y - z, 2.5 * x - 0.065 * z - 0.2, 0.25 * x + y - 0.24]

    start = np.log(cycle.orbit[0])
    ends = solve_ivp(per_capita, (0, 5 * cycle.period), start, "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    assert cycle.type == "cycle" and ends == pytest.approx(start, abs=1e-4)


@pytest.mark.parametrize(
    ("beta", "exponent"), [(0.10, 0.007), pytest.param(0.06, 0.009, marks=pytest.mark.slow)]
)
def test_chaos_in_the_omnivory_model(beta, exponent):
    (chaos,) = attractors("omnivory-scaled", {"beta": beta}, preset="chaos", starts=5)
    assert chaos.type == "chaotic" and chaos.lyapunov_exponents[0] == pytest.approx(exponent, abs=1e-3)
    # In logarithms the flow's divergence is −x, so the exponents sum to minus its mean.
    assert sum(chaos.lyapunov_exponents) == pytest.approx(-chaos.orbit[:, 0].mean(), rel=0.05)


def test_the_lorenz_spectrum_within_its_stated_error():
    model = typed({"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z"}, r=28)
    (chaos,) = attractors(model, starts=[{"x": 1, "y": 1, "z": 1}])
    errors = np.array(chaos.lyapunov_errors)
    assert (np.abs(np.subtract(chaos.lyapunov_exponents, [0.9056, 0, -14.5723])) < 4 * errors).all()
    assert errors.max() < 0.01


@pytest.mark.slow
def test_a_torus_is_neither_a_cycle_nor_chaos():
    pull = "(0.25 - (u - 2)^2 - (v - 2)^2)"
    model = circle({"u": f"(u - 2)*{pull} - f*(v - 2)", "v": f"(v - 2)*{pull} + f*(u - 2)"}, f=3 * 2**0.5)
    (torus,) = attractors(model, starts=[{"x": 2.5, "y": 2, "u": 2.5, "v": 2}])
    assert torus.type == "undetermined" and "quasi-periodic" in torus.note


@pytest.mark.slow
def test_a_heteroclinic_cycle_is_not_one_species_winning():
    rates = {"x": "x*(1 - x - a*y - b*z)", "y": "y*(1 - y - a*z - b*x)", "z": "z*(1 - z - a*x - b*y)"}
    assert named(attractors(typed(rates, a=0.8, b=1.4), starts=40)) == ["undetermined xyz"]


def test_basins_of_symmetric_competitors_meet_on_the_diagonal():
    model = typed({"x": "x*(1 - x - a*y)", "y": "y*(1 - y - a*x)"}, a=2)
    found = attractors(model, starts=1000, box={"x": (0, 2), "y": (0, 1.01)}, plane=("x", "y"))
    assert named(found) == ["equilibrium x", "equilibrium y"]
    assert found[1].basin_fraction == pytest.approx(1.01 / 4, abs=0.03)
    assert (found.slice.attractor == (found.slice.y[:, None] > found.slice.x)).all()


def test_an_attractor_that_no_start_reaches_is_still_listed():
    found = attractors(typed({"N": "N*(N - A)*(1 - N)"}, A=1e-6), starts=50)
    assert [(each.state["N"], each.basin_fraction) for each in found] == [(1, 1), (0, 0)]


def test_a_box_can_hold_a_species_out():
    assert named(attractors("omnivory-scaled", preset="cycle", box={"z": (0, 0)}, starts=10)) == [
        "equilibrium xy"
    ]


@pytest.mark.parametrize(
    ("rates", "kind", "note"),
    [
        ({"N": "r*N"}, "unbounded", "without bound"),
        ({"N": "r*N^2"}, "unbounded", "without bound"),
        ({"N": "-r - N^2"}, "collapse", "negative"),
        ({"S": "-r*S*I", "I": "r*S*I - I", "R": "I"}, "equilibrium", "level of its own"),
    ],
)
def test_orbits_without_an_attractor_get_a_name(rates, kind, note):
    (only,) = attractors(typed(rates, r=1), starts=10)
    assert only.type == kind and note in only.note


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_cores():
    def run(jobs):
        with workers(jobs):
            return attractors("igp-allee-scaled", preset="fig16", starts=1100).to_json()

    assert run(1) == run(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 0}, "from 1 to"),
        ({"starts": []}, "list of starts"),
        ({"starts": [{"x": 1}]}, "lacks y"),
        ({"starts": [{"x": 1, "y": -1}]}, "0 or more"),
        ({"box": {"w": (0, 1)}}, "unknown state 'w'"),
        ({"plane": ("x", "x")}, "two different states"),
        ({"plane": ("x", "y"), "box": {"y": (1, 1)}}, "cannot vary it"),
        ({"parameters": {"e": 0.1}}, "driven from outside"),
    ],
)
def test_bad_starts_and_forcing_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        attractors(typed({"x": "x*(1 + e*sin(t) - x)", "y": "x - y"}, e=0), **options)


def test_chaos_is_found_whatever_the_order_of_the_states():
    lorenz = {"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8*z/3"}
    (found,) = attractors(typed({"w": "z - w"} | lorenz, r=28), starts=[dict.fromkeys("wxyz", 1)])
    assert found.type == "chaotic"
    assert found.lyapunov_exponents == pytest.approx((0.906, 0, -1, -14.57), abs=0.02)


def test_a_multiplier_beyond_the_solver_is_zero():
    (cycle,) = attractors(circle(m=1, w=0.2), starts=[{"x": 2.5, "y": 2}])
    assert cycle.floquet_multipliers == (1, 0)


def test_starts_that_come_to_rest_late_widen_the_range_of_levels():
    model = typed({"x": "0*x", "y": "k*x*(1 - y)"}, k=1)
    catalogue = Catalogue(model, model.values(), classify(model, model.values()))
    for level in (1.0, 3.0):
        catalogue.settle(np.array([[level, 0.5]]))
    (rest,) = catalogue.found
    assert rest.state is None and rest.range["x"] == pytest.approx((1, 3))


def test_a_stall_at_zero_is_not_called_slow_settling():
    herd = typed({"N": "N*(1 - N) - sqrt(N)*P", "P": "P*(sqrt(N) - s)"}, s=0.6)
    (found,) = attractors(herd, starts=[{"N": 0.1, "P": 1}])
    assert found.type == "undetermined" and "take N to zero" in found.note

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from popfit.dynamics.fate.collapse import drained
from popfit.dynamics.persistence.criteria import bounded
from popfit.dynamics.persistence.permanence import persistence
from popfit.model.model import load_model

RATIO = "x: x*(1 - x) - a*x*y/(x + y); y: y*(x/(x + y) - 0.3)"


def verdict(model, **changes):
    found = persistence(model, changes)
    return found.verdict, found.basis


def test_competitors_are_permanent_exactly_when_each_can_invade(make):
    model = make("x: x*(1 - (x + a*y)/K); y: y*(1 - (y + b*x)/K)", a=0.5, b=0.5, K=50)
    assert verdict(model) == ("permanent", "proved")
    assert verdict(model, a=1.01) == verdict(model, a=2, b=2) == ("not permanent", "proved")
    assert verdict(model, a=1, b=1) == ("undetermined", None)


def test_rock_paper_scissors_turns_on_the_sum_of_its_coefficients(make):
    """May and Leonard: every smaller community can be invaded either way."""
    model = make("x: x*(1 - x - a*y - b*z); y: y*(1 - y - a*z - b*x); z: z*(1 - z - a*x - b*y)", a=0.8, b=1.5)
    assert verdict(model, b=1.19) == ("permanent", "proved")
    assert verdict(model, b=1.21) == ("not permanent", "numerical")


def test_nothing_is_proved_without_a_bound(make):
    mutualists = make("x: x*(1 - x + a*y); y: y*(1 - y + a*x)", a=0.5)
    assert verdict(mutualists) == ("permanent", "numerical")
    assert verdict(mutualists, a=2)[0] == "not permanent"
    assert verdict(load_model("lotka-volterra")) == ("undetermined", None)
    loop = np.array([[-1, 2, -1], [-1, -1, 2], [2, -1, -1.0]])  # each eats the next, and doubles the biomass
    assert not bounded(np.ones(3), loop) and bounded(np.ones(3), np.minimum(loop, 0.5))


def test_a_cycle_can_shut_out_an_invader_that_its_equilibrium_lets_in(make):
    model = make("x: x*(1 - x/6) - x*y/(1 + x); y: y*(x/(1 + x) - 0.5); z: z*(m*y - 1 - z)", m=0.65)

    def rates(_, s):
        return [s[0] * (1 - s[0] / 6 - s[1] / (1 + s[0])), s[1] * (s[0] / (1 + s[0]) - 0.5), s[1]]

    def crossing(_, s):
        return s[0] - 1

    crossing.direction = 1
    run = solve_ivp(rates, (0, 200), [1, 1, 0], "DOP853", rtol=1e-9, atol=1e-12, events=crossing)
    period, mean = (
        np.diff(run.t_events[0])[-1],
        np.diff(run.y_events[0][:, 2])[-1] / np.diff(run.t_events[0])[-1],
    )
    found = persistence(model)
    focus, cycle = (each for each in found.boundary if each.species == ("x", "y"))
    assert focus.invasion_rates["z"] == pytest.approx(0.65 * 5 / 3 - 1) and not focus.attracting
    assert (cycle.period, cycle.invasion_rates["z"]) == pytest.approx((period, 0.65 * mean - 1), rel=1e-4)
    assert (found.verdict, found.basis) == ("not permanent", "numerical") and "cycle of x + y" in found.reason
    assert verdict(model, m=1.1 / mean) == ("permanent", "numerical")


def test_a_ratio_dependent_origin_attracts_when_attack_outruns_growth_and_death(make):
    model = make(RATIO, a=1.35)
    found = persistence(model)
    prey, predator, mixed = found.singular[0].directions
    assert (prey.growth_rate, predator.growth_rate) == pytest.approx((1, -0.3))
    assert predator.invasion_rates["x"] == pytest.approx(1 - 1.35 + 0.3) and predator.stable
    assert mixed.shares["x"] == pytest.approx(0.05 / 0.35) and not mixed.stable
    assert (found.verdict, found.basis) == ("not permanent", "proved")
    assert verdict(model, a=0.9) == ("permanent", "numerical")


def test_kuang_and_wangs_origin_has_five_directions_and_no_line_of_them():
    model = load_model("kuang-wang")
    p = dict(zip(model.parameters, model.values(), strict=True))
    (origin,) = persistence(model).singular
    _, n2, parasitoid, pair, everyone = origin.directions
    assert origin.complete and not origin.notes
    assert n2.invasion_rates == pytest.approx({"N1": p["r1"] - p["r2"], "P": -p["mu"] - p["r2"]})
    assert parasitoid.invasion_rates["N1"] == pytest.approx(p["r1"] + p["mu"] - p["a1p"] / p["c"])
    gain = p["s"] * p["a1p"] - p["b1"] * p["mu"]
    ratio = (p["c"] * (p["r1"] + p["mu"]) - p["a1p"]) / (gain - p["r1"] * p["b1"])
    assert pair.shares["N1"] / pair.shares["P"] == pytest.approx(ratio)
    assert pair.growth_rate == pytest.approx((p["r1"] * p["s"] * p["c"] - gain) / (p["s"] * p["c"] - p["b1"]))
    assert everyone.growth_rate == pytest.approx(p["r2"])
    assert not any(ray.collapses for ray in origin.directions)


def test_a_singular_point_with_residents_is_blown_up_in_the_rare_species_only(make):
    found = persistence(
        make("w: w*(2 - w); x: x*(w - 1 - x) - a*x*y/(x + y); y: y*(x/(x + y) - 0.3)", a=1.35)
    )
    (point,) = (each for each in found.singular if each.state["w"] == 2)
    assert point.directions[-1].shares == pytest.approx({"x": 1 / 7, "y": 6 / 7})


def test_no_blow_up_and_forcing_are_stated(make):
    found = persistence(make("x: r*x*log(5/x)", r=1))
    assert found.basis == "numerical" and "is not judged" in found.singular[0].notes[0]
    assert verdict(make("x: x*(1 + e*sin(t) - x)", e=0.3)) == ("undetermined", None)


@pytest.mark.parametrize("power", ["0.5", "k"])
def test_prey_that_herd_can_be_eaten_to_zero_in_a_finite_time(make, power):
    """With u = sqrt(N) the equations are smooth, and u crosses zero."""
    crossing = solve_ivp(
        lambda t, y: [(y[0] * (1 - y[0] ** 2) - y[1]) / 2, y[1] * (y[0] - 0.8)],
        (0, 5),
        [0.1, 0.3],
        events=lambda t, y: y[0],
    )
    assert len(crossing.t_events[0])
    found = persistence(make(f"N: N*(1 - N) - N^{power}*P; P: N^{power}*P - 0.8*P", k=0.5))
    assert (found.verdict, found.basis) == ("not permanent", "numerical")
    assert not any(point.complete for point in found.singular)


def test_only_a_power_of_rarity_drains_a_species(make):
    def drains(rate):
        return drained(make(f"x: {rate}", a=1), np.ones(1), np.ones((1, 1)))[0]

    assert all(map(drains, ["x - a*x^0.995", "x*(1 - x) - a"]))
    assert not any(map(drains, ["a*x*log(x)", "-a*x*log(x)", "-a*x", "a*sqrt(x) - x", "a - x", "-a*x^2"]))

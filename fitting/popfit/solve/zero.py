"""What becomes of a state at zero, on lanes. The symbols are those of `methods`."""

from dataclasses import dataclass

from popfit.solve.landmarks import magnitude
from popfit.solve.lanes import Flags, Lanes
from popfit.solve.methods import Step, Vector
from popfit.solve.system import OdeSystem


@dataclass(frozen=True)
class Barrier:
    """Zero, as a state meets it that has an inflow or an outflow there."""

    inflow: Lanes  # its rate at zero
    holds: Flags  # the state is not negative, and nothing takes it there
    rounding: Lanes  # what terms of the inflow that cancel, as in a window of two tanh, leave in doubt

    def hold(self, value: Lanes) -> Lanes:
        return (self.holds & (value < 0.0)).choose(0.0, value)


def barriers(system: OdeSystem, t: Lanes, y: Vector, h: Lanes, step: Step, p: Vector) -> dict[int, Barrier]:
    """For each state that does not stay absent. It is judged at each step, since a parameter may be negative."""
    found = {}
    for state, formula in enumerate(system.inflows):
        if not system.stays_absent[state]:
            inflow, gross = system.evaluate([formula, magnitude(formula)], t + h, step.y, p)
            (earlier,) = system.evaluate([formula], t, y, p)
            cancelled = (inflow.is_zero() & earlier.is_zero()).choose(0.0, gross - abs(inflow))
            holds = (y[state] >= 0.0) & (inflow >= 0.0)
            found[state] = Barrier(inflow, holds, (1e-15 * h * cancelled).at_least(0.0))
    return found


def absent(system: OdeSystem, state: int, y: Vector) -> Flags:
    return y[state].is_zero() if system.stays_absent[state] else y[state].program.never()


def run_out(
    system: OdeSystem, y: Vector, f: Vector, instant: Lanes, delay: Lanes
) -> tuple[Vector, Flags, Lanes]:
    """y with zero for what would get there within an `instant`, and whether anything does.

    The `delay` of that moment along the sensitivity direction replaces the one given.
    """
    y, ran_out = list(y), instant.program.never()
    for state in (state for state in range(system.states) if system.stays_absent[state]):
        vanishing = (y[state] > 0.0) & (y[state] + instant * f[state] < 0.0)
        ran_out = ran_out | vanishing
        if system.has_tangents:
            delay = vanishing.choose(-y[state + system.states] / f[state], delay)
        for i in range(state, len(y), system.states):
            y[i] = vanishing.choose(0.0, y[i])
    return y, ran_out, delay


def remove_extinct(system: OdeSystem, y: Vector, f: Vector, floor: Lanes) -> None:
    """Make exactly zero what is under the floor."""
    for state in (state for state in range(system.states) if system.stays_absent[state]):
        extinct = (abs(y[state]) > 0.0) & (abs(y[state]) < floor)
        for i in range(state, len(y), system.states):
            y[i], f[i] = extinct.choose(0.0, y[i]), extinct.choose(0.0, f[i])

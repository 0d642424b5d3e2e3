"""How far a step may go before the next landmark, on lanes. The symbols are those of `methods`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import sympy

from popfit.model.derivative import directional_derivative
from popfit.solve.landmarks import ZeroCrossing, in_time
from popfit.solve.lanes import Flags, Lanes, total
from popfit.solve.methods import Vector
from popfit.solve.system import OdeSystem

# Steps stop one tick short of a crossing in time, and the clock alone is then moved over it. So no rate is ever
# evaluated on the wrong side of a switch, however that was written.
TICKS_SKIPPED = 3.0
_APPROACH = 0.9  # of the way to a crossing in the states, whose curvature is not known
_REMOTE = 1e30  # margins
_NEAR = 30.0  # margins. Nearer than this the rates are no guide: on a steep ramp they are mostly error


@dataclass(frozen=True)
class Reach:
    longest: Lanes  # step
    at_switch: Flags  # a crossing in time is within two ticks
    delay: Lanes  # of that crossing, along the sensitivity direction


def reach(system: OdeSystem, t: Lanes, y: Vector, f: Vector, p: Vector, tick: Lanes) -> Reach:
    program = t.program
    longest, at_switch, delay = program.lanes(math.inf), program.never(), program.lanes(0.0)
    for squared in system.evaluate(system.landmarks.squared_frequencies, t, y, p):
        usable = (squared > 0.0) & (squared < math.inf)
        longest = usable.choose(tick.at_least(1.0 / squared.sqrt()), math.inf).at_most(longest)
    for crossing in system.landmarks.crossings:
        pace = in_time(crossing.level)
        level, margin, slope, bend = system.evaluate(
            [crossing.level, crossing.margin, pace, in_time(pace)], t, y, p
        )
        # As in exp(-exp(u)), whose inner crossing comes first. NaN sets no limit.
        remote = (abs(level) > _REMOTE * margin) | (abs(slope) + abs(bend) > 1e150)
        level = remote.choose(math.nan, level)
        if drift := list(_drift(system, crossing, t, y, f, p)):
            slope = slope + (abs(level) < _NEAR * crossing.monotone * margin).choose(0.0, total(drift))
            ahead = (abs(level) > margin).choose(_APPROACH * _time_to_zero(level, slope, bend), math.inf)
        else:
            grazing = (abs(level) <= margin) & (slope * slope <= margin * abs(bend))
            ahead = grazing.choose((margin / abs(bend)).sqrt(), _time_to_zero(level, slope, bend) - tick)
            ahead = tick.at_least(ahead)
            wait = -level / slope
            here = (wait > -0.5 * tick) & (wait < 2.0 * tick) & ~grazing
            at_switch = at_switch | here
            if system.has_tangents:
                (moved,) = system.evaluate([_along_direction(system, crossing.level)], t, y, p)
                delay = here.choose(-moved / slope, delay)
        longest = ahead.at_most(longest)
        if crossing.smooth:  # it is left by degrees too: the hump of t*exp(-t/w) lies just beyond it
            longest = tick.at_least(2.0 * (margin + abs(level)) / abs(slope)).at_most(longest)
    return Reach(longest, at_switch, delay)


def share_allowed(system: OdeSystem, t: Lanes, y: Vector, h: Lanes, new: Vector, p: Vector) -> Lanes:
    """1 unless the step passed a crossing after all, and then about the share of it that lay before that."""
    allowed = t.program.lanes(1.0)
    for crossing in system.landmarks.crossings:
        before, margin = system.evaluate([crossing.level, crossing.margin], t, y, p)
        after, later_margin = system.evaluate([crossing.level, crossing.margin], t + h, new, p)
        passed = (before * after < 0.0) & (abs(before) > margin) & (abs(after) > later_margin)
        share = (_APPROACH * before / (before - after)).at_least(0.01).at_most(0.5)
        allowed = passed.choose(share, 1.0).at_most(allowed)
    return allowed


def ramp_errors(system: OdeSystem, t: Lanes, y: Vector, error: Vector, p: Vector) -> Iterator[Lanes]:
    """As shares of what is allowed. A steep ramp may be narrower than the tolerance on the states."""
    for crossing in system.landmarks.crossings:
        if (
            crossing.monotone
            and crossing.smooth
            and (moved := list(_drift(system, crossing, t, y, error, p)))
        ):
            (level,) = system.evaluate([crossing.level], t, y, p)
            yield (abs(level) < _NEAR).choose(total(moved) / 0.01, 0.0)


def _time_to_zero(level: Lanes, slope: Lanes, bend: Lanes) -> Lanes:
    """The soonest, if it bent towards zero twice as hard as it bends now. Infinite if it draws straight away."""
    gap, closing = abs(level), (level < 0.0).choose(slope, -slope)
    return 2.0 * gap / abs(closing + (closing * closing + 4.0 * abs(bend) * gap).sqrt())


def _drift(
    system: OdeSystem, crossing: ZeroCrossing, t: Lanes, y: Vector, f: Vector, p: Vector
) -> Iterator[Lanes]:
    """What the change `f` in each state adds to the level's."""
    for state, rate in zip(system.variables[: system.states], f, strict=False):
        if crossing.level.has(state):
            yield system.evaluate([directional_derivative(crossing.level, {state: 1})], t, y, p)[0] * rate


def _along_direction(system: OdeSystem, level: sympy.Expr) -> sympy.Expr:
    count = len(system.constants) // 2
    return directional_derivative(
        level, dict(zip(system.constants[:count], system.constants[count:], strict=True))
    )

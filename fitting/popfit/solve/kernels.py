"""The step kernel: try one step in every lane, accept or reject it, and choose the next step size."""

import math
from collections.abc import Mapping
from functools import lru_cache

from popfit.model.model import Model
from popfit.solve import layout as row
from popfit.solve.lanes import Lanes, Program, total
from popfit.solve.machine import Kernel, compile_program
from popfit.solve.methods import Step, Vector, explicit_step, stiff_step
from popfit.solve.reach import TICKS_SKIPPED, ramp_errors, reach, share_allowed
from popfit.solve.system import OdeSystem, build_system
from popfit.solve.zero import Barrier, absent, barriers, remove_extinct, run_out

LARGEST_STATE = 1e300


@lru_cache(maxsize=512)
def step_kernel(model: Model, tangents: bool, stiff: bool) -> Kernel:
    system = build_system(model, tangents)
    size = len(system.variables)
    program = Program(row.VARIABLES + 3 * size + len(system.constants))
    _write_step(program, system, stiff)
    details = [text for text, wanted in (("sensitivities", tangents), ("stiff method", stiff)) if wanted]
    return compile_program(program, f"{model.name} ({', '.join(details) or 'equations'})")


def _write_step(program: Program, system: OdeSystem, stiff: bool) -> None:
    size, n, load = len(system.variables), system.states, program.load
    y, f, peak = ([load(row.VARIABLES + group * size + i) for i in range(size)] for group in range(3))
    constants = [load(index) for index in range(row.VARIABLES + 3 * size, program.rows)]
    start, now, target, span = load(row.START), load(row.NOW), load(row.TARGET), load(row.SPAN)
    proposed, stale = abs(load(row.PROPOSED)), load(row.PROPOSED) < 0.0

    # At a switch, or where a state runs out, the rates jump. A step of length zero finds the new ones.
    tick = 1e-14 * (abs(start) + span)
    ahead = reach(system, start + now, y, f, constants, tick)
    setting_out = (target > now) & ~stale
    skips = setting_out & ahead.at_switch
    y, ran_out, delay = run_out(system, y, f, setting_out.choose(1e-12 * now, 0.0), ahead.delay)
    now = skips.choose((now + TICKS_SKIPPED * tick).at_most(target), now)
    jumped = skips | ran_out

    # Equal steps up to the stop leave no sliver of a step before it.
    pieces = program.call("ceil", (target - now) / proposed - 0.05).at_least(1.0)
    whole = (target - now) / pieces
    h = (jumped | stale).choose(0.0, ahead.longest.at_most(whole))
    step = (stiff_step if stiff else explicit_step)(system, start + now, y, f, constants, h)
    floors = barriers(system, start + now, y, h, step, constants)

    squared_error = _squared_error(program, system, y, peak, step, floors)
    squared_error = total(
        [squared_error, *(e * e for e in ramp_errors(system, start + now, y, step.error, constants))]
    )
    allowed = share_allowed(system, start + now, y, h, step.y, constants)
    accepted = (squared_error <= 1.0) & ~(allowed < 1.0)
    last_piece = (pieces < 1.5) & ~(h < whole)
    now = accepted.choose(last_piece.choose(target, (now + h).at_most(target)), now)
    following = h * (allowed < 1.0).choose(allowed, _step_factor(squared_error, stiff))
    cut_short = accepted & (last_piece | (h < whole)) & ~(following < h)
    following = cut_short.choose(following.at_least(proposed), following)

    new = [floors[i].hold(value) if i in floors else value for i, value in enumerate(step.y)]
    for i in range(n, size):  # a later jump leaves the old rates at work for longer
        moved = new[i] + (f[i - n] - step.rates[i - n]) * delay
        new[i] = (jumped & ~absent(system, i - n, y)).choose(moved, new[i])
    y = [accepted.choose(value, old) for value, old in zip(new, y, strict=True)]
    f = [accepted.choose(value, old) for value, old in zip(step.rates, f, strict=True)]
    remove_extinct(system, y, f, load(row.FLOOR))

    wrong_method = step.wrong_method
    if not stiff:  # the stiff method pays only if it can take far longer steps
        wrong_method = wrong_method & (pieces > 4.0) & (span - now > 200.0 * h)
    doubt = load(row.DOUBT)
    doubt = wrong_method.choose(doubt + 1.0, (doubt - 0.25).at_least(0.0))
    steps_left = load(row.STEPS_LEFT) - 1.0
    largest = total([abs(value) for value in y[:n]])

    signal = (doubt > load(row.MOST_DOUBTS)).choose(row.SWITCH_METHOD, row.RUNNING)
    signal = (steps_left < 0.0).choose(row.OUT_OF_STEPS, signal)
    stalled = following <= _shortest_step(system, y, f, floors, now) + 1e-40 * span
    signal = stalled.choose((squared_error <= math.inf).choose(row.STALLED, row.UNDEFINED), signal)
    signal = (accepted & last_piece).choose(row.ARRIVED, signal)
    signal = (largest > LARGEST_STATE).choose(row.BLOWN_UP, signal)

    program.store(row.NOW, now)
    program.store(row.PROPOSED, jumped.choose(-following, following) if system.has_tangents else following)
    program.store(row.SIGNAL, signal)
    program.store(row.DOUBT, doubt)
    program.store(row.STEPS_LEFT, steps_left)
    for i in range(size):
        program.store(row.VARIABLES + i, y[i])
        program.store(row.VARIABLES + size + i, f[i])
        if i % n in floors:
            program.store(row.VARIABLES + 2 * size + i, abs(y[i]).at_least(peak[i]))


def _squared_error(
    program: Program, system: OdeSystem, y: Vector, peak: Vector, step: Step, floors: Mapping[int, Barrier]
) -> Lanes:
    """The error against the tolerance. It is relative, because populations fall to 1e-30 and recover."""
    sizes = [abs(old).at_least(abs(new)) for old, new in zip(y, step.y, strict=True)]
    rtol, ratios = program.load(row.RTOL), []
    for i, size in enumerate(sizes):
        state, error = i % system.states, step.error[i]
        scale = size + program.load(row.FLOOR)
        if i != state:  # a sensitivity need be no more exact than its state
            scale = scale + sizes[state]
        if state in floors:  # near a change of sign only rounding is left
            scale = scale + floors[state].holds.choose(floors[state].rounding / rtol, 1e-6 * peak[i])
        if i != state or state in floors:
            # Leaving exactly zero, no step is short enough for a relative error.
            scale = scale + y[i].is_zero().choose(1e-4 * program.load(row.SPAN) * abs(step.rates[i]), 0.0)
        # Going through zero is an error, even if the rates beyond it look just the same.
        if i in floors:
            error = abs(error) + (floors[i].hold(step.y[i]) - step.y[i])
        elif i == state:
            error = ((y[i] > 0.0) & (step.y[i] < 0.0)).choose(scale, error)
        ratios.append(error / scale)
    # Zero times the new rates carries their NaN, if any, into the sum.
    return total([ratio * ratio for ratio in ratios]) / (rtol * rtol) + 0.0 * total(step.rates)


def _shortest_step(
    system: OdeSystem, y: Vector, f: Vector, floors: Mapping[int, Barrier], now: Lanes
) -> Lanes:
    """What the clock can resolve. A state that settles on a ramp, or next to zero, may do so faster than that."""
    shortest = (0.0 if system.has_ramps else 1e-15) * now
    for i, floor in floors.items():
        shortest = (floor.holds & (y[i] <= 1e-9 * now * (floor.inflow - f[i]))).choose(0.0, shortest)
    return shortest


def _step_factor(squared_error: Lanes, stiff: bool) -> Lanes:
    """0.9 * error^(-1/order) by square roots, since a power has no vector instruction."""
    eighth = squared_error.sqrt().sqrt().sqrt()
    root = eighth if stiff else eighth.sqrt() * eighth.sqrt().sqrt()  # 3/32, for 1/10
    return (0.9 / root).at_least(0.2).at_most(8.0)

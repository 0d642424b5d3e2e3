"""The step kernel: try one step in every lane, accept or reject it, and choose the next step size."""

import math
from functools import lru_cache

from popfit.model.model import Model
from popfit.solve import layout as row
from popfit.solve.lanes import Flags, Lanes, Program, total
from popfit.solve.machine import Kernel, compile_program
from popfit.solve.methods import Step, Vector, explicit_step, stiff_step
from popfit.solve.system import OdeSystem, build_system

LARGEST_STATE = 1e100
DOUBTS_BEFORE_SWITCHING = 20


@lru_cache(maxsize=512)
def step_kernel(model: Model, tangents: bool, stiff: bool) -> Kernel:
    system = build_system(model, tangents)
    size = len(system.variables)
    program = Program(row.VARIABLES + 3 * size + len(system.constants))
    _write_step(program, system, stiff)
    details = [text for text, wanted in (("sensitivities", tangents), ("stiff method", stiff)) if wanted]
    return compile_program(program, f"{model.name} ({', '.join(details) or 'equations'})")


def _write_step(program: Program, system: OdeSystem, stiff: bool) -> None:
    size, load = len(system.variables), program.load
    y, f, peak = ([load(row.VARIABLES + group * size + i) for i in range(size)] for group in range(3))
    constants = [load(index) for index in range(row.VARIABLES + 3 * size, program.rows)]
    now, proposed, target, span = load(row.NOW), load(row.PROPOSED), load(row.TARGET), load(row.SPAN)

    # Equal steps up to the stop leave no sliver of a step before it.
    pieces = program.call("ceil", (target - now) / proposed - 0.05).at_least(1.0)
    h = (target - now) / pieces
    step = (stiff_step if stiff else explicit_step)(system, load(row.START) + now, y, f, constants, h)

    squared_error = _squared_error(program, system, y, peak, step)
    accepted = squared_error <= 1.0
    last_piece = pieces < 1.5
    now = accepted.choose(last_piece.choose(target, now + h), now)
    following = h * _step_factor(squared_error, stiff)
    cut_short = accepted & last_piece & ~(following < h)
    following = cut_short.choose(following.at_least(proposed), following)

    y = [accepted.choose(new, old) for new, old in zip(step.y, y, strict=True)]
    f = [accepted.choose(new, old) for new, old in zip(step.rates, f, strict=True)]
    _remove_extinct(system, y, f, load(row.FLOOR), now)

    wrong_method = step.wrong_method
    if not stiff:  # the stiff method pays only if it can take far longer steps
        wrong_method = wrong_method & (pieces > 4.0) & (span - now > 200.0 * h)
    doubt = load(row.DOUBT)
    doubt = wrong_method.choose(doubt + 1.0, (doubt - 0.25).at_least(0.0))
    steps_left = load(row.STEPS_LEFT) - 1.0
    largest = total([abs(value) for value in y[: system.states]])

    signal = (doubt > DOUBTS_BEFORE_SWITCHING).choose(row.SWITCH_METHOD, row.RUNNING)
    signal = (steps_left < 0.0).choose(row.OUT_OF_STEPS, signal)
    stalled = following <= 1e-15 * now + 1e-40 * span
    signal = stalled.choose((squared_error <= math.inf).choose(row.STALLED, row.UNDEFINED), signal)
    signal = (accepted & last_piece).choose(row.ARRIVED, signal)
    signal = (largest > LARGEST_STATE).choose(row.BLOWN_UP, signal)

    program.store(row.NOW, now)
    program.store(row.PROPOSED, following)
    program.store(row.SIGNAL, signal)
    program.store(row.DOUBT, doubt)
    program.store(row.STEPS_LEFT, steps_left)
    for i in range(size):
        program.store(row.VARIABLES + i, y[i])
        program.store(row.VARIABLES + size + i, f[i])
        if not system.stays_positive[i % system.states]:
            program.store(row.VARIABLES + 2 * size + i, abs(y[i]).at_least(peak[i]))


def _squared_error(program: Program, system: OdeSystem, y: Vector, peak: Vector, step: Step) -> Lanes:
    """The error against the tolerance. It is relative, because populations fall to 1e-30 and recover."""
    sizes = [abs(old).at_least(abs(new)) for old, new in zip(y, step.y, strict=True)]
    ratios = []
    for i, size in enumerate(sizes):
        state = i % system.states
        scale = size + program.load(row.FLOOR)
        if i != state:  # a sensitivity need be no more exact than its state
            scale = scale + sizes[state]
        if not system.stays_positive[state]:  # near a change of sign only rounding is left
            scale = scale + 1e-6 * peak[i]
        if i != state or not system.stays_absent[state]:
            # Leaving exactly zero, no step is short enough for a relative error.
            scale = scale + y[i].is_zero().choose(1e-4 * program.load(row.SPAN) * abs(step.rates[i]), 0.0)
        ratios.append(step.error[i] / scale)
    rtol = program.load(row.RTOL)
    # Zero times the new rates carries their NaN, if any, into the sum.
    return total([ratio * ratio for ratio in ratios]) / (rtol * rtol) + 0.0 * total(step.rates)


def _step_factor(squared_error: Lanes, stiff: bool) -> Lanes:
    """0.9 * error^(-1/order) by square roots, since a power has no vector instruction."""
    eighth = squared_error.sqrt().sqrt().sqrt()
    root = eighth if stiff else eighth.sqrt() * eighth.sqrt().sqrt()  # 3/32, for 1/10
    return (0.9 / root).at_least(0.2).at_most(8.0)


def _remove_extinct(system: OdeSystem, y: Vector, f: Vector, floor: Lanes, now: Lanes) -> None:
    """Make exactly zero what is under the floor, or reaches zero sooner than the clock can resolve."""
    for state in (state for state in range(system.states) if system.stays_absent[state]):
        size = abs(y[state])
        vanishing: Flags = (y[state] > 0.0) & (y[state] + 1e-12 * now * f[state] < 0.0)
        extinct = (size > 0.0) & ((size < floor) | vanishing)
        for i in range(state, len(y), system.states):
            y[i], f[i] = extinct.choose(0.0, y[i]), extinct.choose(0.0, f[i])

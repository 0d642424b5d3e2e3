"""One trajectory of a model, by names."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from popfit.errors import InputError, NoResultError, unknown
from popfit.model.model import Model, load_model
from popfit.records import Array, Frame, Indices, Tabular, as_frame
from popfit.solve.formulas import compile_formulas, model_inputs, model_symbols
from popfit.solve.ode import Accuracy, solve
from popfit.solve.system import build_system

MOST_TIMES = 5_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Trajectory(Tabular):
    model: Model
    times: Array  # (T,)
    names: tuple[str, ...]  # the states, then the observables
    values: Array  # (T, len(names))
    replicate: Indices | None = None  # (T,) from 1, where the rows are of several paths, one after another

    def to_frame(self) -> Frame:
        frame = as_frame(np.column_stack([self.times, self.values]), columns=["t", *self.names])
        if self.replicate is not None:
            frame.insert(0, "replicate", self.replicate, allow_duplicates=True)
        return frame

    def _heading(self) -> str:
        return f"Simulated from {self.model.name}"


def simulate(
    model: str | os.PathLike[str] | Model,
    initial: Mapping[str, float],
    times: ArrayLike,
    parameters: Mapping[str, float] | None = None,
    *,
    preset: str | None = None,
) -> Trajectory:
    """The model's states and observables at `times`, starting from `initial` at the first of them."""
    model = load_model(model)
    values, clock = model.values(preset, parameters), checked_times(times)
    accuracy = Accuracy(rtol=1e-10, max_steps=20_000_000)
    solution = solve(model, initial_state(model, initial), values, clock, accuracy=accuracy)
    states = solution.states[0]
    if failure := solution.failure(model, values):
        raise NoResultError(f"{model.name} could not be followed: {failure}.")
    return trajectory(model, clock, states, values)


def trajectory(model: Model, clock: Array, states: Array, values: Array) -> Trajectory:
    """The (T, n) `states` with their observables, for (m,) parameter `values`."""
    observe = compile_formulas(model.observables.values(), model_symbols(model))
    observed = observe(model_inputs(states, values, clock))
    return Trajectory(model, clock, (*model.states, *model.observables), np.hstack([states, observed]))


def checked_times(times: ArrayLike) -> Array:
    clock = np.array(times, dtype=float)
    if clock.ndim != 1 or not 0 < len(clock) <= MOST_TIMES:
        raise InputError(f"times must be a list of 1 to {MOST_TIMES:,} numbers, such as range(51).")
    if not np.isfinite(clock).all() or (np.diff(clock) < 0).any():
        raise InputError("times must be finite and in rising order.")
    return clock


def time_grid(first: float, until: float, step: float, most: int = MOST_TIMES) -> Array:
    """Even steps from `first`, of which the last may be shorter."""
    for option, value, least in (("--until", until, first), ("--step", step, 0.0)):
        if not least < value < math.inf:
            raise InputError(f"{option} {value:g}: give a number above {least:g}.")
    if (until - first) / step >= most:
        raise InputError(f"That would be over {most:,} rows. Give a larger --step.")
    steps = max(math.ceil((until - first) / step - 1e-9), 1)
    return np.append(first + step * np.arange(steps), until)


def initial_state(model: Model, initial: Mapping[str, float]) -> Array:
    """(n,) starting values from their names. Every state must be given."""
    for name, value in initial.items():
        if name not in model.states:
            raise unknown("state", name, model.states, f"model {model.name}")
        if not math.isfinite(value):
            raise InputError(f"The starting value {name} = {value} is not a finite number. Give one.")
        if value < 0 and build_system(model, False).stays_positive[model.states.index(name)]:
            raise InputError(f"The starting value {name} = {value:g}: a population cannot be negative.")
    if missing := [state for state in model.states if state not in initial]:
        raise InputError(f"No starting value for {', '.join(missing)}. Give one, or 0 for an absent species.")
    return np.array([initial[state] for state in model.states], dtype=float)

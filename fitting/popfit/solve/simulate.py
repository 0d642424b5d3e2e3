"""One trajectory of a model, by names."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from popfit.errors import InputError, NoResultError, unknown
from popfit.model.model import Model, load_model
from popfit.records import Array, Frame, Tabular, as_frame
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

    def to_frame(self) -> Frame:
        return as_frame(np.column_stack([self.times, self.values]), columns=["t", *self.names])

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
    values, clock = model.values(preset, parameters), np.array(times, dtype=float)
    if clock.ndim != 1 or not 0 < len(clock) <= MOST_TIMES:
        raise InputError(f"times must be a list of 1 to {MOST_TIMES:,} numbers, such as range(51).")
    if not np.isfinite(clock).all() or (np.diff(clock) < 0).any():
        raise InputError("times must be finite and in rising order.")
    accuracy = Accuracy(rtol=1e-10, max_steps=20_000_000)
    solution = solve(model, initial_state(model, initial), values, clock, accuracy=accuracy)
    states = solution.states[0]
    if failure := solution.failure(model, values):
        raise NoResultError(f"{model.name} could not be followed: {failure}.")
    observe = compile_formulas(model.observables.values(), model_symbols(model))
    observed = observe(model_inputs(states, values, clock))
    return Trajectory(model, clock, (*model.states, *model.observables), np.hstack([states, observed]))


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

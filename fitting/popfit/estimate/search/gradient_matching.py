"""Gradient matching: make the model's rates agree with the data's slopes, with no solve at all.

It cannot lose the phase of a cycle, so it leads starts away from the flat line that traps a direct fit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from popfit.likelihood.likelihood import Likelihood
from popfit.likelihood.objective import Objective
from popfit.likelihood.predictor import absent_states
from popfit.model.model import Model
from popfit.records import Array, Indices, Mask
from popfit.solve.formulas import compile_formulas, model_inputs, model_symbols, partial_derivatives, rates

_MOST_INTERVALS = 200


@dataclass(frozen=True)
class SlopeProblem:
    """A `descent.Problem` over S intervals between counts, in which every state present was counted."""

    model: Model
    objective: Objective
    places: Indices  # (S, m)
    times: Array  # (S,) midpoints
    states: Array  # (S, n)
    slopes: Array  # (S, n)
    weights: Array  # (S, n)

    @property
    def moving(self) -> int:
        return self.objective.moving

    def take(self, versions: Indices) -> SlopeProblem:
        return self

    def predict(self, x: Array) -> Array:
        values = self.objective.everything(x)[:, self.places]
        return rates(self.model, self.states, values, self.times).reshape(len(x), -1)

    def residuals(self, x: Array, predicted: Array) -> Array:
        return (predicted - self.slopes.ravel()) * self.weights.ravel()

    def loglik(self, x: Array, predicted: Array) -> Array:
        squares = (self.residuals(x, predicted) ** 2).sum(axis=1)
        return np.where(np.isfinite(squares), -0.5 * self.slopes.size * np.log(squares + 1e-300), -np.inf)

    def jacobian(self, x: Array, predicted: Array, sizes: Array) -> Array:
        model = self.model
        formulas = partial_derivatives(model.equations, model.parameter_symbols)
        inputs = model_inputs(self.states, self.objective.everything(x)[:, self.places], self.times)
        by_parameter = compile_formulas(formulas, model_symbols(model))(inputs).reshape(
            len(x), *self.states.shape, -1
        )
        chosen = self.places[:, :, None] == self.objective.places[: self.moving]  # (S, m, moving)
        jacobian = (by_parameter @ (chosen * 1.0)) * self.weights[..., None]
        return jacobian.reshape(len(x), -1, self.moving) * sizes[:, None]

    def with_better_noise(self, x: Array, predicted: Array, held: Mask | None = None) -> Array:
        return x


def slope_problem(likelihood: Likelihood) -> SlopeProblem | None:
    """None when the data do not show every state often enough."""
    parts = [_intervals(likelihood, index) for index in range(len(likelihood.cultures))]
    places, times, states, slopes = (np.concatenate(column) for column in zip(*parts, strict=True))
    if len(times) < 4 or not likelihood.model.parameters:
        return None
    kept = np.unique(np.linspace(0, len(times) - 1, _MOST_INTERVALS).astype(int))
    # Errors are taken as relative, except for small counts.
    level = np.abs(states) + 0.2 * np.abs(states).mean(axis=0)
    weights = 1 / np.where(level > 0, level, np.inf)
    chosen = (column[kept] for column in (places, times, states, slopes, weights))
    return SlopeProblem(likelihood.model, likelihood.objective, *chosen)


def _intervals(likelihood: Likelihood, index: int) -> tuple[Indices, Array, Array, Array]:
    model, data, predictor = likelihood.model, likelihood.data, likelihood.objective.predictor
    culture, own = likelihood.cultures[index], predictor.cell_culture == index
    means = np.bincount(predictor.cell, data.value) / np.bincount(predictor.cell)
    times = np.unique(predictor.cell_time[own])
    series, absent = np.full((len(times), len(model.states)), np.nan), absent_states(model, culture)
    for column, state in enumerate(model.state_symbols):
        if state in absent:
            series[:, column] = 0.0
        elif state.name in data.quantities:
            cells = own & (predictor.cell_quantity == data.quantities.index(state.name))
            if cells.any():
                series[:, column] = np.interp(times, predictor.cell_time[cells], means[cells], np.nan, np.nan)
    early, late = series[:-1], series[1:]
    usable = np.isfinite(early + late).all(axis=1)
    for event in culture.events:
        usable &= ~((times[:-1] <= event.time) & (event.time < times[1:]))
    with np.errstate(all="ignore"):
        # The logarithmic mean makes slope/state exact for exponential growth, however sparse the counts.
        growing = (early > 0) & (late > 0) & (np.abs(late - early) > 1e-9 * early)
        middle = np.where(growing, (late - early) / np.log(late / early), (early + late) / 2)
    slopes = (late - early) / np.diff(times)[:, None]
    places = np.tile(np.array(culture.places, dtype=np.intp), (usable.sum(), 1))
    return places, (times[:-1] + np.diff(times) / 2)[usable], middle[usable], slopes[usable]

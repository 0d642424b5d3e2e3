"""Solving a list of cultures in one batch."""

from collections.abc import Sequence

import numpy as np
import sympy

from popfit.likelihood.design import Culture
from popfit.likelihood.parameter_map import ParameterMap
from popfit.model.model import Model
from popfit.records import Array
from popfit.solve.formulas import compile_formulas, partial_derivatives
from popfit.solve.ode import Accuracy, Jump, Solution, solve, solve_tangents


def amounts_of(culture: Culture) -> tuple[sympy.Expr, ...]:
    """Rows of n formulas: the initial values, then each event's scale and shift."""
    return (*culture.initial, *(part for event in culture.events for part in event.scale + event.shift))


def batch_key(culture: Culture) -> object:
    """Cultures with equal keys can share a Recipe: their amounts are all numbers, or the same formulas."""
    amounts = amounts_of(culture)
    return tuple(event.time for event in culture.events), amounts if _vary(amounts) else None


def _vary(formulas: Sequence[sympy.Expr]) -> bool:
    return not all(formula.is_number for formula in formulas)


class Recipe:
    """x is (B, k) free parameters. Results have B*C members, for C cultures."""

    def __init__(
        self, model: Model, cultures: Sequence[Culture], parameters: ParameterMap, t0: float
    ) -> None:
        self.model, self.t0, n = model, t0, len(model.states)
        self.values = parameters.of_cultures(cultures)
        self.fitted = np.array([culture.fitted_initial for culture in cultures]) >= 0  # (C, n)
        self.events = [(event.time, 2 * row + 1, 2 * row + 2) for row, event in enumerate(cultures[0].events)]
        self.formulas = amounts_of(cultures[0])
        self.numbers = None
        if not _vary(self.formulas):
            self.numbers = np.array(list(map(amounts_of, cultures)), dtype=float).reshape(
                len(cultures), -1, n
            )

    def inputs(self, x: Array) -> tuple[Array, Array]:
        """(B*C, m) model parameters, and (B*C, rows, n) amounts with the fitted initial values in the first row."""
        own, (count, n), m = self.values(x), self.fitted.shape, len(self.model.parameters)
        values = own[..., :m].reshape(len(x) * count, m)
        amounts = np.empty((len(x), count, 1 + 2 * len(self.events), n))
        if self.numbers is None:
            amounts.flat[:] = compile_formulas(self.formulas, self.model.parameter_symbols)(values)
        else:
            amounts[:] = self.numbers
        np.copyto(amounts[:, :, 0], own[..., m:], where=self.fitted)
        return values, amounts.reshape(len(values), *amounts.shape[2:])

    def solve(self, x: Array, times: Array, accuracy: Accuracy) -> Solution:
        values, amounts = self.inputs(x)
        jumps = [Jump(time, amounts[:, scale], amounts[:, shift]) for time, scale, shift in self.events]
        return solve(self.model, amounts[:, 0], values, times, t0=self.t0, events=jumps, accuracy=accuracy)

    def solve_along(self, x: Array, direction: Array, times: Array, accuracy: Accuracy) -> Solution:
        """With one tangent each: `direction` (B*C, m + n) changes the parameters and the initial values."""
        (values, amounts), m = self.inputs(x), len(self.model.parameters)
        d_values, changes = direction[:, None, :m], np.zeros((len(values), 1, *amounts.shape[1:]))
        if self.numbers is None:
            symbols = self.model.parameter_symbols
            slopes = compile_formulas(partial_derivatives(self.formulas, symbols), symbols)(values)
            changes.flat[:] = (slopes.reshape(len(values), -1, m) * d_values).sum(axis=2)
        jumps = [
            Jump(time, amounts[:, scale], amounts[:, shift], changes[:, :, scale], changes[:, :, shift])
            for time, scale, shift in self.events
        ]
        d_initial = direction[:, None, m:] + changes[:, :, 0]
        return solve_tangents(
            self.model,
            amounts[:, 0],
            values,
            times,
            d_initial,
            d_values,
            t0=self.t0,
            events=jumps,
            accuracy=accuracy,
        )


def recipes(
    model: Model, cultures: Sequence[Culture], parameters: ParameterMap, t0: float
) -> list[tuple[list[int], Recipe]]:
    """As few as will serve these cultures, each with the places of its own among them."""
    together: dict[object, list[int]] = {}
    for place, culture in enumerate(cultures):
        together.setdefault(batch_key(culture), []).append(place)
    return [
        (own, Recipe(model, [cultures[place] for place in own], parameters, t0)) for own in together.values()
    ]

"""The two things that a profile can hold in place: a parameter, and a quantity computed from several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.estimate.identifiability.quantity import Quantity
from popfit.estimate.search.descent import Problem
from popfit.records import Array, Indices, Mask


@dataclass(frozen=True)
class Axis:
    """Positions along it are the log of the value, or the value in units of `size`."""

    quantity: Quantity
    column: int | None  # set for a parameter itself
    log: bool
    size: float

    @np.errstate(all="ignore")
    def position(self, x: Array) -> Array:
        value = self.quantity.values(x) if self.column is None else x[..., self.column]
        return np.log(value) if self.log else value / self.size

    def value(self, position: float) -> float:
        return float(np.exp(position) if self.log else position * self.size)

    @np.errstate(all="ignore")
    def gradient(self, x: Array) -> Array:
        """(..., k) of the position."""
        if self.column is None:
            gradient, value = self.quantity.gradients(x), self.quantity.values(x)
        else:
            gradient, value = np.eye(x.shape[-1])[self.column], x[..., self.column]
        return gradient / (value[..., None] if self.log else self.size)


@dataclass(frozen=True)
class Tethered:
    """A problem with a stiff spring that pulls a quantity to each member's target.

    The spring gives a little, but that costs nothing: wherever the quantity comes to rest, the point is the
    likeliest with that value, and so lies exactly on the profile.
    """

    problem: Problem
    axis: Axis
    targets: Array  # (B,) positions
    slack: Array  # (B,) the miss that costs half a unit of log-likelihood

    @property
    def moving(self) -> int:
        return self.problem.moving

    def take(self, versions: Indices) -> Tethered:
        return replace(self, targets=self.targets[versions], slack=self.slack[versions])

    def predict(self, x: Array) -> Array:
        return self.problem.predict(x)

    def _stretch(self, x: Array) -> Array:
        return (self.axis.position(x) - self.targets) / self.slack

    def loglik(self, x: Array, predicted: Array) -> Array:
        total = self.problem.loglik(x, predicted) - 0.5 * self._stretch(x) ** 2
        return np.where(np.isfinite(total), total, -np.inf)

    def residuals(self, x: Array, predicted: Array) -> Array:
        return np.column_stack([self.problem.residuals(x, predicted), self._stretch(x)])

    def jacobian(self, x: Array, predicted: Array, sizes: Array) -> Array:
        row = self.axis.gradient(x)[:, : self.moving] * sizes / self.slack[:, None]
        return np.concatenate([self.problem.jacobian(x, predicted, sizes), row[:, None]], axis=1)

    def with_better_noise(self, x: Array, predicted: Array, held: Mask | None = None) -> Array:
        return self.problem.with_better_noise(x, predicted, held)


def hold(
    problem: Problem,
    coordinates: Coordinates,
    axes: Sequence[Axis],
    targets: Array,
    slack: Array,
    starts: Array,
) -> tuple[Problem, Array, Mask]:
    """The problem, (B, k) starts and held parameters that keep each member at its target.

    `axes` are all parameters, or all one quantity.
    """
    held = np.zeros(starts.shape, dtype=bool)
    if axes[0].column is None:
        return Tethered(problem, axes[0], targets, slack), starts, held
    held[np.arange(len(axes)), np.array([axis.column for axis in axes])] = True
    return problem, np.where(held, coordinates.to_x(targets[:, None]), starts), held

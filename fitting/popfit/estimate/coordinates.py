"""The coordinates that fits and samplers move in: logs of positive parameters, the others in units of a size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from popfit.likelihood.unknowns import Unknown
from popfit.records import Array, Mask

# Stands in for a missing bound on the log scale. Products of two such numbers still fit in a float.
LOG_LIMIT = 100.0


@dataclass(frozen=True, eq=False)
class Coordinates:
    """x is on the natural scale and u in these coordinates; both are (..., k), and the fields are (k,)."""

    log: Mask
    least: Array  # the bounds of x
    most: Array
    size: Array

    @staticmethod
    def of(unknowns: Sequence[Unknown], typical: Array | None = None) -> Coordinates:
        """`typical` (k,) gives the size of linear-scale parameters, by default that of their given values."""
        least, most, given = np.reshape([(e.lower, e.upper, e.value) for e in unknowns], (-1, 3)).T.astype(
            float
        )
        size = np.abs(given) if typical is None else np.maximum(np.abs(typical), 1e-3 * np.abs(given))
        return Coordinates(np.array([e.log_scale for e in unknowns], dtype=bool), least, most, size).sized(
            size
        )

    def sized(self, size: Array) -> Coordinates:
        return replace(self, size=np.minimum(np.where(size > 0, size, 1.0), self.most - self.least))

    def widened(self, factor: float) -> Coordinates:
        """The same, with the bounds of the positive parameters `factor` times further out."""
        factors = np.where(self.log, factor, 1.0)
        return replace(self, least=self.least / factors, most=self.most * factors)

    @cached_property
    def lower(self) -> Array:
        return self.to_u(self.least)

    @cached_property
    def upper(self) -> Array:
        return self.to_u(self.most)

    @np.errstate(all="ignore")
    def to_u(self, x: Array) -> Array:
        return np.where(self.log, np.clip(np.log(x), -LOG_LIMIT, LOG_LIMIT), x / self.size)

    def to_x(self, u: Array) -> Array:
        """A point on or past a bound comes back as exactly that bound."""
        x = self.interior_x(np.where(self.log, np.minimum(np.maximum(u, -LOG_LIMIT), LOG_LIMIT), u))
        return np.where(u <= self._walls[0], self.least, np.where(u >= self._walls[1], self.most, x))

    def interior_x(self, u: Array) -> Array:
        """The same, sooner, for points known to be within the bounds."""
        return np.exp(u, out=u * self.size, where=self.log)

    def slopes(self, x: Array) -> Array:
        """dx/du."""
        return np.where(self.log, x, self.size)

    @cached_property
    def _walls(self) -> tuple[Array, Array]:
        """`lower` and `upper`, but NaN where LOG_LIMIT stands in for a bound."""
        open_below, open_above = self.log & (self.least == 0), np.isinf(self.most)
        return np.where(open_below, np.nan, self.lower), np.where(open_above, np.nan, self.upper)

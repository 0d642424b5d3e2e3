"""Damped Newton steps that stay within bounds, for a batch."""

from dataclasses import dataclass

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.records import Array, Mask

_LONGEST_STEP = 3.0  # in any one coordinate


@dataclass(frozen=True)
class Room:
    """How far each of B points can move in each of its first p coordinates."""

    down: Array  # (B, 1, p)
    up: Array
    pressed: Mask  # (B, p) held, or pushed against a bound

    @staticmethod
    def around(coordinates: Coordinates, u: Array, held: Mask, gradient: Array) -> "Room":
        """`gradient` (B, p) is of what is to be made small."""
        p = gradient.shape[1]
        longest = _LONGEST_STEP * np.where(coordinates.log, 1.0, np.maximum(1.0, np.abs(u)))[:, :p]
        down = np.where(held[:, :p], 0.0, np.maximum((coordinates.lower - u)[:, :p], -longest))
        up = np.where(held[:, :p], 0.0, np.minimum((coordinates.upper - u)[:, :p], longest))
        pressed = held[:, :p] | ((down >= 0) & (gradient > 0)) | ((up <= 0) & (gradient < 0))
        return Room(down[:, None], up[:, None], pressed)

    def step(self, matrix: Array, gradient: Array) -> tuple[Array, Mask]:
        """(B, tries, p) steps for (B, tries, p, p) curvatures, and the coordinates that were pinned.

        What would cross a bound stops on it, and the other parameters make up for that.
        """
        pinned = np.repeat(self.pressed[:, None], matrix.shape[1], axis=1)
        step = solve_pinned(matrix, -gradient[:, None], pinned, np.zeros(pinned.shape))
        if (crossing := (step < self.down) | (step > self.up)).any():
            pinned = pinned | crossing
            step = self.clip(solve_pinned(matrix, -gradient[:, None], pinned, self.clip(step)))
        return step, pinned

    def clip(self, step: Array) -> Array:
        return step.clip(self.down, self.up)


def solve_pinned(matrix: Array, right: Array, pinned: Mask, given: Array) -> Array:
    """Solve matrix @ step = right in the coordinates that are not pinned; the others take `given`."""
    known = np.where(pinned, given, 0.0)
    right = np.where(pinned, 0.0, right - (matrix @ known[..., None])[..., 0])
    reduced = np.where(pinned[..., None] | pinned[..., None, :], np.eye(pinned.shape[-1]), matrix)
    return known + or_zero(np.linalg.solve(reduced, right[..., None])[..., 0])


def or_zero(values: np.ndarray) -> Array:
    return np.where(np.isfinite(values), values, 0.0)

"""Derivatives by finite differences, where a likelihood gives none. The points of each are solved as a batch."""

from collections.abc import Callable

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.records import Array, Indices

Function = Callable[[Array], Array]  # of (B, k) points

_SLOPE_STEP = 1e-6  # 1e-4 stalls the climb where a population recovers from a deep trough
_CURVATURE_STEP = 2e-3


@np.errstate(all="ignore")
def slopes(function: Function, coordinates: Coordinates, u: Array, columns: Indices) -> Array:
    """(..., columns) at the (k,) point u. One-sided at a bound, and not finite where a neighbour fails."""
    steps = _SLOPE_STEP * np.eye(len(u))[columns]
    ends = np.clip([u - steps, u + steps], coordinates.lower, coordinates.upper)
    below, above = np.split(function(coordinates.to_x(np.concatenate(ends))), 2)
    return (above - below).T / (ends[1] - ends[0]).sum(axis=1)


def gradient(loglik: Function, coordinates: Coordinates, u: Array, columns: Indices) -> Array:
    """(columns,) `slopes`, with 0 where a neighbour fails."""
    return np.nan_to_num(slopes(loglik, coordinates, u, columns), posinf=0.0, neginf=0.0)


@np.errstate(all="ignore")
def curvatures(loglik: Function, coordinates: Coordinates, u: Array, columns: Indices, sizes: Array) -> Array:
    """(columns, columns) minus the Hessian at the (k,) point u, by steps of `sizes`; 0 where a neighbour fails."""
    steps, hessian = sizes[:, None] * np.eye(len(u))[columns], np.zeros((len(columns), len(columns)))
    for i, step in enumerate(steps):
        corners = [u + first * step + second * steps[: i + 1] for first in (1, -1) for second in (1, -1)]
        scores = loglik(coordinates.to_x(np.concatenate(corners))).reshape(4, -1)
        hessian[i, : i + 1] = (np.c_[[1, -1, -1, 1]] * scores / (4 * sizes[i] * sizes[: i + 1])).sum(axis=0)
    return -np.nan_to_num(hessian + np.tril(hessian, -1).T, posinf=0.0, neginf=0.0)


def observed_information(loglik: Function, coordinates: Coordinates, u: Array) -> Array:
    """(k, k) at u, or just beside it if it is on a bound."""
    sizes = np.minimum(_CURVATURE_STEP, (coordinates.upper - coordinates.lower) / 8)
    centre = np.clip(u, coordinates.lower + 4 * sizes, coordinates.upper - 4 * sizes)
    fine, coarse = (curvatures(loglik, coordinates, centre, np.arange(len(u)), h) for h in (sizes, 2 * sizes))
    # Richardson's extrapolation. Without it, the steep sides of a flat ridge would pass for a peak along it.
    return (4 * fine - coarse) / 3

"""The covariance of the estimates from a likelihood that is a sum of one-step-ahead terms.

The outer product of the terms' slopes shows exactly which directions are flat, and gives the natural units for the
others. In those units the observed information is then measured, and it is what the errors rest on.
"""

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.likelihood.interface import SumOfTerms
from popfit.records import Array, Mask

_STEPS = 1e-3 * 10.0 ** np.arange(5)  # tried in turn, until the terms move by more than the solver's error
_FELT = 1e-4
_CURVATURE_STEP, _LONGEST = 0.2, 0.03  # in standard errors, and in the fit's coordinates
_VAGUE = 3.0  # a standard error in those coordinates, beyond which no curvature is worth measuring
_LEAST_RATIO = 0.05  # of the observed information to the outer product


def term_slopes(problem: SumOfTerms, coordinates: Coordinates, x: Array) -> Array:
    """(terms, k) at the (k,) x; one-sided on a bound or beside a failure, and 0 for a parameter with no effect."""
    u, middle = coordinates.to_u(x), problem.shares(x[None])
    slopes, waiting = np.zeros((len(x), middle.shape[1])), np.arange(len(x))
    on_edge = (u <= coordinates.lower) | (u >= coordinates.upper)
    for step in _STEPS:
        if not len(waiting):
            break
        moves = step * np.eye(len(x))[waiting]
        ends = np.clip([u - moves, u + moves], coordinates.lower, coordinates.upper)
        shares = problem.shares(coordinates.to_x(np.concatenate(ends))).reshape(2, len(waiting), -1)
        solved = np.isfinite(shares).all(axis=2, keepdims=True)
        (below, above), ends = np.where(solved, shares, middle), np.where(solved, ends, u)
        felt = np.linalg.norm(above - below, axis=1) > _FELT
        # A long step from a bound shows which way the terms go, but makes the parameter look better known than it is.
        length = np.where(on_edge[waiting] | (step < 0.5), (ends[1] - ends[0]).sum(axis=1), 1 / _FELT)
        slopes[waiting[felt]] = (above - below)[felt] / length[felt, None]
        waiting = waiting[~felt]
    return slopes.T


def observed_correction(
    problem: SumOfTerms, coordinates: Coordinates, x: Array, slopes: Array, inside: Mask
) -> Array:
    """(k, k) T, such that T C T' is the covariance by the observed information if C is that by the outer product."""
    k, u = len(x), coordinates.to_u(x)
    values, vectors = np.linalg.eigh(slopes[:, inside].T @ slopes[:, inside])
    known = values > _VAGUE**-2
    axes, duals = np.zeros((2, int(known.sum()), k))  # the first are one standard error long
    axes[:, inside], duals[:, inside] = (
        vectors.T[known] * values[known, None] ** power for power in (-0.5, 0.5)
    )
    room = np.minimum(np.minimum(u - coordinates.lower, coordinates.upper - u) / 2, _LONGEST)
    sizes = np.minimum(
        np.where(axes != 0, room / np.abs(axes), np.inf).min(axis=1, initial=np.inf), _CURVATURE_STEP
    )
    steps, (first, second) = sizes[:, None] * axes, np.triu_indices(len(axes), 1)
    moves = np.vstack([steps, steps[first] + steps[second]])
    points = coordinates.to_x(np.vstack([u + moves, u - moves]))
    heights = np.concatenate(
        [problem.loglik(part) for part in np.split(points, range(128, len(points), 128))]
    )
    drops = 2 * problem.loglik(x[None])[0] - heights.reshape(2, -1).sum(axis=0)
    own = drops[: len(axes)]
    information = np.diag(own)
    information[first, second] = information[second, first] = (
        drops[len(axes) :] - own[first] - own[second]
    ) / 2
    information /= np.outer(sizes, sizes)
    # Steps too short to measure, or beside a failure, leave the outer product as it is.
    measured = np.isfinite(information) & (np.outer(sizes, sizes) > 1e-5)
    ratios, turns = np.linalg.eigh(np.where(measured, information, np.eye(len(axes))))
    stretch = (turns / np.sqrt(np.maximum(ratios, _LEAST_RATIO))) @ turns.T
    return np.eye(k) + axes.T @ (stretch - np.eye(len(axes))) @ duals

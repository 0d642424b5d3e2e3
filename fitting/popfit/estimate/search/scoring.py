"""Climbing a likelihood that is a sum of one-step-ahead terms, from many starts at once.

The outer product of the terms' slopes stands in for the curvature (Berndt, Hall, Hall & Hausman 1974), so the very
first step already knows the valley. That is right only where the model is, so the last few steps correct it by BFGS.
"""

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.estimate.search.bounded import Room, or_zero
from popfit.likelihood.interface import SumOfTerms
from popfit.records import Array, Mask

_SLOPE_STEP = 3e-5
_DAMPINGS = np.array([0.03, 0.3, 3.0])  # multiples of the last, tried together
_STRETCH = 2.5  # of one more trial: far from the optimum, the outer product overstates the curvature
_MEMORY = 8
_PATIENCE = 3
_LARGEST_SLOPES = 2_000_000  # numbers held at once


def batch_size(problem: SumOfTerms, x: Array) -> int:
    """How many of the (B, k) x can climb together."""
    return max(1, _LARGEST_SLOPES // (problem.term_count * (x.shape[1] + 4)))


@np.errstate(all="ignore")
def climb(
    problem: SumOfTerms, coordinates: Coordinates, x: Array, held: Mask, iterations: int, tolerance: float
) -> tuple[Array, Array, Mask]:
    """From (B, k) x: where each ended, the (B,) log-likelihoods there, and whether the climbs came to an end."""
    shares = problem.shares(x)
    loglik, (members, k) = _total(shares), x.shape
    damping, patience = np.full(members, np.nan), np.where(np.isfinite(loglik), _PATIENCE, -1)
    patience[held.all(axis=1) & (patience > 0)] = 0
    places, gradients = np.full((2, members, _MEMORY + 1, k), np.nan)
    own, active = problem, np.arange(members)
    for _ in range(iterations):
        if not len(staying := np.flatnonzero(patience[active] > 0)):
            break
        own, active = own.take(staying), active[staying]
        u, near = coordinates.to_u(x[active]), own.around(x[active])
        if near is not own:  # differences must be taken on one and the same function
            own, shares[active] = near, near.shares(x[active])
            loglik[active] = _total(shares[active])
        gradient, curvature = _slopes(own, coordinates, x[active], shares[active], held[active])
        for trail, newest in ((places, u), (gradients, gradient)):
            trail[active] = np.concatenate([trail[active, 1:], newest[:, None]], axis=1)
        room = Room.around(coordinates, u, held[active], gradient)
        first = np.linalg.norm(np.where(room.pressed, 0.0, gradient), axis=1)
        least = 1e-12 * curvature.trace(axis1=1, axis2=2) + 1e-9
        dampings = (
            np.maximum(np.where(np.isnan(damping[active]), first, damping[active]), least)[:, None]
            * _DAMPINGS
        )
        corrected = _corrected(curvature, np.diff(places[active], axis=1), np.diff(gradients[active], axis=1))
        # The uncorrected matrix is tried too, since steps from far away can teach the wrong shape.
        matrices = np.stack([*[corrected] * len(_DAMPINGS), curvature], axis=1)
        dampings = dampings[:, [*range(len(_DAMPINGS)), 1]]
        steps = room.step(matrices + dampings[..., None, None] * np.eye(k), gradient)[0]
        steps = np.concatenate([steps, room.clip(_STRETCH * steps[:, 1:2])], axis=1)
        dampings = np.c_[dampings, dampings[:, 1]]

        trials = np.where(steps == 0, x[active, None], coordinates.to_x(u[:, None] + steps))
        tried = own.take(np.repeat(np.arange(len(active)), steps.shape[1])).shares(trials.reshape(-1, k))
        heights = _total(tried).reshape(len(active), -1)
        rows, best = np.arange(len(active)), heights.argmax(axis=1)
        gain = heights[rows, best] - loglik[active]
        up = gain > 0
        x[active[up]], loglik[active[up]] = trials[rows, best][up], heights[rows, best][up]
        shares[active[up]] = tried[rows * steps.shape[1] + best][up]
        damping[active] = np.where(up, dampings[rows, best], 1e3 * dampings[:, 1])
        promised = -0.5 * (gradient * steps[:, 0]).sum(axis=1)
        spent = np.where(promised < tolerance, _PATIENCE, 1)
        patience[active] = np.where(gain > tolerance, _PATIENCE, np.maximum(patience[active] - spent, 0))
    return x, loglik, patience == 0


def _total(shares: Array) -> Array:
    total = shares.sum(axis=1)
    return np.where(np.isfinite(total), total, -np.inf)


def _slopes(
    problem: SumOfTerms, coordinates: Coordinates, x: Array, shares: Array, held: Mask
) -> tuple[Array, Array]:
    """The (B, k) gradient of minus the log-likelihood, and the (B, k, k) outer product, by forward differences."""
    u, (member, column) = coordinates.to_u(x), np.nonzero(~held)
    steps = np.where(u + _SLOPE_STEP > coordinates.upper, -_SLOPE_STEP, _SLOPE_STEP)
    points, rows = x[member], np.arange(len(member))
    points[rows, column] = coordinates.to_x(u + steps)[member, column]
    slopes = np.zeros((*x.shape, shares.shape[1]))
    slopes[member, column] = (problem.take(member).shares(points) - shares[member]) / steps[
        member, column, None
    ]
    slopes[~(np.abs(slopes) < 1e100).all(axis=2)] = 0.0
    curvature = problem.curvature(slopes)
    # A forward difference is the slope half a step on. Along a long valley, that would stop the climb short.
    return -slopes.sum(axis=2) - 0.5 * steps * curvature.diagonal(axis1=1, axis2=2), curvature


def _corrected(matrix: Array, moves: Array, changes: Array) -> Array:
    """(B, k, k) after BFGS updates for the (B, steps, k) `moves` and `changes` of gradient, with Powell's damping."""
    for s, y in zip(or_zero(moves).swapaxes(0, 1), or_zero(changes).swapaxes(0, 1), strict=True):
        expected = (matrix @ s[..., None])[..., 0]
        had, seen = (s * expected).sum(axis=1, keepdims=True), (s * y).sum(axis=1, keepdims=True)
        trust = np.where(seen < 0.2 * had, 0.8 * had / (had - seen), 1.0)
        y = trust * y + (1 - trust) * expected
        gained, lost = y / np.sqrt((s * y).sum(axis=1, keepdims=True)), expected / np.sqrt(had)
        update = gained[:, :, None] * gained[:, None] - lost[:, :, None] * lost[:, None]
        matrix = matrix + np.where((had > 1e-8)[..., None], or_zero(update), 0.0)
    return matrix

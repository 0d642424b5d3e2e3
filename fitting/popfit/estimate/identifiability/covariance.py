"""Standard errors from the Fisher information, and which parameters should not be given one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from popfit.estimate.coordinates import LOG_LIMIT, Coordinates
from popfit.likelihood.noise.base import Levels
from popfit.likelihood.objective import Objective
from popfit.records import Array, Indices, Mask

# A direction is flat when its singular value is this small beside the largest. The Jacobian is good to about
# 1e-10, so a smaller threshold would take rounding for information.
FLAT = 1e-7
# Past this standard error on the log scale, a 95% interval spans more than a factor of 2,500.
WIDEST_LOG_ERROR = 2.0
# With fewer degrees of freedom the curve runs through the counts, and their likelihood has no upper limit.
LEAST_SPARE = 0.5


@dataclass(frozen=True)
class Covariance:
    """All shapes are over the k free parameters."""

    matrix: Array  # natural scale. Flat directions are left out, so it holds for determined combinations only
    at_bound: Mask
    flat: Mask  # part of a direction in which the predictions do not change at all
    vague: Mask  # not flat, but too uncertain for a standard error to mean anything
    flat_directions: Array  # (f, k) in the fit's coordinates
    rank: int  # of the predictions' Jacobian
    spare: Array  # (Q,) the degrees of freedom behind each quantity's sigma; infinite where none is estimated

    @property
    def stderr(self) -> Array:
        """NaN where there is no honest one."""
        return np.where(self.at_bound | self.flat | self.vague, np.nan, np.sqrt(np.diag(self.matrix)))


@np.errstate(all="ignore")
def covariance(objective: Objective, coordinates: Coordinates, x: Array) -> Covariance:
    p, k, u, slopes = objective.moving, len(x), coordinates.to_u(x), coordinates.slopes(x)
    on_edge = (u <= coordinates.lower) | (u >= coordinates.upper)
    at_bound = on_edge & ~(coordinates.log & (np.abs(u) >= LOG_LIMIT))
    predicted, matrix, flat = objective.predict(x[None]), np.zeros((k, k)), np.zeros(k, dtype=bool)
    directions, rank = np.zeros((0, k)), 0
    changes, levels = _changes(objective, coordinates, x), objective.levels(x[None])

    def jacobian_at(levels: Levels, expected: bool = False) -> Array:
        return np.nan_to_num(
            objective.noise.chain(predicted, levels, changes, expected)[0], posinf=0, neginf=0
        )

    def gradient_at(point: Array) -> Array:
        residuals = objective.residuals(point[None], predicted)[0]
        return np.nan_to_num(residuals @ jacobian_at(objective.levels(point[None])))

    jacobian = jacobian_at(levels, expected=True)
    spare, shrinkage = _degrees_of_freedom(objective, jacobian)
    if p:
        flat[:p], null = _inverse(jacobian)[1:]
        # SSE/(n - p) in place of the likeliest variance, SSE/n.
        jacobian = jacobian * np.sqrt(shrinkage)[objective.noise.term_quantity, None]
        if on_edge[:p].any():
            # Holding a parameter fixed on its bound would make its partners look better known than they are.
            # It can leave the bound by about 1/gradient, so it counts as known to that precision.
            jacobian = np.vstack([jacobian, np.diag(gradient_at(x))[on_edge[:p]]])
        matrix[:p, :p] = _inverse(jacobian)[0] if (spare >= LEAST_SPARE).all() else np.nan
        directions, rank = np.pad(null, ((0, 0), (0, k - p))), p - len(null)
    noise = p + np.flatnonzero(~on_edge[p:])
    matrix[np.ix_(noise, noise)] = _noise_covariance(objective, coordinates, x, predicted, noise)
    if p and len(noise) and objective.noise.any_censored:
        steps = 1e-4 * np.eye(k)[noise]
        cross = [
            gradient_at(coordinates.to_x(u + step)) - gradient_at(coordinates.to_x(u - step))
            for step in steps
        ]
        _couple(matrix, np.transpose(cross) / 2e-4, noise)
    widest = np.where(coordinates.log, WIDEST_LOG_ERROR, coordinates.upper - coordinates.lower)
    vague = ~flat & ~at_bound & (on_edge | ~(np.sqrt(np.diag(matrix)) <= widest))
    return Covariance(matrix * np.outer(slopes, slopes), at_bound, flat, vague, directions, rank, spare)


def _changes(objective: Objective, coordinates: Coordinates, x: Array) -> Array:
    """(1, cells, p) the predictions' derivatives; by differences where the exact ones are undefined."""
    p = objective.moving
    changes = objective.predictor.jacobian(
        objective.everything(x[None]), coordinates.slopes(x)[None, :p], objective.accuracy
    )
    for column in np.flatnonzero(~np.isfinite(changes[0]).all(axis=0)):
        moved = np.tile(coordinates.to_u(x), (2, 1))
        moved[:, column] = np.clip(
            moved[:, column] + [-1e-4, 1e-4], coordinates.lower[column], coordinates.upper[column]
        )
        below, above = objective.predict(coordinates.to_x(moved))
        changes[0, :, column] = (above - below) / np.ptp(moved[:, column])
    return changes


def _degrees_of_freedom(objective: Objective, jacobian: Array) -> tuple[Array, Array]:
    """(Q,) twice: how many counts are left to judge each quantity's sigma by, and their share of all.

    Each sigma pays for the parameters in so far as its own counts set them: the sum of their leverages.
    """
    noise = objective.noise
    if "sigma" not in objective.roles:
        return np.full(noise.quantities, np.inf), np.ones(noise.quantities)
    norms = np.linalg.norm(jacobian, axis=0)
    left, singular, _ = np.linalg.svd(jacobian / np.where(norms > 1e-100, norms, 1.0), full_matrices=False)
    leverage = (left[:, singular > FLAT * max(singular.max(initial=0.0), 1.0)] ** 2).sum(axis=1)
    places = objective.roles["sigma"]
    sharing = places[:, None] == places
    counts = sharing @ np.bincount(noise.quantity, minlength=noise.quantities)
    spare = counts - sharing @ np.bincount(noise.term_quantity, leverage, noise.quantities)
    estimated = np.isin(places, objective.places) & (counts > 0)
    return np.where(estimated, spare, np.inf), np.where(estimated, np.maximum(spare, 0) / counts, 1.0)


def _couple(matrix: Array, cross: Array, noise: Indices) -> None:
    """Add the (p, noise) information shared by curves and noise, which only a detection limit brings."""
    p, block = len(cross), np.ix_(noise, noise)
    response = matrix[:p, :p] @ cross
    if np.isfinite(response).all():
        matrix[block] = np.linalg.pinv(np.linalg.pinv(matrix[block]) - cross.T @ response)
        matrix[:p, :p] += response @ matrix[block] @ response.T
        matrix[:p, noise] = -response @ matrix[block]
        matrix[noise, :p] = matrix[:p, noise].T


def _inverse(jacobian: Array) -> tuple[Array, Mask, Array]:
    """The pseudo-inverse of J'J, which parameters lie in flat directions, and those directions."""
    p = jacobian.shape[1]
    norms = np.linalg.norm(jacobian, axis=0)
    norms = np.where(norms > 1e-100, norms, 1.0)
    padded = np.vstack([jacobian / norms, np.zeros((max(p - len(jacobian), 0), p))])
    _, singular, vectors = np.linalg.svd(padded, full_matrices=False)
    least = FLAT * max(singular.max(initial=0.0), 1.0)
    kept, null = vectors[singular > least] / singular[singular > least, None], vectors[singular <= least]
    # Rounding puts a trace of every parameter into a flat direction. It counts only if, even with the most
    # information that direction could hide, it would outweigh the parameter's other uncertainty.
    flat = (null**2).sum(axis=0) / least**2 > (kept**2).sum(axis=0)
    return kept.T @ kept / np.outer(norms, norms), flat, null / norms


def _noise_covariance(
    objective: Objective, coordinates: Coordinates, x: Array, predicted: Array, columns: Indices
) -> Array:
    """By differences of the log-likelihood, with the other parameters held."""
    u, count = coordinates.to_u(x), len(columns)
    room = np.minimum(u - coordinates.lower, coordinates.upper - u)[columns]
    steps = np.zeros((count, len(x)))
    steps[np.arange(count), columns] = sizes = np.minimum(5e-3, room / 2)
    hessian = np.zeros((count, count))
    for i in range(count):
        for first, second in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            points = coordinates.to_x(u + first * steps[i] + second * steps)
            scores = objective.loglik(points, np.broadcast_to(predicted, (count, predicted.shape[1])))
            hessian[i] += first * second * scores / (4 * sizes[i] * sizes)
    curvatures, vectors = np.linalg.eigh(-np.nan_to_num(hessian, posinf=0.0, neginf=0.0))
    return (vectors / np.maximum(curvatures, 1e-12)) @ vectors.T

"""The posterior near a point, as a normal distribution that can be trusted as far as it reaches."""

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.estimate.differences import Function, gradient, observed_information
from popfit.estimate.information import term_slopes
from popfit.estimate.posterior.density import Density
from popfit.estimate.posterior.target import Target
from popfit.likelihood.interface import LeastSquares, SumOfTerms
from popfit.records import Array

LARGEST_DROP = 5.0  # in log density two standard deviations out, where a normal's is 2
_STEP = 1e-3  # of differences, in prior widths


@np.errstate(all="ignore")
def local_normals(density: Density, own: Coordinates, u: Array, heights: Array) -> tuple[Array, Array, Array]:
    """For points u (B, k) of finite log density `heights`: nearby centres, covariances and their heights.

    Differences are taken in the `own` coordinates, where each parameter has a size of about 1.
    """
    target, width, objective = density.target, density.width, density.objective
    if isinstance(objective, LeastSquares):
        curvatures, slope = _by_residuals(density, objective, u)
    elif isinstance(objective, SumOfTerms):
        curvatures, slope = _by_terms(density, objective, own, u)
    else:
        curvatures, slope = _by_differences(density, own, u)
    strengths, axes = np.linalg.eigh(curvatures)
    roots = _shortened(
        target, u, heights, width[:, None] * axes / np.sqrt(np.maximum(strengths, 0) + 1)[:, None]
    )
    covariances, trial = roots @ roots.transpose(0, 2, 1), u
    # Newton steps reach the crest in the directions that the data pin down, and hardly move along it.
    for _ in range(3):
        uphill = slope(trial) - (trial - density.middle) / width**2
        trial = density.inside(trial + (covariances @ uphill[..., None])[..., 0])
        reached = target.evaluate(trial)[0]
        u, heights = np.where((reached > heights)[:, None], trial, u), np.maximum(reached, heights)
    return u, covariances, heights


def _shortened(target: Target, u: Array, heights: Array, roots: Array) -> Array:
    """`roots` (B, k, axes), each axis cut back until the posterior is about normal along it.

    A ridge that the Fisher information calls flat may soon curve away, or end in a cliff.
    """
    axes = roots.transpose(0, 2, 1).copy()
    owner, axis = np.nonzero(np.ones(axes.shape[:2]))
    for _ in range(20):
        ends = (u[owner, None] + np.array([[-2.0], [2.0]]) * axes[owner, axis, None]).reshape(-1, u.shape[1])
        inside = target.contains(ends).reshape(-1, 2)
        drops = heights[owner, None] - target.evaluate(ends)[0].reshape(-1, 2)
        # A bound says nothing about the shape, unless it is met on both sides, which gives NaN.
        drop = np.where(inside, drops, 0).sum(axis=1) / inside.sum(axis=1)
        wrong = ~(drop < LARGEST_DROP)
        owner, axis, drop = owner[wrong], axis[wrong], np.nan_to_num(drop[wrong], nan=0.0)
        if not len(owner):
            break
        axes[owner, axis] *= np.clip((3 / drop) ** 0.25, 0.2, 0.8)[:, None]  # a bend costs the fourth power
    return axes.transpose(0, 2, 1)


def _by_differences(density: Density, own: Coordinates, u: Array) -> tuple[Array, Function]:
    """(B, k, k) curvature of the log-likelihood in prior widths, and a function that gives its (B, k) slope."""
    loglik, columns, size = density.objective.loglik, np.arange(u.shape[1]), np.where(own.log, 1.0, own.size)
    information = np.array([observed_information(loglik, own, point) for point in u / size])

    def slope(points: Array) -> Array:
        return np.array([gradient(loglik, own, point, columns) for point in points / size]) / size

    return information * np.outer(density.width / size, density.width / size), slope


def _by_terms(density: Density, objective: SumOfTerms, own: Coordinates, u: Array) -> tuple[Array, Function]:
    """The same from the outer product of the terms' slopes, for 2k evaluations rather than 4k²."""
    size = np.where(own.log, 1.0, own.size)

    def slopes(points: Array) -> Array:
        return (
            np.array([term_slopes(objective, own, x) for x in density.coordinates.interior_x(points)]) / size
        )

    scaled = slopes(u) * density.width
    return scaled.transpose(0, 2, 1) @ scaled, lambda points: slopes(points).sum(axis=1)


def _by_residuals(density: Density, objective: LeastSquares, u: Array) -> tuple[Array, Function]:
    """The same from one Jacobian, with the noise's parameters taken as independent."""
    to_x, width, moving = density.coordinates.interior_x, density.width, objective.moving
    solved = objective.solve(to_x(u))
    jacobian = objective.jacobian(to_x(u), solved, density.coordinates.slopes(to_x(u))[:, :moving])
    jacobian = np.where(np.abs(jacobian) < 1e100, jacobian, 0.0)

    def nudged(points: Array, solved: Array, column: int, side: int) -> Array:
        moved = points.copy()
        moved[:, column] += side * _STEP * width[column]
        return objective.loglik_given(to_x(moved), solved)

    def slope(points: Array) -> Array:
        solved, slopes = objective.solve(to_x(points)), np.zeros(u.shape)
        slopes[:, :moving] = -(objective.residuals(to_x(points), solved)[:, None] @ jacobian)[:, 0]
        for column in range(moving, u.shape[1]):
            below, above = (nudged(points, solved, column, side) for side in (-1, 1))
            slopes[:, column] = (above - below) / (2 * _STEP * width[column])
        return np.where(np.isfinite(slopes), slopes, 0.0)

    information, scaled = np.zeros((*u.shape, u.shape[1])), jacobian * width[:moving]
    information[:, :moving, :moving] = scaled.transpose(0, 2, 1) @ scaled
    for column in range(moving, u.shape[1]):
        below, here, above = (nudged(u, solved, column, side) for side in (-1, 0, 1))
        information[:, column, column] = np.nan_to_num(
            np.abs(below - 2 * here + above) / _STEP**2, posinf=0.0
        )
    return information, slope

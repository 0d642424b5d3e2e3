"""Climbing any likelihood from many starts, by the best method that it allows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.estimate.search import levenberg_marquardt, quasi_newton, scoring
from popfit.likelihood.interface import Problem, SumOfSquares, SumOfTerms
from popfit.records import Array, Mask


@dataclass(frozen=True)
class Descent:
    x: Array  # (B, k)
    loglik: Array  # (B,) minus infinity where the start could not be solved
    converged: Mask  # (B,)


def descend(
    problem: Problem,
    coordinates: Coordinates,
    starts: Array,
    *,
    iterations: int = 200,
    tolerance: float = 1e-5,
    held: Mask | None = None,
) -> Descent:
    """Climb the likelihood from each of the (B, k) `starts`, until steps gain less than `tolerance`.

    Parameters marked in `held`, (k,) or (B, k), stay put. If `problem` holds B versions of the data, each
    start has its own.
    """
    x = np.clip(starts, coordinates.least, coordinates.most)
    held = np.broadcast_to(False if held is None else held, x.shape)
    loglik, converged = np.full(len(x), -np.inf), np.zeros(len(x), dtype=bool)
    if not len(x):
        return Descent(x, loglik, converged)
    if isinstance(problem, SumOfSquares | SumOfTerms):
        method: Any = levenberg_marquardt if isinstance(problem, SumOfSquares) else scoring
        together = method.batch_size(problem, x)
        for rows in np.split(np.arange(len(x)), np.arange(together, len(x), together)):
            x[rows], loglik[rows], converged[rows] = method.climb(
                problem.take(rows), coordinates, x[rows], held[rows], iterations, tolerance
            )
    else:
        loglik = problem.take(np.arange(len(x))).loglik(x)
        for row in np.flatnonzero(np.isfinite(loglik)) if iterations else ():
            x[row], loglik[row], converged[row] = quasi_newton.climb(
                problem.take(np.array([row])), coordinates, x[row], held[row], iterations, tolerance
            )
    return Descent(x, loglik, converged)

"""Parameters that no data could separate although no scaling links them, such as b and d in (b - d)*N.

Such a direction stays flat to rounding error at any parameter values and with any number of counts. One that
these data merely fail to determine does not.
"""

from dataclasses import dataclass

import numpy as np

from popfit.estimate.magnitudes import balanced_point
from popfit.likelihood.interface import LeastSquares
from popfit.likelihood.likelihood import Likelihood
from popfit.likelihood.schedule import at_times, series_rows
from popfit.records import Array
from popfit.solve.ode import Accuracy

# Relative singular values. Without a clear gap between the two, nothing is claimed: a model with many
# parameters has a smooth run of ever smaller ones that says nothing about exact redundancy.
_ROUNDING, _REAL = 1e-11, 1e-7
_POINTS = 6
_ACCURACY = Accuracy(rtol=1e-12, max_steps=50_000)
_LARGEST_JACOBIAN = 5_000_000


@dataclass(frozen=True)
class Redundancy:
    x: Array  # (k,) a point with nothing special about it
    directions: Array  # (f, moving) orthonormal, in units of `units`; no count changes along them
    units: Array  # (moving,)


@np.errstate(all="ignore")
def redundancy(likelihood: Likelihood) -> Redundancy | None:
    """None if there is none, or if the sensitivities cannot settle the question."""
    data, p, rows = likelihood.data, likelihood.moving, series_rows(likelihood)
    count = 40 + 2 * p // len(rows)
    if len(rows) * count * p * _POINTS > _LARGEST_JACOBIAN:
        return None
    span = data.time.max() - data.t0 or 1.0
    times = data.t0 + span * np.linspace(0, 1, count) ** 2  # closest where transients are
    objective = at_times(likelihood, rows, times).offering(LeastSquares, "Redundancy").at(_ACCURACY)
    scatter = np.random.default_rng(0).normal(0, 0.5, (_POINTS, len(likelihood.free)))
    centre = balanced_point(likelihood)
    points = np.where(centre == 0, 0.1, centre) * np.exp(scatter)
    sizes = np.abs(points[:, :p])
    jacobians = objective.sensitivities(points, sizes)
    trials = []
    for x, size, predicted, jacobian in zip(points, sizes, objective.solve(points), jacobians, strict=True):
        jacobian = jacobian / (np.abs(predicted) + np.linalg.norm(jacobian, axis=1) + 1e-300)[:, None]
        if np.isfinite(jacobian).all():
            norms = np.linalg.norm(jacobian, axis=0)
            norms = np.where(norms > 0, norms, 1.0)
            _, singular, vectors = np.linalg.svd(jacobian / norms, full_matrices=False)
            singular /= max(singular[0], 1.0)
            flat = singular < _ROUNDING
            trials.append((flat.sum(), (singular < _REAL).sum(), Redundancy(x, vectors[flat], size / norms)))
    if len(trials) < 2:
        return None
    flat, doubtful, found = min(trials, key=lambda trial: trial[:2])
    return found if flat and flat == doubtful else None

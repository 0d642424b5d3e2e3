"""Climbing a likelihood that gives nothing but its value: SciPy's L-BFGS-B, with slopes by differences."""

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.estimate.differences import gradient
from popfit.likelihood.interface import Problem
from popfit.records import Array, Mask

_STEPS_PER_ITERATION = 4  # what one Gauss-Newton step is worth, roughly


@np.errstate(all="ignore")
def climb(
    problem: Problem, coordinates: Coordinates, x: Array, held: Mask, iterations: int, tolerance: float
) -> tuple[Array, float, bool]:
    """From the (k,) point x, which can be solved: the best point seen, its log-likelihood, and whether it ended."""
    from scipy import optimize

    start, varying, most = coordinates.to_u(x), np.flatnonzero(~held), _STEPS_PER_ITERATION * iterations
    best, top = x, float(problem.loglik(x[None])[0])
    heights = [top]

    def cost(moved: Array) -> tuple[float, Array]:
        nonlocal best, top
        u = start.copy()
        u[varying] = moved
        point = np.where(u == start, x, coordinates.to_x(u))
        height = float(problem.loglik(point[None])[0])
        if height > top:
            best, top = point, height
        # A cliff is shown as a modest step down, or the line search would fall back to no step at all.
        if not height > (floor := heights[-1] - 10 * unit):
            return -floor / unit, np.zeros(len(varying))
        return -height / unit, -gradient(problem.loglik, coordinates, u, varying) / unit

    def watch(intermediate_result: optimize.OptimizeResult) -> None:
        """Gains come in bursts, as the method learns a valley's shape one direction at a time."""
        heights.append(-intermediate_result.fun * unit)
        if len(heights) > len(varying) + 3 and heights[-1] - heights[-len(varying) - 4] < tolerance:
            raise StopIteration

    if len(varying):
        unit = max(
            float(np.linalg.norm(gradient(problem.loglik, coordinates, start, varying))), 1.0
        )  # so that the first step is at most 1 long
        bounds = np.column_stack([coordinates.lower, coordinates.upper])[varying]
        options = {"maxiter": most, "maxcor": 2 * len(x) + 10, "ftol": 0.0, "gtol": 0.0}
        optimize.minimize(
            cost, start[varying], jac=True, method="L-BFGS-B", bounds=bounds, callback=watch, options=options
        )
    return best, top, len(heights) <= most

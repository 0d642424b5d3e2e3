"""What profiles, the bootstrap and forecasts share: refitting near a known fit, many times at once."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from popfit.errors import InputError
from popfit.estimate.coordinates import Coordinates
from popfit.estimate.magnitudes import balanced_point
from popfit.estimate.result import PointEstimate
from popfit.estimate.search.descent import Descent, descend
from popfit.estimate.search.polish import FINAL_ACCURACY
from popfit.likelihood.interface import Problem
from popfit.likelihood.likelihood import Likelihood
from popfit.records import Array, Mask
from popfit.solve.ode import Accuracy

LEVEL = 0.95
TOLERANCE = 1e-3  # of log-likelihood

_ACCURACIES = (Accuracy(rtol=1e-6, max_steps=20_000), Accuracy(rtol=1e-8, max_steps=100_000))
_RIVAL_LOGLIK = 10.0  # an optimum this near the best may overtake it on other data
_MOST_RIVALS = 2
_NEAR_CENTRE = 2.0  # in the fit's coordinates


@dataclass(frozen=True)
class Surroundings:
    """Where else to start a refit, since one from the fit alone would miss what lies over the next ridge."""

    coordinates: Coordinates
    centre: Array  # (k,) in those coordinates: where every term of the model matters
    weak: Mask  # (k,) on a bound, or not determined
    rivals: Array  # (r, k) other optima
    accuracy: Accuracy

    def revived(self, x: Array) -> Array:
        """(..., k) x with weak parameters brought back to where they have an effect, and so a gradient."""
        u = self.coordinates.to_u(x)
        near = np.clip(u, self.centre - _NEAR_CENTRE, self.centre + _NEAR_CENTRE)
        return np.where(self.weak & (near != u), self.coordinates.to_x(near), x)

    def alternatives(self, x: Array) -> Array:
        """(a, k) starts other than the (k,) x."""
        revived = self.revived(x)
        return np.vstack([self.rivals, revived]) if (revived != x).any() else self.rivals


def surroundings(fit: PointEstimate) -> Surroundings:
    errors, coordinates = fit.errors, fit.coordinates
    symmetric = np.isin(fit.likelihood.names, list(fit.identifiability.symmetric))
    weak = errors.at_bound | errors.vague | (errors.flat & ~symmetric)
    rivals = [other.x for other in fit.optima[1:] if fit.height - other.loglik < _RIVAL_LOGLIK]
    apart = [x for x in rivals if _differs(fit, x)][:_MOST_RIVALS]
    return Surroundings(
        coordinates,
        np.clip(coordinates.to_u(balanced_point(fit.likelihood)), coordinates.lower, coordinates.upper),
        weak,
        np.reshape(apart, (len(apart), len(fit.x))),
        enough_accuracy(fit.likelihood, fit.x),
    )


def _differs(fit: PointEstimate, x: Array) -> bool:
    """Starts that stopped short on the fit's own slope, or along one of its symmetries, are no rivals."""
    middle = fit.coordinates.to_x((fit.coordinates.to_u(x) + fit.coordinates.to_u(fit.x)) / 2)
    there, between = fit.likelihood.height(np.array([x, middle]))
    return bool(between < there - TOLERANCE)


def enough_accuracy(likelihood: Likelihood, x: Array) -> Accuracy:
    """The cheapest at which the solver's error is lost in the noise of these data."""

    def score(accuracy: Accuracy) -> float:
        return float(likelihood.objective.at(accuracy).loglik(x[None])[0])

    exact = score(FINAL_ACCURACY)
    return next((each for each in _ACCURACIES if abs(score(each) - exact) < TOLERANCE), FINAL_ACCURACY)


def best_refits(problem: Problem, count: int, coordinates: Coordinates, starts: Array) -> Descent:
    """For each of the `count` versions of the data in `problem`, the best refit from the (s, k) `starts`."""
    each = problem.take(np.repeat(np.arange(count), len(starts)))
    rough = descend(each, coordinates, np.tile(starts, (count, 1)), iterations=25, tolerance=TOLERANCE)
    best = np.arange(count) * len(starts) + rough.loglik.reshape(count, -1).argmax(axis=1)
    x, loglik, converged = rough.x[best], rough.loglik[best], rough.converged[best]
    slow = np.flatnonzero(~converged & np.isfinite(loglik))
    finer = descend(problem.take(slow), coordinates, x[slow], iterations=400, tolerance=TOLERANCE)
    x[slow], loglik[slow], converged[slow] = finer.x, finer.loglik, finer.converged
    return Descent(x, loglik, converged)


def spare_observations(fit: PointEstimate) -> float:
    """The degrees of freedom behind the size of the noise; infinite when that size was given.

    With random effects the unit is the cage, and they are those of the spread that has fewest.
    """
    return _units(fit)[1]


def _units(fit: PointEstimate) -> tuple[int, float]:
    """How many observations or cages show the size of the scatter, and how many of them are spare."""
    if spreads := cages_behind_spreads(fit.likelihood):
        return min(spreads.values(), key=lambda each: (each[1], -each[0]))
    estimated = fit.likelihood.objective.variance_powers.any()
    spare = fit.informative - (fit.k - (len(fit.x) - fit.likelihood.moving))
    return fit.informative, spare if estimated else np.inf


def cages_behind_spreads(likelihood: Likelihood) -> dict[int, tuple[int, int]]:
    """By the column of each fitted spread: the cages that it bears on, and those left once their medians are fitted."""
    found = likelihood.medians_by_spread().items()
    return {spread: (own.total(), max(own.total() - len(own), 1)) for spread, own in found}


def errors_to_limit(fit: PointEstimate) -> float:
    """How many standard errors away a 95% limit lies: 1.96, or Student's t."""
    spare, tail = spare_observations(fit), (1 + LEVEL) / 2
    return float(special.ndtri(tail) if math.isinf(spare) else special.stdtrit(spare, tail))


def threshold(fit: PointEstimate) -> float:
    """The loss of log-likelihood at a 95% limit: 1.92, or more when the size of the noise is itself estimated.

    The larger value is exact for a linear model with normal errors, and for the mean of a balanced one-way model.
    """
    (units, spare), square = _units(fit), errors_to_limit(fit) ** 2
    return square / 2 if math.isinf(spare) else units / 2 * math.log1p(square / spare)


def require_scatter(fit: PointEstimate, what: str) -> None:
    """Refuse a fit that leaves no scatter from which to judge uncertainty. `what` is as in "profiles"."""
    if not isinstance(fit, PointEstimate):
        raise InputError(f"For {what}, give the result of fit(...), not a {type(fit).__name__}.")
    if fit.informative <= fit.k + 1:
        raise InputError(
            f"No {what}: {fit.informative} observations are too few for {fit.k} estimated parameters. Fix some "
            "parameters, or add data."
        )
    data, predicted = fit.likelihood.data, fit.likelihood.predict(fit.x)
    if np.abs(data.value - predicted).max() <= 1e-7 * np.abs(data.value).max() or not data.value.any():
        raise InputError(
            f"No {what}: the curves pass through every observation, as with a constant series, so there is no "
            "scatter to judge uncertainty by. Use the raw measurements."
        )

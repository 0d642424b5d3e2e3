"""What a fit's spreads leave in doubt.

Standard errors take the spreads as known. That is the convention, but it is false precision where a spread ran to
zero, or where popfit made a parameter random just because the cages were too few to say. There each median's variance
gets what the likely spread would add to it, by the restricted likelihood (Patterson & Thompson 1971).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from popfit.estimate.covariance import Covariance
from popfit.estimate.process.cautions import vanished_noise
from popfit.estimate.result import PointEstimate
from popfit.estimate.search.state_space import ROUGH_ACCURACY
from popfit.likelihood.additions import Tentative
from popfit.likelihood.likelihood import Likelihood
from popfit.likelihood.spreads import SPREAD, SPREAD_RATE
from popfit.records import Array, Indices
from popfit.wording import named

_GRID = np.geomspace(2e-3, 2.0, 22)  # spreads, of a logarithm or as shares of a normal median
_FEWEST_SPREADS_FROM_ZERO = 2.5  # with fewer, over one new cage in 160 has a negative value


def with_likely_spreads(likelihood: Likelihood, x: Array, errors: Covariance) -> Covariance:
    matrix, given = errors.matrix.copy(), likelihood.settings.parameters
    for column, medians, cages in _spreads(likelihood):
        names = [name for each in medians for name in (likelihood.names[each], likelihood.free[each].base)]
        tentative = any(isinstance(given.get(name), Tentative) for name in names)
        if tentative or errors.at_bound[column] or errors.vague[column]:
            units = x[medians] if likelihood.free[column].role == SPREAD else 1.0
            unexplained = np.nan_to_num(np.diag(matrix)[medians] / units**2 * cages - x[column] ** 2).clip(
                min=0.0
            )
            likely = _likely_spread(likelihood, x, column, medians, unexplained)
            matrix[medians, medians] += max(likely**2 - x[column] ** 2, 0.0) * units**2 / cages
    return replace(errors, matrix=matrix)


def _likely_spread(
    likelihood: Likelihood, x: Array, column: int, medians: Indices, unexplained: Array
) -> float:
    """Its mean under the default prior. `unexplained` is the variance that a cage's counts leave in its own value."""
    entry = likelihood.free[column]
    size = 1.0 if entry.role == SPREAD else max(np.abs(x[medians]).mean(), x[column])
    spreads = np.unique((size * _GRID).clip(entry.lower, entry.upper))
    points = np.where(np.arange(len(x)) == column, spreads[:, None], x)
    restricted = likelihood.objective.at(ROUGH_ACCURACY).loglik(points)
    restricted += 0.5 * np.log(spreads[:, None] ** 2 + unexplained).sum(axis=1)
    weights = restricted + np.log(spreads) - SPREAD_RATE * spreads / size
    return float(np.average(spreads, weights=np.exp(weights - weights.max())))


def _spreads(likelihood: Likelihood) -> Iterator[tuple[int, Indices, Indices]]:
    """Each fitted spread's column of x, those of its medians that bear on some cage, and on how many."""
    for column, cages in likelihood.medians_by_spread().items():
        yield column, np.array(list(cages)), np.array(list(cages.values()))


def spread_cautions(fit: PointEstimate) -> Iterator[str]:
    likelihood, names, spreads = fit.likelihood, fit.likelihood.names, list(_spreads(fit.likelihood))
    if lone := [names[column] for column, _, cages in spreads if (cages < 2).all()]:
        yield (
            f"The data cannot show {named(lone)}: no two replicates share the value that it is the spread of. Errors "
            "and intervals of that value rest on the spread's prior."
        )
    vanished = set(vanished_noise(fit)) - set(lone)
    if none := [names[column] for column, _, _ in spreads if names[column] in vanished]:
        yield (
            f"{named(none)} ran to zero: the counts need no such differences between replicates. That does not show "
            "that there are none, so the errors allow for some. The posterior or a profile gives an upper limit."
        )
    crossing = [
        names[median]
        for column, medians, _ in spreads
        for median in medians
        if likelihood.free[median].random == "normal"
        and likelihood.free[median].lower >= 0
        and fit.x[median] < _FEWEST_SPREADS_FROM_ZERO * fit.x[column]
    ]
    if crossing:
        yield (
            f'With random = "normal", {named(crossing)} would be negative in some new replicates, so what is said of '
            "those may be wrong. Use random = true, which is lognormal."
        )

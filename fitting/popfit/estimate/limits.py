"""Parameters whose estimate is really zero or infinity, which a search on the log scale can only approach."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from popfit.estimate.magnitudes import balanced_point
from popfit.estimate.result import PointEstimate
from popfit.estimate.search.polish import FINAL_ACCURACY
from popfit.records import UNLIMITED, VANISHING, Array

NO_LOSS = 1e-3  # of log-likelihood: the limit is then within a twentieth of a standard error
CLEAR_LOSS = 2.0
_MOST_PAIRED = 10
_USUAL = 10.0 ** np.arange(-2, 3)  # times the size at which a parameter's term matters


def limits_reached(fit: PointEstimate) -> dict[int, float]:
    """By column of `fit.x`: 0 or UNLIMITED. All can be written in together at no cost in likelihood.

    Each is also pressed there: at some ordinary size it fits clearly worse. That leaves out a parameter on which
    no count bears. And each is beyond all ordinary sizes, which leaves out one that stalled on a plateau.
    """
    likelihood, x, found = fit.likelihood, fit.x.copy(), dict[int, float]()
    if not (columns := suspects(fit)):
        return found
    exact, usual = likelihood.objective.at(FINAL_ACCURACY), balanced_point(likelihood)
    for column in columns:
        entry = likelihood.free[column]
        trials = np.tile(x, (2 + len(_USUAL), 1))
        trials[:, column] = [0, UNLIMITED, *(usual[column] * _USUAL)]
        if not _pressed(fit, trials[2:]):
            continue
        tiny, huge = x[column] < trials[2, column], x[column] > trials[-1, column]
        trial, barred = (trials[0], entry.lower > 0) if tiny else (trials[1], math.isfinite(entry.upper))
        gain = exact.loglik(trial[None])[0] - fit.height
        # A bound that the data cannot tell from the limit only stands in for it. Any other is meant.
        if (tiny or huge) and -NO_LOSS < gain < (NO_LOSS if barred else math.inf):
            x, found[column] = trial, float(trial[column])
    return found


def vanishing_pairs(fit: PointEstimate, x: Array, among: list[int]) -> Iterator[Array]:
    """(k,) x with two of its columns, neither of which can go alone, scaled below VANISHING together.

    So go r and K of a logistic population that only declines, where the counts fix r/K.
    """
    likelihood, free = fit.likelihood, fit.likelihood.free
    rates = [c for c in among if free[c].kind == "model" and free[c].lower == 0 and x[c]]
    if len(rates) < 2:
        return
    exact, usual = likelihood.objective.at(FINAL_ACCURACY), balanced_point(likelihood)
    tiny = [column for column in rates if x[column] < _USUAL[0] * usual[column]]
    for pair in map(list, combinations(tiny[:_MOST_PAIRED], 2)):
        factors = np.r_[0.1 * VANISHING / x[pair].max(), usual[pair[0]] * _USUAL / x[pair[0]]]
        trials = np.tile(x, (len(factors), 1))
        trials[:, pair] *= factors[:, None]
        if exact.loglik(trials[:1])[0] > fit.height - NO_LOSS and _pressed(fit, trials[1:]):
            yield trials[0]


def suspects(fit: PointEstimate) -> list[int]:
    """The columns worth a trial. A value that is a standard error or more from zero is at no limit."""
    loose = np.flatnonzero(~(fit.errors.stderr < np.abs(fit.x))[: fit.likelihood.moving]).tolist()
    return [column for column in loose if fit.likelihood.free[column].lower >= 0]


def _pressed(fit: PointEstimate, ordinary: Array) -> bool:
    return bool((fit.likelihood.objective.loglik(ordinary) < fit.height - CLEAR_LOSS).any())

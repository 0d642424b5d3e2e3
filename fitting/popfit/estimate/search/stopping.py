"""When a search has seen enough.

That many starts agree shows only that a basin is wide. So the search also asks how often a start still finds a
new optimum, and whether the best fit leaves anything in the residuals for a better one to explain.
"""

from dataclasses import dataclass

import numpy as np

from popfit.estimate.search.optima import MOST_OPTIMA, SAME_OPTIMUM, Search, equal_modes
from popfit.estimate.search.periodogram import strongest_frequency
from popfit.estimate.search.series import MeanSeries
from popfit.likelihood.interface import ACCURACY
from popfit.likelihood.likelihood import Likelihood
from popfit.records import Array, Indices

CONTENDING = 5.0  # log-likelihood behind the leader
CONFIRMATIONS = 6  # starts that must agree on the best fit

_RARE = 0.04  # a chance that the next start finds a new contending optimum
_SERIAL = 2.5  # standard errors of the residuals' lag-1 correlation
_NEARLY_ALL = 0.75  # of the starts
_TURNS = 4  # peaks and troughs
_SHORT_LOOK, _LONG_LOOK = 96, 256  # starts


@dataclass(frozen=True)
class Evidence:
    best: float
    agreeing: int
    modes: int  # separate optima that tie for the best fit
    more_modes: bool  # than a round earlier
    settled: bool  # new optima have become rare
    residuals: Array  # (cells,) of the best fit, as `MeanSeries` scales them
    starts_needed: int  # to look for what those still hold

    def enough(self, starts: int) -> bool:
        confirmed = self.agreeing >= CONFIRMATIONS and starts >= self.starts_needed
        # The aliases of an unbounded phase or frequency never end.
        return confirmed and (self.modes > MOST_OPTIMA or (self.settled and not self.more_modes))


def weigh(likelihood: Likelihood, found: Search, earlier: Evidence | None) -> Evidence:
    """What the search shows so far, given what it showed a round `earlier`."""
    series, best = MeanSeries(likelihood), float(found.loglik[0])
    residuals = np.nan_to_num(series.values - series.curves(found.x[:1], ACCURACY)[0])
    modes = equal_modes(likelihood, found)
    known = earlier.modes if earlier and best < earlier.best + SAME_OPTIMUM else 1
    more_modes = len(modes) > known
    unseen_modes = len(modes) > MOST_OPTIMA or (more_modes and min(map(len, modes)) == 1)
    settled = is_settled(found.loglik) and not unseen_modes
    needed = _starts_needed(series, residuals, popular(found.loglik))
    if agreeing(found.loglik) < _NEARLY_ALL * len(found.loglik) and _cycles(
        series, series.values - residuals
    ):
        needed = _LONG_LOOK
    return Evidence(best, agreeing(found.loglik), len(modes), more_modes, settled, residuals, needed)


def agreeing(loglik: Array) -> int:
    return int((loglik > loglik.max() - SAME_OPTIMUM).sum())


def popular(loglik: Array) -> bool:
    """Whether most starts reached the best fit."""
    return 2 * agreeing(loglik) > len(loglik)


def levels(loglik: Array) -> Indices:
    """Where each distinct value begins among the falling, finite `loglik`. Starts strung along a valley are one."""
    return np.flatnonzero(np.diff(loglik[np.isfinite(loglik)], prepend=np.inf) < -SAME_OPTIMUM)


def is_settled(loglik: Array) -> bool:
    return chance_of_new_optimum(loglik) <= _RARE


def chance_of_new_optimum(loglik: Array) -> float:
    """The Good-Turing estimate: the share of starts that ended alone, of those that contend with the best."""
    first = levels(loglik)
    alone = np.diff(first, append=np.isfinite(loglik).sum()) == 1
    return float((alone & (loglik[first] > loglik[0] - CONTENDING)).sum() / len(loglik))


def _cycles(series: MeanSeries, curves: Array) -> bool:
    """Whether the fit itself cycles. Another cycle may then fit better, and leave no sign in these residuals."""
    changes = (np.diff(curves[cells]) for cells in series.members)
    directions = (own[np.abs(own) > 0.02 * np.abs(own).max(initial=0.0)] > 0 for own in changes)
    return any(np.count_nonzero(np.diff(own)) >= _TURNS for own in directions)


def _starts_needed(series: MeanSeries, residuals: Array, widely_found: bool) -> int:
    """A cycle's basin is narrow, as period and phase must both be right, so one in the residuals gets a long look.

    So does any pattern there if most starts end elsewhere, as for a few peaks or a cycle whose phase drifts.
    """
    scores = series.standardised(residuals)
    if strongest_frequency(series, scores, fewest_cycles=3, counts_per_cycle=2):
        return _LONG_LOOK
    products = (scores[1:] * scores[:-1])[np.diff(series.of) == 0]
    if products.sum() > _SERIAL * np.sqrt(np.count_nonzero(products)):
        return _SHORT_LOOK if widely_found else _LONG_LOOK
    return 0

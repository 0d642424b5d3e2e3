"""When a search has seen enough.

That many starts agree shows only that a basin is wide. So the search also asks how often a start still finds a
new optimum, and whether the best fit leaves anything in the residuals for a better one to explain.
"""

from dataclasses import dataclass

import numpy as np

from popfit.estimate.search.optima import MOST_OPTIMA, SAME_OPTIMUM, Search, equal_modes
from popfit.estimate.search.periodogram import strongest_frequency
from popfit.estimate.search.series import Series
from popfit.likelihood.likelihood import Likelihood
from popfit.records import Array, Indices

CONTENDING = 5.0  # log-likelihood behind the leader
CONFIRMATIONS = 6  # starts that must agree on the best fit

_RARE = 0.04  # a chance that the next start finds a new contending optimum
_SERIAL = 2.5  # standard errors of the residuals' lag-1 correlation
_STARTS_FOR_A_PATTERN, _STARTS_FOR_A_CYCLE = 96, 256


@dataclass(frozen=True)
class Evidence:
    best: float
    agreeing: int
    modes: int  # separate optima that tie for the best fit
    settled: bool  # new optima no longer turn up
    residuals: Array  # (cells,) of the best fit, as `Series` scales them
    starts_needed: int  # to look for what those still hold

    def enough(self, starts: int) -> bool:
        confirmed = self.agreeing >= CONFIRMATIONS and starts >= self.starts_needed
        # The aliases of an unbounded phase or frequency never end.
        return confirmed and (self.settled or self.modes > MOST_OPTIMA)


def weigh(likelihood: Likelihood, found: Search, earlier: Evidence | None) -> Evidence:
    """What the search shows so far, given what it showed a round `earlier`."""
    series, best = Series(likelihood), float(found.loglik[0])
    residuals = np.nan_to_num(series.values - series.curves(found.x[:1])[0])
    modes = equal_modes(likelihood, found)
    known = earlier.modes if earlier and best < earlier.best + SAME_OPTIMUM else 1
    more_modes = len(modes) > min(known, MOST_OPTIMA)
    settled = chance_of_new_optimum(found.loglik) <= _RARE and not more_modes
    agreeing = int((found.loglik > best - SAME_OPTIMUM).sum())
    return Evidence(best, agreeing, len(modes), settled, residuals, _starts_needed(series, residuals))


def levels(loglik: Array) -> Indices:
    """Where each distinct value begins among the falling, finite `loglik`. Starts strung along a valley are one."""
    return np.flatnonzero(np.diff(loglik[np.isfinite(loglik)], prepend=np.inf) < -SAME_OPTIMUM)


def chance_of_new_optimum(loglik: Array) -> float:
    """The Good-Turing estimate: the share of starts that ended alone, of those that contend with the best."""
    first = levels(loglik)
    alone = np.diff(first, append=np.isfinite(loglik).sum()) == 1
    return float((alone & (loglik[first] > loglik[0] - CONTENDING)).sum() / len(loglik))


def _starts_needed(series: Series, residuals: Array) -> int:
    """The basin of a cycle is narrow, as period and phase must both be right, so a cycle gets the longest look."""
    scores = series.standardised(residuals)
    if strongest_frequency(series, scores, fewest_cycles=3, counts_per_cycle=2) is not None:
        return _STARTS_FOR_A_CYCLE
    products = (scores[1:] * scores[:-1])[np.diff(series.of) == 0]
    return _STARTS_FOR_A_PATTERN if products.sum() > _SERIAL * np.sqrt(np.count_nonzero(products)) else 0

"""Tests of the shape of quantile residuals, which are standard normal under any noise model that is right."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from popfit.data.dataset import Dataset
from popfit.records import Array, Indices

RARE = 1e-3  # the p-value at which a fault of shape is reported
_FAR_OUT = 3.29  # one residual in a thousand should lie beyond it
_FEWEST = 12  # residuals of a species from which to judge their shape
_MOST_POINTS = 300  # of a species, in its quantile plot


@dataclass(frozen=True)
class Shape:
    """Of one species' residuals."""

    spread: float  # root mean square; should be 1
    trend: float  # rank correlation of their size with the fitted value; should be 0
    outliers: int  # beyond 3.29
    faults: tuple[str, ...]  # of "overdispersed", "grows", "shrinks" and "outliers"


@dataclass(frozen=True)
class QuantilePlot:
    """Residuals in order of size, against normal quantiles with their 95% band."""

    observed: Array
    expected: Array
    low: Array
    high: Array


def quantile_plot(scores: Array) -> QuantilePlot:
    scores = np.sort(scores[np.isfinite(scores)])
    n, ranks = len(scores), np.arange(len(scores))
    if n > _MOST_POINTS:  # evenly along the axis, which keeps the tails
        ranks = np.unique((special.ndtr(np.linspace(-5, 5, _MOST_POINTS)) * n).astype(int))
    # The k-th smallest of n uniform numbers has a beta distribution.
    low, middle, high = special.ndtri(special.betaincinv(ranks + 1, n - ranks, [[0.025], [0.5], [0.975]]))
    return QuantilePlot(scores[ranks], middle, low, high)


def shape(scores: Array, predicted: Array, scale_given: bool) -> Shape:
    """`scale_given`: the size of the noise was not fitted, so the residuals can be too large for it."""
    n, spread = len(scores), math.sqrt(np.mean(scores**2))
    # A species that shares its sigma with others is judged by its own scatter.
    outliers = int((np.abs(scores) > _FAR_OUT * max(spread, 1.0)).sum())
    trend = _rank_correlation(np.abs(scores), predicted)
    uneven = abs(trend) > 0.2 and 2 * special.ndtr(-abs(trend) * math.sqrt(n - 1)) < RARE
    faults = {
        "overdispersed": scale_given and spread > 1.2 and special.chdtrc(n, n * spread**2) < RARE,
        "grows": uneven and trend > 0,
        "shrinks": uneven and trend < 0,
        "outliers": outliers > 0 and special.bdtrc(outliers - 1, n, 2 * special.ndtr(-_FAR_OUT)) < RARE,
    }
    judged = faults if n >= _FEWEST else ["overdispersed"]  # that test is exact for any number
    return Shape(spread, trend, outliers, tuple(name for name in judged if faults[name]))


def _rank_correlation(a: Array, b: Array) -> float:
    def ranks(values: Array) -> Array:
        _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
        return (np.cumsum(counts) - (counts - 1) / 2)[inverse]

    return float(np.corrcoef(ranks(a), ranks(b))[0, 1]) if np.ptp(a) and np.ptp(b) else math.nan


def codes(*keys: np.ndarray) -> Indices:
    """(n,) numbers from 0 for the distinct combinations of the (n,) keys, rising with the first key."""
    combined = np.zeros(len(keys[0]), dtype=np.intp)
    for key in keys:
        distinct, inverse = np.unique(key, return_inverse=True)
        combined = np.unique(combined * len(distinct) + inverse, return_inverse=True)[1]
    return combined


def occasions(data: Dataset) -> Indices:
    """(n,) the same number for counts of one species at one time in one treatment."""
    return codes(data.treatment, data.quantity, data.time)


def means(values: Array, group: Indices) -> Array:
    """(groups,)."""
    return np.bincount(group, values) / np.bincount(group)

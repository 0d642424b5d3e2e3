"""Finding a clear rise or fall in the data that the fitted curve does not make."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from popfit.data.series.averages import group_means, time_groups
from popfit.records import Array, Indices

FALSE_ALARMS = 0.01  # the chance, per fit, of noise alone passing the test of significance
LEAST_SHARE_OF_RANGE = 1 / 3  # of the series' means; smaller wiggles are left to the residual checks
MOST_FOLLOWED = 0.2  # a curve that makes more of the change than this is only inexact
_MOST_GROUPS = 40
_LEAST_IN_GROUP = 3


@dataclass(frozen=True)
class Trend:
    """From `start` to `end` the data's mean goes from `observed[0]` to `observed[1]`; the fit's does not."""

    direction: str  # "rise" or "fall"
    start: float
    end: float
    observed: list[float]
    fitted: list[float]

    @property
    def noun(self) -> str:
        return "decline" if self.direction == "fall" else "rise"


def missed_trends(
    time: Array, value: Array, fitted: Array, replicate: Indices, series: int = 1
) -> list[Trend]:
    """The largest such fall and rise in one series, given as (n,) arrays, of the `series` searched in all."""
    few_times = len(np.unique(time)) <= _MOST_GROUPS
    group = time_groups(time, max(_LEAST_IN_GROUP, 0 if few_times else len(time) // _MOST_GROUPS))
    if group.max() == 0:
        return []
    observed, expected = group_means(group, value), group_means(group, fitted)
    count = np.bincount(group)
    when = np.sort(time)[np.cumsum(count) - count // 2 - 1]  # each group's median: a time that was counted
    variance, freedom = _variance_of_means(group, value - fitted, replicate)
    start, end = np.triu_indices(len(when), 1)
    change = observed[end] - observed[start]
    direction = np.sign(change)
    # The curve's largest move in the data's direction anywhere within the stretch, so that a fit which
    # rises and falls a little early or late is not said to lack the move.
    followed = np.where(change > 0, _largest_rise(expected)[start, end], _largest_rise(-expected)[start, end])
    unexplained = direction * (change - (expected[end] - expected[start]))
    threshold = -stdtrit(freedom, FALSE_ALARMS / (2 * len(change) * series))
    missed = (
        (np.minimum(np.abs(change), unexplained) > threshold * np.sqrt(variance[start] + variance[end]))
        & (np.abs(change) >= LEAST_SHARE_OF_RANGE * np.ptp(observed))
        & (np.abs(change) > 1e-6 * np.abs(observed).max())
        & (followed <= MOST_FOLLOWED * np.abs(change))
    )
    trends = []
    for name, sign in (("fall", -1), ("rise", 1)):
        size = sign * change * missed
        if size.max() > 0:
            ends = [start[size.argmax()], end[size.argmax()]]
            first, last = when[ends].tolist()
            trends.append(Trend(name, first, last, observed[ends].tolist(), expected[ends].tolist()))
    return trends


def _largest_rise(curve: Array) -> Array:
    """(g, g): entry [i, j] is the most that `curve` gains from one point to a later one within i..j."""
    gain = np.triu(curve[None, :] - curve[:, None])
    return np.maximum.accumulate(np.maximum.accumulate(gain, axis=1)[::-1], axis=0)[::-1]


def _variance_of_means(group: Indices, residual: Array, replicate: Indices) -> tuple[Array, int]:
    """(g,) squared standard errors of each group's mean residual, and their degrees of freedom."""
    width = replicate.max() + 1
    cells, cell = np.unique(group * width + replicate, return_inverse=True)
    if np.bincount(cells // width).min() >= _LEAST_IN_GROUP:
        # Counts from one cage are not independent, so each replicate counts once.
        group, residual = cells // width, group_means(cell, residual)
    count = np.bincount(group)
    squares = np.bincount(group, (residual - group_means(group, residual)[group]) ** 2)
    freedom = int((count - 1).sum())
    # Three counts can agree by luck, so no group is trusted to be quieter than the series as a whole.
    return np.maximum(squares / (count - 1), squares.sum() / freedom) / count, freedom

"""A measured series boiled down to what a figure can show, whatever its size."""

from dataclasses import dataclass

import numpy as np

from popfit.records import Array, Indices

MOST_TIMES = 400
MOST_DOTS = 3000


@dataclass(frozen=True)
class Averages:
    """One entry per time, or per run of neighbouring times; every array has shape (g,)."""

    time: Array
    mean: Array
    low: Array  # 10th percentile
    high: Array  # 90th percentile
    count: Indices


@dataclass(frozen=True)
class Scatter:
    """`count` observations. `time` and `value` hold all of them, or the same random sample every time."""

    count: int
    time: Array
    value: Array
    averages: Averages


def time_groups(time: Array, least: int) -> Indices:
    """(n,) codes from 0 for runs of neighbouring times with `least` entries or more, ties kept together."""
    _, moment, counts = np.unique(time, return_inverse=True, return_counts=True)
    codes = np.empty(len(counts), dtype=np.intp)
    code = held = 0
    for index, count in enumerate(counts.tolist()):
        codes[index] = code
        held += count
        if held >= least:
            code, held = code + 1, 0
    # A short last run joins the one before it.
    return np.minimum(codes, max(code - 1, 0))[moment]


def group_means(group: Indices, value: Array) -> Array:
    return np.bincount(group, value) / np.bincount(group)


def averages(time: Array, value: Array) -> Averages:
    """The mean and spread of `value` (n,) at each time, pooling neighbours past MOST_TIMES times."""
    group = time_groups(time, 1 if len(np.unique(time)) <= MOST_TIMES else -(-len(time) // MOST_TIMES))
    count = np.bincount(group)
    ordered = value[np.lexsort((value, group))]
    first = np.cumsum(count) - count
    low, high = (
        np.interp(first + share * (count - 1), np.arange(len(value)), ordered) for share in (0.1, 0.9)
    )
    return Averages(group_means(group, time), group_means(group, value), low, high, count)


def scatter(time: Array, value: Array) -> Scatter:
    count, dots = len(time), np.arange(len(time))
    if count > MOST_DOTS:
        dots = np.sort(np.random.default_rng(0).choice(count, MOST_DOTS, replace=False))
    return Scatter(count, time[dots], value[dots], averages(time, value))

"""The likelihood of the SDE itself, and its Monte Carlo error, from independent particle filters for each cage.

A pilot run finds the noisy cages, which then get the most particles. The pilot is left out of the estimate: to keep
the runs that happened to agree would bias it.
"""

from collections import deque

import numpy as np
from scipy.special import logsumexp

from popfit.likelihood.interface import Unbiased
from popfit.likelihood.process.course import Course, Point
from popfit.likelihood.process.guide import guided
from popfit.likelihood.process.particles import Guides, normalised, portions, run_filter
from popfit.records import Array, Indices

_REPEATS = 12
_PILOT, _LARGEST = 64, 16_384  # particles in one filter
_EFFORT = 8000  # steps of one particle that each observation may cost, at the default error
_LEAST_EFFORT, _MOST_EFFORT = 4e6, 3e7
_DOMINANT = 0.6  # one repeat's share of a cage's estimate


@np.errstate(all="ignore")
def unbiased_loglik(point: Point, rng: np.random.Generator, error: float | None = None) -> Unbiased:
    observations, cages = len(point.sample.data), len(point.cages)
    usual = 0.05 * max(1.0, observations / 300)
    error = usual if error is None else error
    effort = np.clip(_EFFORT * observations, _LEAST_EFFORT, _MOST_EFFORT) * max(1.0, usual / error) ** 2
    runs = np.empty((cages, _REPEATS if point.random else 1))
    # The splitting's own error goes with the square of the step, and should be the smaller of the two.
    for course, guides in guided(point, float(np.clip(0.6 * np.sqrt(error), 0.1, 0.4)), rng):
        share, sizes = len(course.members) / cages, np.ones(len(course.members), dtype=np.intp)
        if point.random:
            pilot = _runs(course, guides, _PILOT * sizes, _REPEATS, rng)
            sizes = _sizes(pilot, share * error**2, share * effort / len(course))
        runs[course.members] = _runs(course, guides, sizes, runs.shape[1], rng)
    return summarise(runs) if point.random else Unbiased(float(runs.sum()), None, runs[:, 0])


def summarise(runs: Array) -> Unbiased:
    """From (G, repeats) logs of unbiased estimates. The error is a root mean square, with the log's own bias in it."""
    repeats = runs.shape[1]
    by_cage = logsumexp(runs, axis=1) - np.log(repeats)
    # The jackknife, since the delta method's error can never exceed 1, however far one run is above the rest.
    others = logsumexp(np.where(np.eye(repeats, dtype=bool), -np.inf, runs[:, None]), axis=2)
    variance = float(np.nan_to_num((repeats - 1) * others.var(axis=1), nan=np.inf, posinf=np.inf).sum())
    degenerate = np.flatnonzero((normalised(runs).max(axis=1) > _DOMINANT) | np.isinf(by_cage))
    error = float(np.hypot(np.sqrt(variance), variance / 2))
    return Unbiased(float(by_cage.sum()), error, by_cage, tuple(degenerate.tolist()))


def _sizes(pilot: Array, variance: float, particles: float) -> Indices:
    """(G,) in proportion to each cage's standard deviation (Neyman): enough for that `variance`, if affordable."""
    spread = np.nan_to_num(pilot.std(axis=1, ddof=1), nan=3.0).clip(0.01, 3.0)
    spread = np.maximum(spread, np.median(spread) / 2)  # a pilot can be lucky
    needed = _PILOT * spread.sum() ** 2 / variance
    sizes = min(needed, particles) / _REPEATS * spread / spread.sum()
    return np.asarray(2 ** (np.round(2 * np.log2(sizes)) / 2)).clip(_PILOT, _LARGEST).astype(np.intp)


def _runs(course: Course, guides: Guides, sizes: Indices, repeats: int, rng: np.random.Generator) -> Array:
    """(G, repeats) log-likelihoods from filters of (G,) `sizes`."""
    runs = np.empty((len(sizes), repeats))
    for size in np.unique(sizes).tolist():
        for part, own in portions(course, guides, np.flatnonzero(sizes == size), repeats * size):
            (last,) = deque(run_filter(part, own, repeats, size, rng), maxlen=1)
            means = logsumexp(last.weights.reshape(-1, repeats, size), axis=2) - np.log(size)
            runs[np.searchsorted(course.members, part.members)] = means
    return runs

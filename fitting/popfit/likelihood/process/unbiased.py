"""The likelihood of the SDE itself, and its Monte Carlo error, from independent particle filters for each cage.

A pilot run finds the noisy cages, which then get the most particles. The pilot is left out of the estimate: to keep
the runs that happened to agree would bias it. A cage that is still far too noisy gets more runs beside those it has,
which is the one departure from that rule; it costs far less in bias than it saves in error.
"""

from collections import deque

import numpy as np
from scipy.special import logsumexp

from popfit.likelihood.interface import Unbiased
from popfit.likelihood.process.course import Course, Point
from popfit.likelihood.process.guide import guided
from popfit.likelihood.process.particles import Guides, normalised, portions, run_filter
from popfit.records import Array, Indices

_REPEATS, _PILOT_REPEATS = 12, 8
_PILOT, _LARGEST = 48, 16_384  # particles in one filter
_EFFORT = 8000  # steps of one particle that each observation may cost, at the default error
_LEAST_EFFORT, _MOST_EFFORT = 3e6, 2.4e7
_DOMINANT = 0.6  # one repeat's share of a cage's estimate


@np.errstate(all="ignore")
def unbiased_loglik(point: Point, rng: np.random.Generator, error: float | None = None) -> Unbiased:
    observations, cages = len(point.sample.data), len(point.cages)
    usual = 0.05 * max(1.0, observations / 300)
    error = usual if error is None else error
    stricter = max(1.0, usual / error)
    effort = np.clip(_EFFORT * observations, _LEAST_EFFORT, _MOST_EFFORT) * stricter**2.5
    runs = np.empty((cages, _REPEATS if point.random else 1))
    for course, guides in guided(point, rng, np.sqrt(stricter)):
        share, ones = len(course.members) / cages, np.ones(len(course.members), dtype=np.intp)
        if not point.random:
            runs[course.members] = _runs(course, guides, ones, 1, rng)
            continue
        pilot = _runs(course, guides, _PILOT * ones, _PILOT_REPEATS, rng)
        sizes = _sizes(pilot, share * error**2, share * effort / max(len(course), 1))
        found = _runs(course, guides, sizes, _REPEATS, rng)
        worst = np.argsort(-_variances(found))[: 1 + len(sizes) // 10]
        worst = np.sort(worst[_variances(found[worst]) > max(error, 0.2) ** 2 / 2])
        if len(worst):
            more = _runs(course.take(worst), [g.take(worst) for g in guides], 3 * sizes[worst], _REPEATS, rng)
            found[worst] = np.logaddexp(found[worst] + np.log(1 / 4), more + np.log(3 / 4))
        runs[course.members] = found
    return summarise(runs) if point.random else Unbiased(float(runs.sum()), None, runs[:, 0])


def summarise(runs: Array) -> Unbiased:
    """From (G, repeats) logs of unbiased estimates. The error is a root mean square, with the log's own bias in it."""
    by_cage, variance = logsumexp(runs, axis=1) - np.log(runs.shape[1]), _variances(runs).sum()
    degenerate = np.flatnonzero((normalised(runs).max(axis=1) > _DOMINANT) | np.isinf(by_cage))
    error = float(np.hypot(np.sqrt(variance), variance / 2))
    return Unbiased(float(by_cage.sum()), error, by_cage, tuple(degenerate.tolist()))


def _variances(runs: Array) -> Array:
    """(G,) by the jackknife. The delta method's can never exceed 1, however far one run is above the rest."""
    repeats = runs.shape[1]
    others = logsumexp(np.where(np.eye(repeats, dtype=bool), -np.inf, runs[:, None]), axis=2)
    return np.asarray(np.nan_to_num((repeats - 1) * others.var(axis=1), nan=np.inf, posinf=np.inf))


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
        together = repeats if repeats * size <= 2 * _LARGEST else 1  # which bounds the memory
        for part, own in portions(course, guides, np.flatnonzero(sizes == size), together * size):
            rows = np.searchsorted(course.members, part.members)
            for first in range(0, repeats, together):
                (last,) = deque(run_filter(part, own, together, size, rng), maxlen=1)
                sums = logsumexp(last.weights.reshape(-1, together, size), axis=2)
                runs[rows, first : first + together] = sums - np.log(size)
    return runs

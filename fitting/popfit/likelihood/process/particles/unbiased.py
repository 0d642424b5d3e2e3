"""The likelihood of the SDE itself, and its Monte Carlo error, from independent particle filters for each cage.

A pilot run finds the noisy cages, which then get the most particles. The pilot is left out of the estimate: to keep
the runs that happened to agree would bias it. A cage that is still far too noisy gets more runs beside those it has,
which is the one departure from that rule; it costs far less in bias than it saves in error.
"""

from functools import partial

import numpy as np
from scipy.special import logsumexp

from popfit.likelihood.latent import Unbiased
from popfit.likelihood.process.particles.control import groups, guided
from popfit.likelihood.process.particles.course import CageCourse, FixedModel
from popfit.likelihood.process.particles.filter import Guides, normalised, portions, run_filter
from popfit.parallel import parallel_map
from popfit.records import Array, Indices

_REPEATS, _PILOT_REPEATS = 12, 8
_PILOT, _LARGEST = 48, 16_384  # particles in one filter
_EFFORT = 7000  # steps of one particle that each observation may cost, at the default error
_LEAST_EFFORT, _MOST_EFFORT = 2e6, 3e7
_DOMINANT = 0.6  # one repeat's share of a cage's estimate, or one particle's of a filter's


def unbiased_loglik(point: FixedModel, rng: np.random.Generator, error: float | None = None) -> Unbiased:
    tasks = groups(point)
    found = parallel_map(partial(_of_group, point, error), zip(tasks, rng.spawn(len(tasks)), strict=True))
    runs, collapses = map(np.concatenate, zip(*found, strict=True))
    return summarise(runs, collapses) if point.random else Unbiased(float(runs.sum()), None, runs[:, 0])


@np.errstate(all="ignore")
def _of_group(
    point: FixedModel, error: float | None, task: tuple[Indices, np.random.Generator]
) -> tuple[Array, Array]:
    (members, rng), observations = task, len(point.sample.data)
    usual = max(0.1, observations / 7000)
    error = usual if error is None else error
    stricter, share, ones = max(1.0, usual / error), len(members) / len(point.cages), np.ones_like(members)
    effort = np.clip(_EFFORT * observations, _LEAST_EFFORT, _MOST_EFFORT) * stricter**2.5
    course, guides = guided(point, members, rng, np.sqrt(stricter))
    if not point.random:
        return _runs(course, guides, ones, 1, rng)
    pilot, _ = _runs(course, guides, _PILOT * ones, _PILOT_REPEATS, rng)
    sizes = _sizes(pilot, share * error**2, share * effort / max(len(course), 1))
    runs, collapses = _runs(course, guides, sizes, _REPEATS, rng)
    variances = np.maximum(_variances(runs), collapses)
    worst = np.argsort(-variances)[: 1 + len(members) // 10]
    if len(worst := np.sort(worst[variances[worst] > np.clip(error, 0.2, 0.6) ** 2 / 2])):
        own = [guide.take(worst) for guide in guides]
        more, collapses[worst] = _runs(course.take(worst), own, 3 * sizes[worst], _REPEATS, rng)
        runs[worst] = np.logaddexp(runs[worst] + np.log(1 / 4), more + np.log(3 / 4))
    return runs, collapses


@np.errstate(all="ignore")
def summarise(runs: Array, collapses: Array) -> Unbiased:
    """From (G, repeats) logs of unbiased estimates. The error is a root mean square, with the log's own bias in it.

    Filters that collapse onto one particle can agree and all be too low, so each of a cage's (G,) `collapses`
    counts as an error of at least 1.
    """
    by_cage = logsumexp(runs, axis=1) - np.log(runs.shape[1])
    degenerate = (collapses > 0) | (normalised(runs).max(axis=1) > _DOMINANT) | ~np.isfinite(by_cage)
    variance = np.maximum(_variances(runs), collapses**2).sum()
    error = float(np.hypot(np.sqrt(variance), variance / 2))
    return Unbiased(float(by_cage.sum()), error, by_cage, tuple(np.flatnonzero(degenerate).tolist()))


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


def _runs(
    course: CageCourse, guides: Guides, sizes: Indices, repeats: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """(G, repeats) log-likelihoods from filters of (G,) `sizes`, and (G,) how often most of them collapsed."""
    runs, collapses = np.zeros((2, len(sizes), repeats))
    for size in np.unique(sizes).tolist():
        together = repeats if repeats * size <= 2 * _LARGEST else 1  # which bounds the memory
        for part, own in portions(course, guides, np.flatnonzero(sizes == size), together * size):
            for first in range(0, repeats, together):
                place = np.searchsorted(course.members, part.members), slice(first, first + together)
                for swarm in run_filter(part, own, together, size, rng):
                    weights = swarm.weights.reshape(-1, together, size)
                    if swarm.parents.size or swarm.node == len(part):
                        collapses[place] += normalised(weights).max(axis=2) > _DOMINANT
                runs[place] = logsumexp(weights, axis=2) - np.log(size)
    return runs, np.floor(np.median(collapses, axis=1))

"""The search for the best optimum, from many seeded starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.estimate.magnitudes import balanced_point
from popfit.estimate.search.descent import descend
from popfit.estimate.search.starts import SEARCH_ACCURACY, nearby_points, starting_points
from popfit.likelihood.likelihood import Likelihood
from popfit.parallel import parallel_map
from popfit.progress import track
from popfit.records import Array, Indices

SAME_OPTIMUM = 0.1  # log-likelihoods this close count as the same fit
CONFIRMATIONS = 6  # the search ends once this many starts agree on the best fit
MOST_STARTS = 512

_TASK, _FIRST_ROUND, _LARGEST_ROUND = 32, 64, 256  # starts
_CONTENDING = 5.0  # log-likelihood behind the leader
_FINALISTS = 8
_TIE = 1e-5
_HOPPERS, _HOPS = 4, 12
_WORK_BUDGET = 3e6  # starts times their size; large problems get fewer starts


@dataclass(frozen=True)
class Search:
    x: Array  # (starts, k) where each start ended, best first
    loglik: Array  # (starts,) minus infinity for one that could not be solved
    coordinates: Coordinates


@dataclass(frozen=True)
class _SearchTask:
    likelihood: Likelihood
    coordinates: Coordinates
    centres: Array
    prepare: Callable[[Likelihood, Coordinates, Array, int, np.random.Generator], Array]
    count: int
    seed: tuple[int, ...]
    from_centres: bool = False  # the centres themselves stand in for the plainest starts


def search(
    likelihood: Likelihood, seed: int, starts: int | None = None, start: Array | None = None
) -> Search:
    """Without `starts`, rounds double until the best fit is confirmed or the budget is spent."""
    given = np.array([entry.value for entry in likelihood.free], dtype=float)
    if not likelihood.moving:
        coordinates = Coordinates.of(likelihood.free)
        found = descend(likelihood.objective, coordinates, given[None])
        return Search(found.x, found.loglik, coordinates)
    balanced = balanced_point(likelihood)
    coordinates = Coordinates.of(likelihood.free, balanced)
    centres = np.array([given if start is None else start, balanced])
    most = starts or _affordable_starts(likelihood)
    x, loglik = np.empty((0, len(given))), np.empty(0)
    with track(f"Fitting {likelihood.model.name}", most) as advance:
        while len(x) < most and (starts or _agreeing(loglik) < CONFIRMATIONS):
            wanted = min(max(len(x), _FIRST_ROUND), _LARGEST_ROUND, most - len(x))
            task = partial(_SearchTask, likelihood, coordinates, centres, starting_points)
            tasks = [
                task(min(_TASK, wanted - done), (seed, len(x) + done)) for done in range(0, wanted, _TASK)
            ]
            if not len(x):
                tasks[0] = replace(tasks[0], from_centres=True)
            for ended, reached in parallel_map(_run, tasks):
                x, loglik = np.vstack([x, ended]), np.r_[loglik, reached]
                advance(len(reached))
            x, loglik = _best_first(x, loglik)
            if _agreeing(loglik) < CONFIRMATIONS and len(x) >= _FIRST_ROUND:
                x, loglik = _hop(likelihood, coordinates, x, loglik, seed)
        # In a narrow valley the order of the leaders is settled only by finishing them at full accuracy.
        leaders = np.flatnonzero(loglik[:_FINALISTS] > loglik[0] - _CONTENDING)
        leaders = np.union1d(
            leaders, _nearest_of_the_best(coordinates, x, loglik, centres[0], SAME_OPTIMUM)[:2]
        )
        finished = descend(likelihood.objective, coordinates, x[leaders], iterations=12, tolerance=1e-3)
        x[leaders], loglik[leaders] = finished.x, finished.loglik
    x, loglik = _best_first(x, loglik)
    # Of exact ties, such as a threshold and a capacity changing places, the user means the one they described.
    for tied in _nearest_of_the_best(coordinates, x, loglik, centres[0], _TIE)[:1]:
        x[[0, tied]] = x[[tied, 0]]
    return Search(x, loglik, coordinates)


def _nearest_of_the_best(
    coordinates: Coordinates, x: Array, loglik: Array, given: Array, margin: float
) -> Indices:
    """The starts within `margin` of the first, nearest to `given` first."""
    best = np.flatnonzero(loglik > loglik[0] - margin)
    return best[
        np.argsort(np.abs(coordinates.to_u(x[best]) - coordinates.to_u(given)).sum(axis=1), kind="stable")
    ]


def _best_first(x: Array, loglik: Array) -> tuple[Array, Array]:
    order = np.argsort(-loglik, kind="stable")
    return x[order], loglik[order]


def _agreeing(loglik: Array) -> int:
    return int((loglik > loglik.max(initial=-np.inf) - SAME_OPTIMUM).sum())


def _affordable_starts(likelihood: Likelihood) -> int:
    size = len(likelihood.cells) * likelihood.moving
    return int(np.clip(_WORK_BUDGET // size, 16, MOST_STARTS))


def _hop(
    likelihood: Likelihood, coordinates: Coordinates, x: Array, loglik: Array, seed: int
) -> tuple[Array, Array]:
    """Move each leading start to a better optimum nearby, if there is one.

    The tries are not counted as starts: finding a leader again from beside it confirms nothing.
    """
    leaders = np.flatnonzero(np.isfinite(loglik[:_HOPPERS]))
    tasks = [
        _SearchTask(likelihood, coordinates, x[[i]], nearby_points, _HOPS, (seed, len(x), int(i), 1))
        for i in leaders
    ]
    for leader, (ended, reached) in zip(leaders, parallel_map(_run, tasks), strict=True):
        if reached.max() > loglik[leader]:
            x[leader], loglik[leader] = ended[reached.argmax()], reached.max()
    return _best_first(x, loglik)


def _run(task: _SearchTask) -> tuple[Array, Array]:
    likelihood, coordinates = task.likelihood, task.coordinates
    points = task.prepare(likelihood, coordinates, task.centres, task.count, np.random.default_rng(task.seed))
    if task.from_centres:
        points[:8:4] = task.centres[: len(points[:8:4])]
    objective = likelihood.objective.at(SEARCH_ACCURACY)
    rough = descend(objective, coordinates, points, iterations=25, tolerance=5e-2)
    # Only the contenders are worth the many small steps along a valley floor.
    leading = rough.loglik > rough.loglik.max() - np.where(rough.converged, _CONTENDING, 4 * _CONTENDING)
    rough.x[leading] = descend(objective, coordinates, rough.x[leading], iterations=60, tolerance=5e-3).x
    # Scored at full accuracy, so that no start wins by the search's own integration error.
    final = descend(likelihood.objective, coordinates, rough.x, iterations=0)
    return final.x, final.loglik

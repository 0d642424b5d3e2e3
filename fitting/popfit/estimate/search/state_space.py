"""The search when each replicate has a path of its own.

The filter restarts the model at every count, which smooths away most of the false optima that a single curve has. So
few starts are needed, and that is as well, since each costs as much as hundreds for the curve alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.estimate.magnitudes import balanced_point
from popfit.estimate.search.descent import descend
from popfit.estimate.search.optima import SAME_OPTIMUM, Search
from popfit.estimate.search.starts import SEARCH_ACCURACY, scattered, starting_points
from popfit.estimate.search.stopping import CONFIRMATIONS, CONTENDING, agreeing, is_settled
from popfit.likelihood.latent import Latent
from popfit.likelihood.likelihood import Likelihood
from popfit.parallel import parallel_map
from popfit.progress import track
from popfit.records import Array

ROUGH_ACCURACY = replace(SEARCH_ACCURACY, rtol=1e-6)

_TASK, _ROUND, _MOST_STARTS = 8, 16, 96
_WORK_BUDGET = 3e4  # starts times parameters times the cost of a log-likelihood
_ROUGH_COST, _FEWEST_CAGES = 30.0, 8  # a larger experiment is first searched on a sample of its cages
_FINALISTS = 4  # of such a search, in each round
_COARSE = 0.02  # a tolerance for which each cage's own values need be found only roughly
_SCANNED = 10.0 ** np.arange(-2, 2.1, 0.5)  # times a noise parameter's usual value


@dataclass(frozen=True)
class _Climb:
    likelihood: Likelihood
    coordinates: Coordinates
    starts: Array
    iterations: int
    tolerance: float


def search_state_space(likelihood: Likelihood, seed: int, starts: int | None, known: Array) -> Search:
    """The (s, k) `known` points are the first starts."""
    balanced = balanced_point(likelihood)
    coordinates, k = Coordinates.of(likelihood.free, balanced), len(balanced)
    affordable = _WORK_BUDGET / (likelihood.objective.cost * max(k, 1))
    size = _ROUND // (4 if likelihood.one_step_ahead else 2) if likelihood.effects else _ROUND
    most = starts or int(np.clip(affordable // size * size, size, _MOST_STARTS))
    feature = "random effects" if likelihood.effects else "[process]"
    x, loglik = np.empty((0, k)), np.empty(0)
    with track(f"Fitting {likelihood.model.name} with {feature}", most) as advance:
        while len(x) < most and (starts or not _enough(loglik)):
            rng, count = np.random.default_rng((seed, len(x))), min(size, most - len(x))
            points = _starts(likelihood, coordinates, np.array([known[0], balanced]), count, rng)
            if not len(x):
                points[: len(known)] = known[:count]
            elif np.isfinite(loglik[0]):
                points[::2] = _near(likelihood, coordinates, x[0], len(points[::2]), rng)
            ended, reached = _round(likelihood, coordinates, points, loglik.max(initial=-np.inf), rng)
            order = np.argsort(-np.r_[loglik, reached], kind="stable")
            x, loglik = np.vstack([x, ended])[order], np.r_[loglik, reached][order]
            advance(count)
        if np.isfinite(loglik[0]) and len(x) >= size:
            x[0], loglik[0] = _with_noise_rescanned(likelihood, coordinates, x[0], loglik[0])
    settled = bool(starts) or not np.isfinite(loglik[0]) or is_settled(loglik)
    return Search(x, loglik, coordinates, x[:0], loglik[:0], settled)


def climb_from(likelihood: Likelihood, known: Array, seed: int, tolerance: float) -> Array:
    """The (k,) best end of climbs from the (s, k) `known` points alone."""
    coordinates, rng = Coordinates.of(likelihood.free, known[-1]), np.random.default_rng((seed, 0))
    x, loglik = _round(likelihood, coordinates, known.copy(), -np.inf, rng, tolerance, finalists=1)
    return _with_noise_rescanned(likelihood, coordinates, x[loglik.argmax()], loglik.max())[0]


def _enough(loglik: Array) -> bool:
    return bool(np.isfinite(loglik).any()) and agreeing(loglik) >= CONFIRMATIONS and is_settled(loglik)


def _starts(
    likelihood: Likelihood, coordinates: Coordinates, centres: Array, count: int, rng: np.random.Generator
) -> Array:
    """(count, k) prepared as for the curve alone, which is cheap, and with noise of many sizes."""
    plain, p = likelihood.one_curve, likelihood.moving
    points = scattered(likelihood, coordinates, centres, count, rng)
    if p:
        columns = [likelihood.names.index(name) for name in plain.names]
        own = Coordinates.of(plain.free, centres[1, columns])
        points[:, :p] = starting_points(plain, own, centres[:, columns], count, rng)[:, :p]
    points[:, p:] *= np.exp(rng.normal(0, 0.7, points[:, p:].shape))
    return points.clip(coordinates.least, coordinates.most)


def _near(
    likelihood: Likelihood, coordinates: Coordinates, best: Array, count: int, rng: np.random.Generator
) -> Array:
    """(count, k) about the best so far. Its noise is drawn afresh, since process and counting can change places."""
    points, p = scattered(likelihood, coordinates, best[None], count, rng), likelihood.moving
    points = coordinates.to_x(0.7 * coordinates.to_u(best) + 0.3 * coordinates.to_u(points))
    usual = np.array([entry.value for entry in likelihood.free[p:]])
    points[:, p:] = usual * np.exp(rng.normal(0, 1.0, points[:, p:].shape))
    return points.clip(coordinates.least, coordinates.most)


def _round(
    likelihood: Likelihood,
    coordinates: Coordinates,
    points: Array,
    best: float,
    rng: np.random.Generator,
    tolerance: float = SAME_OPTIMUM / 20,
    finalists: int | None = None,
) -> tuple[Array, Array]:
    """Where the (B, k) `points` end, and the log-likelihoods there. Only those that contend go all the way."""

    def climbed(
        problem: Likelihood, x: Array, size: int, iterations: int, tolerance: float
    ) -> tuple[Array, Array]:
        parts = np.array_split(x, max(-(-len(x) // size), 1))
        tasks = [_Climb(problem, coordinates, part, iterations, tolerance) for part in parts]
        ended, reached = zip(*parallel_map(_climb, tasks), strict=True)
        return np.vstack(ended), np.concatenate(reached)

    sample = _some_cages(likelihood, rng)
    x, loglik = climbed(sample, points, _TASK, 20, 0.05)
    size = _TASK
    if sample is not likelihood:
        loglik, size = likelihood.objective.loglik(x), 1
        leading = np.argsort(-loglik, kind="stable")[: finalists or _FINALISTS]
        x[leading], loglik[leading] = climbed(likelihood, x[leading], size, 10, 0.3)
    leading = np.flatnonzero(loglik > loglik.max(initial=best) - 4 * CONTENDING)
    leading = leading[np.argsort(-loglik[leading], kind="stable")[:finalists]] if finalists else leading
    # The larger the experiment, the more its surface is stepped, as cages change modes.
    if likelihood.effects:
        tolerance = max(tolerance, min(likelihood.objective.cost * 1e-4, SAME_OPTIMUM / 3))
    x[leading], loglik[leading] = climbed(likelihood, x[leading], size, 60, tolerance)
    return x, loglik


def _with_noise_rescanned(
    likelihood: Likelihood, coordinates: Coordinates, x: Array, loglik: float
) -> tuple[Array, float]:
    """A noise or a threshold that has run to where it has no effect has no slope, and may belong far from there."""
    columns = np.repeat(np.arange(likelihood.moving, len(x)), len(_SCANNED))
    values = np.ravel([entry.value * _SCANNED for entry in likelihood.free[likelihood.moving :]])
    trials = np.where(np.arange(len(x)) == columns[:, None], values[:, None], x).clip(
        coordinates.least, coordinates.most
    )
    near = likelihood.anchored(x).objective
    heights = (near.at(SEARCH_ACCURACY) if likelihood.effects else near).loglik(trials)
    if not heights.max(initial=-np.inf) > loglik + SAME_OPTIMUM / (2 if likelihood.effects else 10):
        return x, loglik
    ended, reached = _climb(
        _Climb(
            likelihood,
            coordinates,
            trials[[heights.argmax()]],
            60,
            _COARSE if likelihood.effects else SAME_OPTIMUM / 20,
        )
    )
    return _with_noise_rescanned(likelihood, coordinates, ended[0], max(reached[0], heights.max()))


def _some_cages(likelihood: Likelihood, rng: np.random.Generator) -> Likelihood:
    """With a sample of the cages that is spread evenly over the cultures; or itself, if it is cheap enough."""
    cages = likelihood.offering(Latent, "This search").cages
    count = max(
        round(len(cages) * _ROUGH_COST / likelihood.objective.cost), _FEWEST_CAGES, len(cages.cultures)
    )
    if 2 * count > len(cages):
        return likelihood
    order = np.lexsort((rng.random(len(cages)), cages.culture))
    chosen = order[((np.arange(count) + 0.5) * len(cages) / count).astype(int)]
    return likelihood.with_data(likelihood.data.select(np.isin(cages.of, chosen)))


def _climb(task: _Climb) -> tuple[Array, Array]:
    likelihood = task.likelihood.anchored(task.starts[0]) if len(task.starts) == 1 else task.likelihood
    coarse = likelihood.effects and not likelihood.settings.process and task.tolerance >= _COARSE
    rough = likelihood.objective.at(SEARCH_ACCURACY if coarse else ROUGH_ACCURACY)
    found = descend(
        rough, task.coordinates, task.starts, iterations=task.iterations, tolerance=task.tolerance
    )
    if likelihood.effects:  # the climb's own heights rest on what it learnt of each cage on its way
        return found.x, np.maximum(found.loglik, rough.loglik(found.x))
    return found.x, likelihood.objective.loglik(found.x)

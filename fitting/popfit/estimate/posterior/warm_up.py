"""Everything that the sampler learns, all of it from draws that are then discarded."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from popfit.errors import NoResultError
from popfit.estimate.posterior.ensemble import Tuning, Walk, random_stream
from popfit.estimate.posterior.mixture import Mixture, cholesky, prune, refit, separate_groups
from popfit.estimate.posterior.moves import Proposal
from popfit.estimate.posterior.surrogate import Surrogate, fit_surrogate
from popfit.estimate.posterior.target import Peak, Target
from popfit.estimate.posterior.transport import TransportMap, fit_transport
from popfit.records import Array, Indices

# Weights of MOVES. None is dropped for good, since each rescues walkers that the others leave stuck.
LOCAL_ONLY = (0.0, 0.75, 0.25, 0.0, 0.0)
FIRST_WEIGHTS = (0.65, 0.17, 0.12, 0.03, 0.03)
LEAST_WEIGHTS = np.array([0.15, 0.25, 0.2, 0.02, 0.02])  # when no independence proposal is accepted
CALL_COST = np.array([0, 2, 2, 4, 4])  # of a move's small batches, in evaluations per walker
# With a surrogate. The plain moves go where it is wrongly low, and so teach it.
SCREENED_WEIGHTS = np.array([0.03, 0.06, 0.11, 0.0, 0.0, 0.8])
MOST_EXAMPLES, TRAINING_PER_EXPENSE = 30_000, 250
LOCAL_ACCEPTANCE, LARGEST_LOCAL_SIZE = 0.3, 0.3

PATCH_SHARE, ANCHOR_SHARE = 0.2, 0.05  # of all proposals
TRANSPORT_SHARES = (0.02, 0.2, 0.4, 0.6, 0.8)  # of the rest
PATCHES, PATCHED_DRAWS = 8, 0.03
ANCHOR_FREEDOM = 3.0
FLATTENING = 0.7  # light components are offered more than their due: walkers stick where offers are too few
MOST_COMPONENTS = 40
TRAINING_STEPS = 24  # of a run, evenly spaced
DRAWS_PER_ENTRY = 0.4  # effective draws that a component needs for each entry of its scale matrix


@dataclass(frozen=True)
class Knowledge:
    """What warm-up has found out so far."""

    fitted: Mixture
    patches: Mixture  # where `fitted` falls furthest short of the posterior
    anchors: Mixture  # keeps every start on offer, with heavy tails, even when no walker is there
    weights: Array  # of MOVES
    local_size: float
    memory: Array  # (steps, walkers, k) thinned from earlier runs, latest first
    transport: TransportMap | None = None
    transport_share: float = 0.0
    surrogate: Surrogate | None = None
    examples: Array | None = None  # (N, k + 1) that it was fitted to, latest first

    @cached_property
    def tuning(self) -> Tuning:
        flat = self.fitted.weights**FLATTENING
        parts = [replace(self.fitted, weights=flat / flat.sum()), self.patches, self.anchors]
        bulk = 1 - PATCH_SHARE - ANCHOR_SHARE
        mixture = Mixture.blend(parts, [bulk * (1 - self.transport_share), PATCH_SHARE, ANCHOR_SHARE])
        return Tuning(
            Proposal(mixture, self.transport, bulk * self.transport_share),
            self.weights,
            self.local_size,
            self.fitted.spread,
            self.surrogate,
        )


def around(starts: Sequence[Peak]) -> Mixture:
    parts = [Mixture.single(start.centre, cholesky(start.covariance)) for start in starts]
    return Mixture.blend(parts, np.ones(len(parts)))


def first_guess(guess: Mixture) -> Knowledge:
    """With several starts the walkers at first only step locally, and so learn the shape around each.

    Jumps would empty a peak whose shape was guessed badly, and nothing would be learnt about it.
    """
    weights = LOCAL_ONLY if len(guess.weights) > 1 else FIRST_WEIGHTS
    return Knowledge(guess, guess, guess, np.array(weights), LARGEST_LOCAL_SIZE, np.empty(0))


def scatter(
    target: Target, guess: Mixture, walkers: int, seed: Sequence[int]
) -> tuple[Array, Array, int, int]:
    """One ensemble's first positions and log densities, then the numbers of evaluations and of failures.

    The starts share the walkers evenly. Each walker is drawn again nearer to its start until it is on the peak.
    """
    random, k = random_stream(seed), len(target.lower)
    home = np.resize(random.permutation(len(guess.weights)), walkers)
    floors = target.evaluate(guess.centres)[0][home] - (15 + 2 * k)  # typical draws lie k/2 below the top
    points, log_density = np.empty((walkers, k)), np.empty(walkers)
    waiting, evaluations, failures = np.arange(walkers), len(guess.weights), 0
    for reach in 1.3 * 0.7 ** np.arange(80):
        centres, offsets = guess.centres[home[waiting]], reach * guess.noise(home[waiting], random)
        crossing = (centres + offsets <= target.lower) | (centres + offsets >= target.upper)
        points[waiting] = centres + np.where(crossing, -offsets, offsets)
        log_density[waiting], failed = target.evaluate(points[waiting])
        evaluations, failures = evaluations + len(waiting), failures + failed
        waiting = waiting[log_density[waiting] <= floors[waiting]]
        if not len(waiting):
            return points, log_density, evaluations, failures
    raise NoResultError(
        "The posterior cannot be sampled, because the model fails at nearly every point around its best fit. "
        "Narrow the bounds to values at which it can be solved."
    )


def learn(knowledge: Knowledge, lesson: Walk, *, first: bool, settled: bool) -> Knowledge:
    """Refit the proposals to where the walkers went, and favour the moves that took them furthest.

    Once the walkers have `settled`, draws of earlier runs are used too: a minor mode gets few in any one.
    """
    stride = -math.ceil(len(lesson.draws) / TRAINING_STEPS)
    recent, log_density = lesson.draws[::stride], lesson.log_density[::stride]
    draws = np.concatenate([recent, knowledge.memory]) if settled and knowledge.memory.size else recent
    variance = np.maximum(draws.var(axis=(0, 1)), np.finfo(float).tiny)
    points, worth = draws.swapaxes(0, 1).reshape(-1, draws.shape[2]), _worth(draws, variance)
    fitted = refit(knowledge.fitted if first else _grown(knowledge, points, worth), points, worth)
    heavy_tailed = replace(fitted, freedom=np.full_like(fitted.freedom, ANCHOR_FREEDOM))

    log_mixed, shares = fitted.shares(fitted.distances(points))
    # The mixture looks better than it is on its own draws, by about its number of centres' worth (AIC).
    log_mixed -= min(fitted.centres.size / worth, 1.5)
    transport, log_transport = _transport_bulk(
        points, log_mixed, separate_groups(shares), knowledge.transport
    )
    transport_share, log_q = _best_blend(log_transport, log_mixed)
    needed = shares @ np.exp(log_mixed - log_q)  # components count for more where the map does not reach
    fitted = replace(fitted, weights=0.3 * fitted.weights + 0.7 * needed / needed.sum())
    excess = log_density - log_q.reshape(-1, len(draws)).T[: len(recent)]

    surplus = lesson.accepted[1] / lesson.offered[1] - LOCAL_ACCEPTANCE if lesson.offered[1] else 0.0
    return Knowledge(
        fitted,
        _patches(fitted, recent, excess),
        heavy_tailed if first else knowledge.anchors,
        _move_weights(lesson, variance) if knowledge.surrogate is None else knowledge.weights,
        min(knowledge.local_size * math.exp(4 * surplus), LARGEST_LOCAL_SIZE),
        knowledge.memory if first else draws[::2].copy(),
        transport,
        transport_share,
        knowledge.surrogate,
        knowledge.examples,
    )


def with_surrogate(knowledge: Knowledge, lesson: Walk, expense: float, seed: Sequence[int]) -> Knowledge:
    """Fitted afresh to all that has been tried. Where a walker stuck counts once more for each step there."""
    earlier = [] if knowledge.examples is None else [knowledge.examples]
    examples = np.concatenate([lesson.examples, *earlier])[:MOST_EXAMPLES]
    visited = np.dstack([lesson.draws, lesson.log_density]).reshape(-1, examples.shape[1])
    steps = round(TRAINING_PER_EXPENSE * expense)
    surrogate = fit_surrogate(np.vstack([examples, visited]), visited[:, :-1], steps, random_stream(seed))
    return replace(knowledge, weights=SCREENED_WEIGHTS, surrogate=surrogate, examples=examples)


def _move_weights(lesson: Walk, variance: Array) -> Array:
    """By distance per cost in each move's slowest coordinate, which no clock is needed to measure."""
    merit = (lesson.travel / variance).min(axis=1) / np.maximum(lesson.cost + CALL_COST * lesson.offered, 1)
    if not (lesson.offered[0] and merit.any()):
        return np.array(FIRST_WEIGHTS)
    least = LEAST_WEIGHTS * (1 - 0.8 * lesson.accepted[0] / lesson.offered[0])
    return least + (1 - least.sum()) * merit**2 / (merit**2).sum()


def _transport_bulk(
    points: Array, log_mixed: Array, groups: Indices, last: TransportMap | None
) -> tuple[TransportMap, Array]:
    """The map and its log density at `points`, fitted without those that the mixture explains far better.

    A minor mode with 2% of the draws would otherwise wrench the regression from the other 98%.
    """
    kept = groups == np.bincount(groups).argmax()
    if last is not None and (known := kept & (last.log_density(points) > log_mixed - 6)).mean() > 0.7:
        kept = known
    elif kept.mean() < 0.3:
        kept[:] = True
    for _ in range(3):
        transport = fit_transport(points[kept])
        log_transport = transport.log_density(points)
        before, kept = kept, log_transport > log_mixed - 3
        if (kept != before).mean() < 0.005 or kept.mean() < 0.3:
            break
    return transport, log_transport


def _best_blend(first: Array, second: Array) -> tuple[float, Array]:
    """From two log densities at the same draws: the first's best share of a blend, and that blend's."""
    blends = [
        np.logaddexp(first + math.log(share), second + math.log(1 - share)) for share in TRANSPORT_SHARES
    ]
    best = int(np.argmax(np.mean(blends, axis=1)))
    return TRANSPORT_SHARES[best], blends[best]


def new_ground(before: Array, after: Array) -> float:
    """The largest share of the draws `after` (..., k) that lie beyond those `before`, in any coordinate."""
    k = before.shape[-1]
    low, high = np.quantile(before.reshape(-1, k), [0.001, 0.999], axis=0)
    return float(((after < low) | (after > high)).reshape(-1, k).mean(axis=0).max())


def _worth(draws: Array, variance: Array) -> float:
    """Roughly how many independent draws these (steps, walkers, k) amount to."""
    # Half the mean squared jump, in variances, is one less the correlation of successive draws.
    renewal = np.median(np.minimum((np.diff(draws, axis=0) ** 2).mean(axis=(0, 1)) / variance / 2, 1))
    return float(draws.shape[1] * (1 + len(draws) * renewal / (2 - renewal)))


def _grown(knowledge: Knowledge, points: Array, worth: float) -> Mixture:
    """The last patches become components of their own, as far as the draws can support more."""
    supported = min(1 + int(worth / (20 + DRAWS_PER_ENTRY * points.shape[1] ** 2)), MOST_COMPONENTS)
    grown = Mixture.blend([knowledge.fitted, knowledge.patches], [0.9, 0.1])
    return prune(grown, points[:: 1 + len(points) // 2048], max(supported, len(knowledge.fitted.weights)))


def _patches(fitted: Mixture, draws: Array, excess: Array) -> Mixture:
    """Components for the draws with most `excess` of posterior over proposal, shaped like their neighbours.

    On a curved ridge these are the draws at its known ends, and their patches reach past those ends.
    """
    worst = excess >= np.quantile(excess, 1 - PATCHED_DRAWS)
    leaders = np.argsort(-excess.max(axis=0))[:PATCHES]
    centres = draws[excess.argmax(axis=0)[leaders], leaders]
    nearest = fitted.shares(fitted.distances(centres))[1].argmax(axis=0)
    seeds = Mixture(np.full(PATCHES, 1 / PATCHES), centres, fitted.roots[nearest], fitted.freedom[nearest])
    patches = refit(seeds, draws[worst], float(worst.any(axis=0).sum()))
    return replace(patches, weights=np.full_like(patches.weights, 1 / len(patches.weights)))

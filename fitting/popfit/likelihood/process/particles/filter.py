"""A guided particle filter for the SDE itself. Shapes are those of `course`.

Each cage has R independent filters of N particles, side by side in its M = R N. Whatever the guide, a filter's mean
weight at the end is an unbiased estimate of the cage's likelihood.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from popfit.likelihood.process.particles.course import CageCourse
from popfit.likelihood.process.particles.guide import Guide
from popfit.records import Array, Indices, Mask
from popfit.solve.kicks import displace, faded, feller, few, touched

_DEFENCE = 0.15  # the share of particles that ignore the guide, which bounds the weights (Hesterberg 1995)
_AT_ONCE = 12_000  # particles
_LONGEST_LEG = 12  # steps between two chances to resample


Guides = Sequence[Guide]


@dataclass(frozen=True)
class Swarm:
    """The particles at a node, after its counts."""

    node: int
    states: Array  # (n, G, M)
    weights: Array  # (G, M) logs, as of the end of the last leg; with the outlook, if there are `parents`
    parents: Indices  # (G M,) where the next node's particles come from; empty if each from itself


def portions(
    course: CageCourse, guides: Guides, cages: Indices, particles: int
) -> Iterator[tuple[CageCourse, Guides]]:
    """These cages, with so many `particles` each, in groups that fit the processor's cache."""
    for some in np.array_split(cages, min(-(-len(cages) * particles // _AT_ONCE), len(cages))):
        own = [guide.take(some) for guide in guides]
        yield course.take(some), own


def run_filter(
    course: CageCourse, guides: Guides, repeats: int, size: int, rng: np.random.Generator
) -> Iterator[Swarm]:
    """Node by node. The caller silences floating-point warnings: lost and failed particles raise them all."""
    x, none = course.initial.repeat(repeats * size, axis=2), np.empty(0, dtype=np.intp)
    weights, leg = course.log_density(x, 0), _Leg(course, guides, x.shape[1:], rng)
    yield Swarm(0, x, weights, none)
    for k in range(len(course)):
        x = leg.advance(x, k)
        if k + 1 == len(course):
            yield Swarm(k + 1, x, weights + leg.weights() + course.log_density(x, k + 1), none)
        elif k + 1 in course.counted or leg.steps == _LONGEST_LEG:
            weights = weights + leg.weights() + course.log_density(x, k + 1)
            hopes = [(weights + guide.outlook(course, x, k + 1)).reshape(-1, size) for guide in guides]
            shares = np.mean(list(map(normalised, hopes)), axis=0)
            parents, drawn = _resample(weights.reshape(-1, size), shares, rng)
            yield Swarm(k + 1, x, np.log(shares).reshape(weights.shape), parents)
            x, weights = x.reshape(len(x), -1)[:, parents].reshape(x.shape), drawn.reshape(weights.shape)
            leg = _Leg(course, guides, weights.shape, rng)
        else:
            yield Swarm(k + 1, x, weights, none)


class _Leg:
    """The steps between two resamplings. A particle follows one of J guides through all of them, or none."""

    def __init__(
        self, course: CageCourse, guides: Guides, shape: tuple[int, ...], rng: np.random.Generator
    ) -> None:
        self.course, self.guides, self.rng, self.steps = course, guides, rng, 0
        choice = np.floor((rng.random(shape) - _DEFENCE) / (1 - _DEFENCE) * len(guides))
        # (J + 1, G, M) which one each follows, with none last.
        self.follows = np.array([*(choice == index for index in range(len(guides))), choice < 0], dtype=float)
        # The log of the leg's density under each guide, and under none, over its true density.
        self.favour, self.free = np.zeros((len(guides), *shape)), np.zeros(shape)

    def weights(self) -> Array:
        guided = np.log((1 - _DEFENCE) / len(self.guides)) + self.favour
        return np.asarray(-np.logaddexp(np.logaddexp.reduce(guided), np.log(_DEFENCE) + self.free))

    def advance(self, x: Array, k: int) -> Array:
        course, pushes = self.course, np.array([guide.push(self.course, x, k) for guide in self.guides])
        self.steps += 1
        if k in course.eventful:
            x = x * course.scale[k] + course.shift[k]
            x = np.where(
                (course.threshold > 0) & (x <= course.threshold) & ~course.fed(x, course.time[k]), 0.0, x
            )
        after = course.step(x, k, lambda middle: self._kick(middle, k, pushes))
        if course.threshold.any():
            chance = touched(x, after, course.e, course.d, course.threshold, course.h[k])
            self._lose(after, chance * (after != 0), k, course.time[k + 1])
        return after

    def _kick(self, x: Array, k: int, pushes: Array) -> Array:
        course, h, before = self.course, self.course.h[k, 0], x.copy()
        roots = np.array([guide.root[k] for guide in self.guides])
        steered: dict[int, Array] = {}
        for i in np.flatnonzero(course.e + course.d).tolist():
            e, d, live = course.e[i], course.d[i], x[i] > 0
            if not live.any():
                continue
            near = few(x[i], d, h) if d.any() else None
            # To steer a kick that moves nothing would only add to the weights' variance.
            live = live if near is None else live & ~near
            mean, sd = pushes[:, i] + sum(roots[:, i, j] * z for j, z in steered.items()), roots[:, i, i]
            normal = self.rng.standard_normal(live.shape)
            normal += live * (self.follows[:-1] * (mean + (sd - 1) * normal)).sum(axis=0)
            steered[i] = (normal - mean) / sd * live
            self.favour += ((normal**2 - steered[i] ** 2) / 2 - np.log(sd)) * live
            x[i] = displace(x[i], e, d if near is None else d * ~near, h, normal)
            if near is not None:
                x[i][near] = self._families(x[i], near, d**2 * h / 2, mean)
        if course.fading.any():
            self._lose(x, faded(before, x, course.fading, h), k, course.time[k] + h / 2)
        return x

    def _families(self, x: Array, near: Mask, size: Array, pushes: Array) -> Array:
        """`feller` for those `near` zero. Tilted by exp(theta x), it keeps its form, with more and larger families."""
        x, size = x[near], np.broadcast_to(size, near.shape)[near]
        factor = np.exp((pushes[:, near] * np.sqrt(size / (2 * x))).clip(-0.4, 0.4))
        used = 1 + (self.follows[:-1, near] * (factor - 1)).sum(axis=0)
        after = feller(x * used**2, size * used, self.rng)
        self.favour[:, near] += (1 - 1 / factor) / size * (after - x * factor)
        return after

    def _lose(self, x: Array, chance: Array, k: int, t: Array) -> None:
        """Set states to zero, with odds that the guides alter. Even a free particle is spared what counts need."""
        chance = chance * ~self.course.fed(x, t)
        guided = np.array([guide.odds[k] for guide in self.guides])
        odds = np.concatenate(
            [guided, guided.max(axis=0, keepdims=True).clip(max=1)]
        )  # the last is the free one's
        for i in np.flatnonzero((chance > 0).any(axis=(1, 2))):
            raised = chance[i] * odds[:, i]
            total = raised + (1 - chance[i])
            lost = self.rng.random(chance[i].shape) < (self.follows * raised / total).sum(axis=0)
            altered = np.log(
                np.where(lost, odds[:, i], 1.0) / total
            )  # over the true probability of what befell
            self.favour += altered[:-1]
            self.free += altered[-1]
            x[i][lost] = 0.0


def _resample(weights: Array, shares: Array, rng: np.random.Generator) -> tuple[Indices, Array]:
    """Parents and their children's log weights, for those of the (filters, N) whose `shares` have grown uneven."""
    size = weights.shape[1]
    parents, weights = np.arange(weights.size).reshape(weights.shape), weights.copy()
    uneven = np.flatnonzero((shares**2).sum(axis=1) * size > 2)
    shares = (1 - _DEFENCE) * shares[uneven] + _DEFENCE * normalised(weights[uneven])
    chosen = systematic(shares, size, rng)
    parents[uneven] = chosen + size * uneven[:, None]
    weights[uneven] = np.take_along_axis(weights[uneven] - np.log(size * shares), chosen, axis=1)
    return parents.ravel(), weights


def normalised(logs: Array) -> Array:
    """Shares along the last axis; equal ones where all is lost."""
    shares = np.exp(np.nan_to_num(logs - logs.max(axis=-1, keepdims=True), nan=0.0, neginf=-np.inf))
    return np.asarray(shares / shares.sum(axis=-1, keepdims=True))


def systematic(shares: Array, count: int, rng: np.random.Generator) -> Indices:
    """(rows, count) rising draws from each row of `shares`, each place as nearly as can be in proportion."""
    sums = shares.cumsum(axis=1)
    ends = np.floor(count * (sums / sums[:, -1:]) + rng.random((len(shares), 1))).clip(max=count)
    copies = np.diff(ends, axis=1, prepend=0).astype(np.intp)
    return np.tile(np.arange(shares.shape[1]), len(shares)).repeat(copies.ravel()).reshape(-1, count)

"""Our own emcee moves. Two propose from a fitted density q, and so accept by the ratio of posterior / q.

emcee's own differential-evolution and stretch moves complete the set. Its snooker move is left out
because it does not keep the target distribution in emcee 3.1.6.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import emcee
import numpy as np

from popfit.estimate.posterior.mixture import Mixture
from popfit.estimate.posterior.target import Target
from popfit.estimate.posterior.transport import TransportMap
from popfit.records import Array, Mask

TRIES = 4  # independence proposals per walker and step
MOST_STEPS_AHEAD = 6
SCREENED_SHARES = (0.4, 0.3, 0.3)  # of independence, local and axis steps on a surrogate


@dataclass(frozen=True)
class Proposal:
    """The transport map for the bulk of a smooth posterior, and the mixture for its other modes, arms and tails."""

    mixture: Mixture
    transport: TransportMap | None = None
    transport_share: float = 0.0

    def draw(self, count: int, random: np.random.RandomState) -> Array:
        if self.transport is None:
            return self.mixture.draw(count, random)
        mapped = random.binomial(count, self.transport_share)
        points = np.concatenate(
            [self.transport.draw(mapped, random), self.mixture.draw(count - mapped, random)]
        )
        return points[random.permutation(count)]

    def log_density(self, points: Array) -> Array:
        mixed = self.mixture.log_density(points)
        if self.transport is None:
            return mixed
        share = self.transport_share
        return np.logaddexp(mixed + math.log(1 - share), self.transport.log_density(points) + math.log(share))


class IndependenceMove(emcee.moves.Move):
    """Fresh draws from the proposal: they cross ridges and change modes in one step.

    A walker stranded where the posterior is negligible accepts almost any of them. They do not depend on
    where the walkers are, so those of several steps are solved as one batch.
    """

    def __init__(self, proposal: Proposal, target: Target, expected_steps: float) -> None:
        self.proposal, self.target, self.steps_left = proposal, target, expected_steps
        self.offers: list[tuple[Array, Array, Array]] = []
        self.left_at: tuple[Array, Array] | None = None  # the walkers after the last step, and their weights

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Mask]:
        walkers = len(state.coords)
        if not self.offers:
            self._prepare(model, walkers)
        if self.left_at is None or not np.array_equal(self.left_at[0], state.coords):
            self.left_at = state.coords, state.log_prob - self.proposal.log_density(state.coords)
        present = state.coords, state.log_prob, self.left_at[1]
        points, log_prob, log_weight = map(np.concatenate, zip(present, self.offers.pop(), strict=True))
        luck = model.random.standard_exponential((TRIES, walkers))
        current = np.arange(walkers)
        for offered, bonus in zip(np.arange(walkers, len(points)).reshape(TRIES, -1), luck, strict=True):
            current = np.where(log_weight[offered] + bonus > log_weight[current], offered, current)
        self.left_at = points[current], log_weight[current]
        return emcee.State(points[current], log_prob[current]), current >= walkers

    def _prepare(self, model: Any, walkers: int) -> None:
        steps = int(np.clip(self.steps_left / 2, 1, MOST_STEPS_AHEAD))
        self.steps_left, count = self.steps_left - steps, steps * TRIES * walkers
        points = self.proposal.draw(count, model.random)
        outside = ~self.target.contains(points)
        if outside.any():  # a second chance scales q by a constant within the bounds, which cancels
            points[outside] = self.proposal.draw(int(outside.sum()), model.random)
        log_prob = model.compute_log_prob_fn(points)[0]
        arrays = points, log_prob, log_prob - self.proposal.log_density(points)
        self.offers = list(zip(*(np.split(array, steps) for array in arrays), strict=True))


@dataclass(frozen=True)
class LocalMove(emcee.moves.Move):
    """A short step, shaped like the component that the walker is in: it goes where the mixture is poor.

    This is the preconditioned Crank-Nicolson step (Cotter et al. 2013) for that component, written as a
    normal with a random variance. It leaves the whole mixture unchanged.
    """

    mixture: Mixture
    size: float  # a typical step, as a fraction of the component's width

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Mask]:
        mixture, random = self.mixture, model.random
        walkers, k = state.coords.shape
        distances = mixture.distances(state.coords)
        log_q, shares = mixture.shares(distances)
        chosen = (np.cumsum(shares, axis=0)[:-1] < random.random_sample(walkers)).sum(axis=0)
        freedom, centres = mixture.freedom[chosen], mixture.centres[chosen]
        variance = (freedom + distances[chosen, np.arange(walkers)]) / random.chisquare(freedom + k)
        # Sizes vary widely, since a narrow neck needs far shorter steps than the bulk.
        size = np.minimum(self.size * np.exp(random.standard_normal((walkers, 1))), 1.0)
        step = size * np.sqrt(variance)[:, None] * mixture.noise(chosen, random)
        proposals = centres + np.sqrt(1 - size**2) * (state.coords - centres) + step
        log_prob: Array = model.compute_log_prob_fn(proposals)[0]
        gain = (log_prob - mixture.log_density(proposals)) - (state.log_prob - log_q)
        accepted = gain + random.standard_exponential(walkers) > 0
        return self.update(state, emcee.State(proposals, log_prob), accepted), accepted


def axis_move(spread: Array) -> emcee.moves.MHMove:
    """A leap in one coordinate, most often a wide one; `spread` (k,) holds their standard deviations.

    A parameter too small to matter leaves a long plateau in its logarithm. Nothing fitted to past draws
    reaches its far end, but nothing else need change on the way there.
    """
    odds = np.cumsum(np.minimum(spread, 1.0))

    def leap(points: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        walkers = len(points)
        axis = np.searchsorted(odds[:-1], odds[-1] * random.random_sample(walkers))
        proposals = points.copy()
        proposals[np.arange(walkers), axis] += 2 * spread[axis] * random.standard_t(3, walkers)
        return proposals, np.zeros(walkers)

    return emcee.moves.MHMove(leap)


@dataclass(frozen=True)
class ScreenedMove(emcee.moves.Move):
    """Many steps on a surrogate, and one evaluation to accept or reject where they end (Liu 2001, section 9.4).

    The `moves` must each be reversible and move each walker by itself. Taken in an order that reads the same both
    ways, they are reversible together, and the target is then kept exactly, however poor the surrogate.
    """

    surrogate: Target
    moves: Sequence[Any]
    steps: float  # on average

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Mask]:
        random, before = model.random, self.surrogate.evaluate(state.coords)[0]
        cheap = model._replace(compute_log_prob_fn=lambda points: (self.surrogate.evaluate(points)[0], None))
        # Short trips get away from where the surrogate is too low.
        order = random.choice(len(self.moves), random.randint(1, round(self.steps) + 1), p=SCREENED_SHARES)
        end = emcee.State(state.coords.copy(), before.copy())
        for index in np.r_[order, order[-2::-1]]:
            end = self.moves[index].propose(cheap, end)[0]
        log_prob: Array = model.compute_log_prob_fn(end.coords)[0]
        gain = (log_prob - end.log_prob) - (state.log_prob - before)
        accepted = gain + random.standard_exponential(len(gain)) > 0
        return self.update(state, emcee.State(end.coords, log_prob), accepted), accepted

"""One ensemble of walkers, run by emcee with moves that stay as they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import emcee
import numpy as np

from popfit.estimate.posterior.moves import (
    TRIES,
    IndependenceMove,
    LocalMove,
    Proposal,
    ScreenedMove,
    axis_move,
)
from popfit.estimate.posterior.surrogate import Surrogate
from popfit.estimate.posterior.target import Target
from popfit.records import Array, Mask

MOVES = ("independence", "local", "axis", "differential evolution", "stretch", "screened")


@dataclass(frozen=True)
class Tuning:
    proposal: Proposal
    weights: Array  # how often each of MOVES is used; the last is left out unless there is a surrogate
    local_size: float
    spread: Array  # (k,) standard deviations
    surrogate: Surrogate | None = None

    @property
    def evaluations_per_move(self) -> float:
        return 1 + (TRIES - 1) * float(self.weights[0])


@dataclass(frozen=True)
class Walk:
    """Where some walkers went, and what each of MOVES contributed."""

    draws: Array  # (steps, walkers, k); the last step is where they stand
    log_density: Array  # (steps, walkers)
    offered: Array  # (moves,) walker steps
    accepted: Array  # (moves,)
    cost: Array  # (moves,) evaluations
    travel: Array  # (moves, k) sums of squared jumps
    failures: int
    examples: Array  # (N, k + 1) the points tried and their log densities, if the target is costly

    @staticmethod
    def together(walks: Sequence[Walk]) -> Walk:
        """Walks of equal length, side by side."""
        return Walk(
            np.concatenate([walk.draws for walk in walks], axis=1),
            np.concatenate([walk.log_density for walk in walks], axis=1),
            np.sum([walk.offered for walk in walks], axis=0),
            np.sum([walk.accepted for walk in walks], axis=0),
            np.sum([walk.cost for walk in walks], axis=0),
            np.sum([walk.travel for walk in walks], axis=0),
            sum(walk.failures for walk in walks),
            np.concatenate([walk.examples for walk in walks]),
        )

    @property
    def evaluations(self) -> int:
        return int(self.cost.sum())


@dataclass(frozen=True)
class Pace:
    """`burn` steps to discard, then `records * thin` steps of which every `thin`th is kept."""

    burn: int
    records: int
    thin: int = 1


def walk(
    target: Target, tuning: Tuning, points: Array, log_density: Array, pace: Pace, seed: Sequence[int]
) -> Walk:
    """Move walkers on from `points` (walkers, k), whose log densities are known."""
    moves = [
        IndependenceMove(tuning.proposal, target, tuning.weights[0] * (pace.burn + pace.records * pace.thin)),
        LocalMove(tuning.proposal.mixture, tuning.local_size),
        axis_move(tuning.spread),
        emcee.moves.DEMove(sigma=0.5),
        emcee.moves.StretchMove(),
    ]
    if tuning.surrogate is not None:
        cheap = replace(target, log_density=tuning.surrogate)
        inner = [IndependenceMove(tuning.proposal, cheap, np.inf), *moves[1:3]]
        moves.append(ScreenedMove(cheap, inner, target.expense))
    sampler = _Sampler(target, len(points), moves, tuning.weights)
    state = emcee.State(points, log_density, random_state=random_stream(seed).get_state())
    if pace.burn:
        state = sampler.run_mcmc(state, pace.burn, store=False, skip_initial_state_check=True)
    sampler.run_mcmc(state, pace.records, thin_by=pace.thin, skip_initial_state_check=True)
    offered, accepted, cost = np.array([(t.offered, t.accepted, t.cost) for t in sampler.tallies], float).T
    travel = np.array([tally.travel for tally in sampler.tallies])
    draws, examples = sampler.get_chain(), np.concatenate(sampler.examples)
    return Walk(draws, sampler.get_log_prob(), offered, accepted, cost, travel, sampler.failures, examples)


def random_stream(seed: Sequence[int]) -> np.random.RandomState:
    """The older kind of generator, which is the only one emcee takes."""
    return np.random.RandomState(np.random.SeedSequence(list(seed)).generate_state(4))


class _Sampler(emcee.EnsembleSampler):
    """Counts evaluations, and skips emcee's walker-by-walker search of their results for metadata."""

    def __init__(self, target: Target, walkers: int, moves: Sequence[Any], weights: Array) -> None:
        self.target, self.evaluations, self.failures = target, 0, 0
        self.examples = [np.empty((0, len(target.lower) + 1))]
        self.tallies = [_Tally(move, self) for move in moves]
        schedule = list(zip(self.tallies, weights, strict=True))
        super().__init__(walkers, len(target.lower), target.log_density, moves=schedule, vectorize=True)

    def compute_log_prob(self, coords: Array) -> tuple[Array, None]:
        log_density, failures = self.target.evaluate(coords)
        self.evaluations += len(coords)
        self.failures += failures
        if self.target.costly:
            self.examples.append(np.c_[coords, log_density][self.target.contains(coords)])
        return log_density, None


class _Tally(emcee.moves.Move):
    """A move that keeps account of what it cost and how far it took the walkers."""

    def __init__(self, move: Any, sampler: _Sampler) -> None:
        self.move, self.sampler = move, sampler
        self.offered = self.accepted = self.cost = 0
        self.travel = np.zeros(len(sampler.target.lower))

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Mask]:
        before, spent = state.coords.copy(), self.sampler.evaluations
        state, accepted = self.move.propose(model, state)
        self.offered += len(accepted)
        self.accepted += int(np.count_nonzero(accepted))
        self.cost += self.sampler.evaluations - spent
        self.travel += ((state.coords - before) ** 2).sum(axis=0)
        return state, accepted

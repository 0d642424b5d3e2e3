"""Runs independently started ensembles, round by round, until they agree or the budget ends.

The moves never change within a run. A run that passes the checks is the sample; one that comes close is
continued; any other turns out to have been warm-up, and the moves learn from it before a longer run.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from popfit.estimate.posterior import checkpoint
from popfit.estimate.posterior.bridge import TOLERANCE, LabelledDraws, weigh
from popfit.estimate.posterior.checkpoint import Progress
from popfit.estimate.posterior.diagnostics import ESS_TARGET, R_HAT_LIMIT, Chains, Diagnostics, diagnose
from popfit.estimate.posterior.ensemble import MOVES, Pace, Tuning, Walk, random_stream, walk
from popfit.estimate.posterior.mixture import Mixture
from popfit.estimate.posterior.regions import divide
from popfit.estimate.posterior.ridges import Crest, joined
from popfit.estimate.posterior.summary import LEAST_MODE
from popfit.estimate.posterior.target import Peak, Target
from popfit.estimate.posterior.warm_up import around, first_guess, learn, new_ground, scatter, with_surrogate
from popfit.parallel import parallel_map
from popfit.progress import track
from popfit.records import Array

ENSEMBLES = 4
WORTH_CONTINUING_AGAIN = 1.4  # if the first forecast was wrong, walkers are sticking somewhere
NEW_GROUND_LIMIT = 0.01  # five times the share of one run that lies beyond another by chance
DEFAULT_BUDGET = 5_000_000
DEFAULT_DRAWS = 4000
FIRST_STEPS, GROWTH, SPREADING_GROWTH = 32, 1.3, 1.08
LONGEST_ROUND = 1024  # steps; an interruption loses at most one round
MOST_RECORDS = 64  # steps of one round that are kept; the rest are thinned away
WORTH_CONTINUING = 2.5  # a run that would need to be longer than this many times is used as warm-up


@dataclass(frozen=True)
class _Job:
    target: Target
    starts: Mixture
    crest: Crest
    seed: int
    budget: int
    walkers: int  # in each ensemble
    per_walker: int  # draws to keep
    ess_target: int

    @property
    def shortest(self) -> int:
        """Steps in a run. A screened step is worth many plain ones."""
        return FIRST_STEPS // 2 if self.target.costly else FIRST_STEPS


def run_sampler(
    target: Target,
    starts: Sequence[Peak],
    *,
    crest: Crest = np.asarray,
    seed: int = 1,
    budget: int = DEFAULT_BUDGET,
    draws: int = DEFAULT_DRAWS,
    room: int = 0,
    checkpoint_file: Path | None = None,
    label: str = "Sampling",
) -> Chains:
    """At least `draws` draws from `target`, for about `budget` evaluations at most.

    Without a `crest` to climb back to, only straight paths can show that two groups of draws are one mode.
    With `room` for that many draws, none of the shortest run is thinned away.
    `checkpoint_file` must be particular to all the other arguments.
    """
    walkers = 32 * max(2, math.ceil(len(target.lower) / 12))
    roomy = room >= FIRST_STEPS * ENSEMBLES * walkers and not target.costly
    least = FIRST_STEPS if roomy else FIRST_STEPS // 2
    per_walker = max(least, math.ceil(draws / (ENSEMBLES * walkers)))
    # Walkers that never moved would each count as one draw, so their number must not be enough.
    ess_target = max(ESS_TARGET, draws // 4, 2 * ENSEMBLES * walkers)
    job = _Job(target, around(starts), crest, seed, budget, walkers, per_walker, ess_target)
    with track(label):
        saved = checkpoint.load(checkpoint_file) if checkpoint_file else None
        progress = saved or _first_run(job)
        while True:
            if checkpoint_file and progress is not saved:
                checkpoint.save(checkpoint_file, progress)
            outcome = _next_round(job, progress)
            if isinstance(outcome, Chains):
                return outcome
            progress = outcome


def _next_round(job: _Job, progress: Progress) -> Progress | Chains:
    """Decided by counts and never by the clock, so that the same seed always gives the same draws."""
    recorded, thin = len(progress.run.draws), progress.thin
    steps, lacking = recorded * thin, (job.per_walker - recorded) * thin
    cost = ENSEMBLES * job.walkers * progress.knowledge.tuning.evaluations_per_move
    affordable = (job.budget - progress.evaluations) / cost
    # However long this run was drawn out, a new one risks only a fraction of what has been spent.
    longer = min(GROWTH * steps, (GROWTH - 1) * progress.evaluations / cost)
    can_start_again = affordable > 3 * max(longer, job.shortest)
    if progress.new_ground > NEW_GROUND_LIMIT and can_start_again:
        # Walkers gain ground with each refit rather than with each step, so these runs stay short.
        return _new_run(job, progress, min(SPREADING_GROWTH * steps, longer))
    diagnostics = _diagnose(job, progress.run)
    ess = max(diagnostics.smallest_ess, 1)
    # Learning pays only until a run holds the usual ESS; past that, more draws are just more steps.
    shortfall = max(ESS_TARGET / ess, (diagnostics.r_hat.max() - 1) / (R_HAT_LIMIT - 1))
    chains = None
    if diagnostics.passes(job.ess_target) and progress.new_ground <= NEW_GROUND_LIMIT and lacking <= 0:
        chains = _sample(job, progress, diagnostics)
        if chains.converged:
            return chains
        shortfall = np.inf if chains.weights.unsound else (chains.weights.doubt.max() / TOLERANCE) ** 2
        progress = replace(progress, evaluations=chains.evaluations)
    if shortfall > (WORTH_CONTINUING_AGAIN if progress.continued else WORTH_CONTINUING) and can_start_again:
        return _new_run(job, progress, longer)
    wanted = max(lacking, steps * max(0.5, 1.2 * job.ess_target / ess - 1))
    records = int(min(wanted, max(LONGEST_ROUND, thin), affordable) // thin)
    return (
        _continued(job, progress, records) if records > 0 else chains or _sample(job, progress, diagnostics)
    )


def _first_run(job: _Job) -> Progress:
    knowledge = first_guess(job.starts)
    placed = [scatter(job.target, knowledge.fitted, job.walkers, (job.seed, 0, i)) for i in range(ENSEMBLES)]
    points, log_density, evaluations, failures = (np.array(column) for column in zip(*placed, strict=True))
    steps = job.shortest if len(job.starts.weights) > 1 else FIRST_STEPS // (8 if job.target.costly else 2)
    run = _walk_all(job, knowledge.tuning, points, log_density, Pace(steps // 2, steps), 1)
    spent, failed = int(evaluations.sum()), int(failures.sum()) + run.failures
    return Progress(1, knowledge, run, 1, 1.0, spent + run.evaluations, spent, failed)


def _new_run(job: _Job, progress: Progress, length: float) -> Progress:
    """Learn from the last run, discard it, and start another from where it ended."""
    steps = min(max(math.ceil(length), job.shortest), LONGEST_ROUND)
    last, number, thin = progress.run, progress.rounds + 1, math.ceil(steps / MOST_RECORDS)
    settled = progress.new_ground < 5 * NEW_GROUND_LIMIT
    knowledge = learn(progress.knowledge, last, first=progress.rounds == 1, settled=settled)
    if job.target.costly:
        knowledge = with_surrogate(knowledge, last, job.target.expense, (job.seed, number, ENSEMBLES + 1))
    pace = Pace(4 + steps // 8, steps // thin, thin)
    run = _walk_all(job, knowledge.tuning, last.draws[-1], last.log_density[-1], pace, number)
    spent, failures = progress.evaluations, progress.failures + run.failures
    ground = new_ground(last.draws, run.draws)
    return Progress(number, knowledge, run, thin, ground, spent + run.evaluations, spent, failures)


def _continued(job: _Job, progress: Progress, records: int) -> Progress:
    last, number, thin = progress.run, progress.rounds + 1, progress.thin
    pace = Pace(0, records, thin)
    more = _walk_all(job, progress.knowledge.tuning, last.draws[-1], last.log_density[-1], pace, number)
    draws = np.concatenate([last.draws, more.draws])
    log_density = np.concatenate([last.log_density, more.log_density])
    examples = np.concatenate([more.examples, last.examples])
    while len(draws) >= 2 * max(MOST_RECORDS, job.per_walker):
        alternate = slice(1 - len(draws) % 2, None, 2)
        draws, log_density, thin = draws[alternate].copy(), log_density[alternate].copy(), 2 * thin
    return replace(
        progress,
        rounds=number,
        continued=True,
        run=replace(more, draws=draws, log_density=log_density, examples=examples),
        thin=thin,
        evaluations=progress.evaluations + more.evaluations,
        failures=progress.failures + more.failures,
    )


def _walk_all(job: _Job, tuning: Tuning, points: Array, log_density: Array, pace: Pace, number: int) -> Walk:
    """Round `number` for every ensemble, each with its own random stream and blind to the others."""
    places = zip(points.reshape(ENSEMBLES, job.walkers, -1), log_density.reshape(ENSEMBLES, -1), strict=True)
    tasks = [(job.target, tuning, *place, pace, (job.seed, number, i)) for i, place in enumerate(places)]
    return Walk.together(list(parallel_map(_walk, tasks)))


def _walk(task: tuple[Any, ...]) -> Walk:
    return walk(*task)


def _thinned(job: _Job, values: Array) -> Array:
    """A run's (steps, walkers, ...) values as the sample's (ensembles, draws, ...)."""
    count = min(job.per_walker, len(values))
    kept = np.arange(1, count + 1) * len(values) // count - 1
    return values[kept].swapaxes(0, 1).reshape(ENSEMBLES, -1, *values.shape[2:])


def _diagnose(job: _Job, run: Walk) -> Diagnostics:
    """Judge both the run and the sample that it is thinned to, which must pass in ArviZ's eyes too."""
    draws = job.target.reported(run.draws)
    by_ensemble = draws.reshape(len(draws), ENSEMBLES, job.walkers, -1).swapaxes(0, 1)
    return diagnose(by_ensemble).worse(diagnose(_thinned(job, draws)[:, :, None]))


def _sample(job: _Job, progress: Progress, diagnostics: Diagnostics) -> Chains:
    """The run as a sample, with its modes told apart and weighed."""
    draws, log_density = _thinned(job, progress.run.draws), _thinned(job, progress.run.log_density)
    points = draws.reshape(-1, draws.shape[2])
    regions = divide(job.starts, points)
    labels = regions(points)
    groups = [np.flatnonzero(labels == region) for region in range(regions.count)]
    names = joined(job.target, job.crest, points, log_density.ravel(), groups, points.std(axis=0))
    regions = regions.renamed(names)
    sample = LabelledDraws(
        points, log_density.ravel(), names[labels], max(diagnostics.smallest_ess, job.walkers)
    )
    # The starts are there for any mode that warm-up has lost.
    reference = Mixture.blend([progress.knowledge.tuning.proposal.mixture, job.starts], [0.75, 0.25])
    random = random_stream((job.seed, progress.rounds, ENSEMBLES))
    spare = math.ceil(progress.evaluations / 4) if job.target.costly else progress.evaluations
    weights = weigh(job.target, regions, reference, sample, spare, random)
    pieces = names[np.bincount(labels, minlength=len(names)) >= LEAST_MODE * len(labels)]
    return Chains(
        draws,
        log_density,
        sample.labels.reshape(ENSEMBLES, -1),
        replace(weights, gaps=len(set(pieces)) < len(pieces)),
        diagnostics,
        progress.new_ground > NEW_GROUND_LIMIT,
        job.ess_target,
        job.walkers,
        progress.evaluations + weights.evaluations,
        progress.warm_up_evaluations,
        progress.failures,
        dict(zip(MOVES, progress.knowledge.weights.tolist(), strict=False)),
    )

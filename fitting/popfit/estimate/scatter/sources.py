"""Trying each source of scatter by a short climb from the fit without it. The last attempt is the one to keep.

Differences between replicates are judged by the few values that need them, or one rate that varies would be
outweighed by all those that do not. But if they are kept, they are allowed in every value. A few cages cannot say
which rates vary, and a rate that was wrongly held the same in all would get a confident, narrow interval.
"""

import math
from dataclasses import replace

import numpy as np

from popfit.errors import InputError
from popfit.estimate.coordinates import Coordinates
from popfit.estimate.effects.starts import in_step_with, starts_with_effects, usual_spreads, with_spreads
from popfit.estimate.process.finish import COARSEST, resolved_enough
from popfit.estimate.process.sigma_floors import with_sigma_floors
from popfit.estimate.process.starts import starts_with_process
from popfit.estimate.scatter.attempts import Attempt, Baseline
from popfit.estimate.search.descent import descend
from popfit.estimate.search.state_space import ROUGH_ACCURACY, climb_from
from popfit.estimate.variation import ScatterSource
from popfit.likelihood.additions import Additions, may_differ, process_additions
from popfit.likelihood.latent import Latent
from popfit.likelihood.likelihood import Likelihood
from popfit.likelihood.spreads import spread_name, too_few_replicates
from popfit.wording import listed

_MOST_EFFECTS, _MOST_FILTER_COST = 14, 1000.0
_TOLERANCE = 0.02
_EARNED = 1.0  # of log-likelihood: what AIC charges for a parameter
_CLEAR = 4.0  # what any one of six spreads gains by chance, about once in seventy times
_SHARES = (0.0, 0.15, 0.3, 0.6)  # of the losing source, to try with the winner


def try_process(base: Baseline) -> list[Attempt]:
    if not (additions := process_additions(base.declared)):
        return []
    likelihood = additions.added_to(base.declared).resolved(COARSEST)
    known = starts_with_process(likelihood, base.fit)
    if not likelihood.effects:
        likelihood = with_sigma_floors(likelihood, base.seed, known)
    x = climb_from(likelihood, known, base.seed, _TOLERANCE)
    if not likelihood.effects:
        likelihood, x = resolved_enough(likelihood, Coordinates.of(likelihood.free, x), x)
    return [base.scored(ScatterSource.PROCESS, additions, likelihood, x)]


def try_effects(base: Baseline) -> list[Attempt]:
    if not (names := may_differ(base.declared)):
        return []
    if lack := too_few_replicates(base.declared.data):
        raise InputError(f"{lack}.")
    most = _affordable(base.fit.likelihood)
    every = Additions(names if len(names) <= most else _most_promising(base, names, most))
    likelihood, known = starts_with_effects(every.added_to(base.declared), base.fit, base.seed)
    whole = base.scored(
        ScatterSource.REPLICATES, every, likelihood, climb_from(likelihood, known, base.seed, _TOLERANCE)
    )
    if math.isinf(whole.score):
        return [whole]
    whole, losses = _noting_limit(whole, len(names)), _losses(whole, refit=False)
    few = Additions(tuple(name for name in losses if losses[name] > _EARNED) or tuple(losses)[:1])
    if len(few.random) == len(every.random):
        return [replace(whole, additions=few)]
    smaller = in_step_with(few.added_to(base.declared), base.fit.likelihood)
    x = climb_from(smaller, with_spreads(smaller, whole.values)[None], base.seed, _TOLERANCE)
    needed = base.scored(ScatterSource.REPLICATES, few, smaller, x)
    return [whole] if math.isinf(needed.score) else [needed, whole]


def try_both(base: Baseline, process: Attempt, effects: list[Attempt]) -> list[Attempt]:
    """With the effects that did most. It is climbed only if the winner gains from some of the loser."""
    ranked = tuple(dict.fromkeys(name for each in effects for name in each.additions.random))
    most = _affordable(process.likelihood)
    additions = replace(process.additions, random=effects[0].additions.random[:most])
    likelihood = in_step_with(additions.added_to(base.declared), process.likelihood)
    winner, loser = (each.values for each in sorted((process, effects[0]), key=lambda each: each.score))
    blends = [
        [winner.get(name, share * loser.get(name, 0.0)) for name in likelihood.names] for share in _SHARES
    ]
    coordinates = Coordinates.of(likelihood.free)
    points = np.clip(blends, coordinates.least, coordinates.most)
    heights = likelihood.offering(Latent, "A trial").at(ROUGH_ACCURACY).around(points[:1]).loglik(points)
    if not heights.max() > heights[0] + _EARNED:
        why = f"Not fitted: with {listed(additions.random)} differing, the better source gains nothing from the other."
        return [base.untried(ScatterSource.BOTH, why)]
    x = climb_from(likelihood, points[[heights.argmax()]], base.seed, 5 * _TOLERANCE)
    if math.isinf(
        (both := base.scored(ScatterSource.BOTH, additions, likelihood, x, process.shortfall)).score
    ):
        return [both]
    return [_noting_limit(replace(both, additions=replace(additions, random=ranked[:most])), len(ranked))]


def clearly_differing(whole: Attempt) -> tuple[str, ...]:
    """The values that need a spread whatever the others do."""
    return tuple(name for name, loss in _losses(whole, refit=True).items() if loss > _CLEAR)


def _affordable(likelihood: Likelihood) -> int:
    """How many effects it can be given. With process noise their curvature takes differences, of every pair."""
    if not likelihood.settings.process:
        return _MOST_EFFECTS
    runs = _MOST_FILTER_COST / likelihood.conditional.objective.cost
    return max((q for q in range(1, _MOST_EFFECTS) if 1 + q * (q + 3) / 2 <= runs), default=1)


def _most_promising(base: Baseline, names: tuple[str, ...], most: int) -> tuple[str, ...]:
    """Those that gain most, each by itself and with nothing refitted."""

    def gain(name: str) -> float:
        own = in_step_with(Additions((name,)).added_to(base.declared), base.fit.likelihood)
        points = [with_spreads(own, base.alone.values, factor) for factor in (0.25, 1.0)]
        return float(own.objective.at(ROUGH_ACCURACY).loglik(np.array(points)).max())

    best = sorted(names, key=gain, reverse=True)[:most]
    return tuple(name for name in names if name in best)


def _noting_limit(attempt: Attempt, wanted: int) -> Attempt:
    if (count := len(attempt.additions.random)) >= wanted:
        return attempt
    note = f"To save time, only {count} of {wanted} values may differ between replicates. The rest may seem too sure."
    return replace(attempt, trial=replace(attempt.trial, note=note))


def _losses(attempt: Attempt, *, refit: bool) -> dict[str, float]:
    """For each effect, the log-likelihood that is lost without it, largest first."""
    likelihood, names = attempt.likelihood, attempt.additions.random
    spreads = [spread_name(name.partition("[")[0]) for name in names]
    held = np.array([[entry.base == spread for entry in likelihood.free] for spread in spreads])
    coordinates = Coordinates.of(likelihood.free, attempt.x)
    objective, starts = likelihood.objective.at(ROUGH_ACCURACY), np.where(held, coordinates.least, attempt.x)
    top = objective.loglik(attempt.x[None])[0]
    losses = top - objective.loglik(starts)
    if refit:
        # A spread at zero has no slope, and must be able to stand in for the one that is taken away.
        revived = np.where(held, starts, np.maximum(starts, 0.25 * usual_spreads(likelihood, attempt.values)))
        starts, large = np.where(held.any(axis=0), revived, starts), losses > _CLEAR
        ended = descend(objective, coordinates, starts[large], iterations=10, tolerance=0.1, held=held[large])
        losses[large] = np.minimum(losses[large], top - ended.loglik)
    return {names[place]: float(losses[place]) for place in np.argsort(-losses, kind="stable")}

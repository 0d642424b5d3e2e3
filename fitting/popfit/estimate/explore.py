"""Trying each source of scatter by a short climb from the fit without it.

Differences between replicates are judged by the few values that need them, or one rate that varies would be
outweighed by all those that do not. But if they are kept, they are allowed in every value. A few cages cannot say
which rates vary, and a rate that was wrongly held the same in all would get a confident, narrow interval.

Counts that scatter more than their noise model allows pass for process noise. So each source is tried with
another noise model too, and none gets the credit for that.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from popfit.errors import InputError, NoResultError
from popfit.estimate.coordinates import Coordinates
from popfit.estimate.effects.starts import in_step_with, starts_with_effects, usual_spreads, with_spreads
from popfit.estimate.process.finish import COARSEST, resolved_enough
from popfit.estimate.process.sigma_floors import with_sigma_floors
from popfit.estimate.process.starts import starts_with_process
from popfit.estimate.result import PointEstimate, corrected_aic
from popfit.estimate.search.descent import descend
from popfit.estimate.search.state_space import ROUGH_ACCURACY, climb_from
from popfit.estimate.variation import MARGIN, Exploration, Source, Trial
from popfit.likelihood.additions import Additions, may_differ, process_additions
from popfit.likelihood.latent import FINEST, Hierarchical, Latent
from popfit.likelihood.likelihood import Likelihood
from popfit.likelihood.spreads import spread_name, too_few_replicates
from popfit.parallel import parallel_map
from popfit.progress import track
from popfit.records import Array

_MOST_RANDOM = 14  # effects
_MOST_FILTER_COST = 1000.0
_EARNED, _CLEAR = (
    1.0,
    2.0,
)  # of log-likelihood: what AIC charges for a spread, and what one in forty gains by chance
_ERROR = 0.3  # of a trial's log-likelihood
_TOLERANCE = 0.02
_SHARES, _PROMISING = (
    (0.0, 0.15, 0.3, 0.6),
    1.0,
)  # of the losing source; and the log-likelihood that one must gain


@dataclass(frozen=True, eq=False)
class _Attempt:
    additions: Additions
    likelihood: Likelihood
    x: Array
    trial: Trial
    shortfall: float = 0.0  # as a fit has it

    @property
    def score(self) -> float:
        return math.inf if self.trial.aicc is None else self.trial.aicc

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.likelihood.names, self.x.tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Footing:
    """A likelihood before anything is added to it, and its fit."""

    declared: Likelihood
    fit: PointEstimate

    def attempt(
        self, source: Source, additions: Additions, likelihood: Likelihood, x: Array, loglik: float
    ) -> _Attempt:
        k = self.fit.k + len(x) - len(self.fit.x)
        # With too few counts for AICc, the correction is that for one count to spare.
        aicc = corrected_aic(loglik, k, max(self.fit.informative, k + 2))
        trial = Trial(
            **vars(additions), source=source, noise=likelihood.noise.name, loglik=loglik, k=k, aicc=aicc
        )
        return _Attempt(additions, likelihood, x, trial)

    def untried(self, source: Source, why: str) -> _Attempt:
        trial = Trial(source=source, noise=self.declared.noise.name, note=why)
        return _Attempt(Additions(), self.fit.likelihood, self.fit.x, trial)

    @property
    def alone(self) -> _Attempt:
        return self.attempt(Source.COUNTING, Additions(), self.fit.likelihood, self.fit.x, self.fit.loglik)


def with_other_noise(declared: Likelihood) -> Likelihood | None:
    """The same with counting error that grows with the count, or scatters more; None if no such noise would suit."""
    settings = declared.settings
    name = declared.noise.alternative(
        declared.data, {"shrinks" if settings.noise == "lognormal" else "grows"}
    )
    if name is None or settings.autocorrelation or settings.detection_limit is not None:
        return None
    own = {
        entry.name for entry in declared.parameters.values() if entry.role in ("sigma", "dispersion", "df")
    }
    parameters = {key: entry for key, entry in settings.parameters.items() if key not in own}
    return declared.rebuilt(
        declared.data, settings.model_copy(update={"noise": name, "parameters": parameters})
    )


def explore(declared: Footing, other: Footing | None, seed: int) -> Exploration:
    """`other` is with another noise model. Each source is judged by its best with either."""
    footings = [declared, other] if other else [declared]
    tasks = [(source, own, seed) for source in (Source.REPLICATES, Source.PROCESS) for own in footings]
    with track(f"Finding where the scatter comes from in {declared.fit.name}"):
        found = {(Source.COUNTING, own): [own.alone] for own in footings}
        found |= {task[:2]: own for task, own in zip(tasks, parallel_map(_try, tasks), strict=True) if own}

        def score(source: Source, footing: Footing) -> float:
            return min((each.score for each in found.get((source, footing), ())), default=math.inf)

        best = min(found, key=lambda key: score(*key))[1]
        if (
            max(score(Source.REPLICATES, best), score(Source.PROCESS, best))
            < score(Source.COUNTING, best) - MARGIN
        ):
            process, effects = found[Source.PROCESS, best][0], found[Source.REPLICATES, best]
            found[Source.BOTH, best] = _with_both(best, process, effects, seed)
        scores, finals = {}, {}
        for key in sorted(found, key=lambda key: -score(*key)):
            if math.isfinite(score(*key)):
                scores[key[0]], finals[key[0]] = score(*key), found[key][-1]
        exploration = Exploration(
            declared.declared,
            tuple(each.trial for own in found.values() for each in own),
            {source: scores[source] for source in Source if source in scores},
            {source: (each.additions, each.values) for source, each in finals.items()},
        )
        if exploration.favourite == Source.REPLICATES:
            return replace(exploration, clear=_clearly_differing(finals[Source.REPLICATES]))
    return exploration


def _try(task: tuple[Source, Footing, int]) -> list[_Attempt]:
    """The last is the one to keep. One that could not be tried is recorded, with the reason."""
    source, footing, seed = task
    try:
        return (_with_process if source == Source.PROCESS else _with_effects)(footing, seed)
    except (InputError, NoResultError) as refusal:
        return [footing.untried(source, f"Not tried: {refusal}")]


def _with_process(footing: Footing, seed: int) -> list[_Attempt]:
    declared, base = footing.declared, footing.fit
    if not (additions := process_additions(declared)):
        return []
    likelihood = additions.added_to(declared).resolved(COARSEST)
    known = starts_with_process(likelihood, base)
    if not likelihood.effects:
        likelihood = with_sigma_floors(likelihood, seed, known)
    x = climb_from(likelihood, known, seed, _TOLERANCE)
    if not likelihood.effects:
        likelihood, x = resolved_enough(likelihood, Coordinates.of(likelihood.free, x), x)
    return [_scored(Source.PROCESS, footing, additions, likelihood, x, seed)]


def _with_effects(footing: Footing, seed: int) -> list[_Attempt]:
    declared, base = footing.declared, footing.fit
    if not (names := may_differ(declared)):
        return []
    if lack := too_few_replicates(declared.data):
        raise InputError(f"{lack}.")
    most = _affordable(base.likelihood)
    every = Additions(names if len(names) <= most else _most_promising(declared, base, names, most))
    likelihood, known = starts_with_effects(every.added_to(declared), base, seed)
    x = climb_from(likelihood, known, seed, _TOLERANCE)
    whole = _limited(_scored(Source.REPLICATES, footing, every, likelihood, x, seed), len(names))
    losses = _losses(whole, refit=False)
    needed = tuple(name for name in sorted(losses, key=lambda name: -losses[name]) if losses[name] > _EARNED)
    few = Additions(needed or (max(losses, key=losses.__getitem__),))
    if len(few.random) == len(every.random):
        return [replace(whole, additions=few)]
    smaller = in_step_with(few.added_to(declared), base.likelihood)
    x = climb_from(smaller, with_spreads(smaller, whole.values)[None], seed, _TOLERANCE)
    return [_scored(Source.REPLICATES, footing, few, smaller, x, seed), whole]


def _most_promising(
    declared: Likelihood, base: PointEstimate, names: tuple[str, ...], most: int
) -> tuple[str, ...]:
    """Those that gain most, each by itself and with nothing refitted."""

    values = dict(zip(base.likelihood.names, base.x.tolist(), strict=True))

    def gain(name: str) -> float:
        own = in_step_with(Additions((name,)).added_to(declared), base.likelihood)
        points = [with_spreads(own, values, factor) for factor in (0.25, 1.0)]
        return float(own.objective.at(ROUGH_ACCURACY).loglik(np.array(points)).max())

    best = sorted(names, key=gain, reverse=True)[:most]
    return tuple(name for name in names if name in best)


def _with_both(footing: Footing, process: _Attempt, effects: list[_Attempt], seed: int) -> list[_Attempt]:
    """With the effects that did most. It is climbed only if the winner gains from some of the loser."""
    ranked = tuple(dict.fromkeys(name for each in effects for name in each.additions.random))
    most = _affordable(process.likelihood)
    tried = min(most, len(effects[0].additions.random))
    additions = replace(process.additions, random=ranked[:tried])
    likelihood = in_step_with(additions.added_to(footing.declared), process.likelihood)
    winner, loser = (each.values for each in sorted((process, effects[0]), key=lambda each: each.score))
    blends = [
        [winner.get(name, share * loser.get(name, 0.0)) for name in likelihood.names] for share in _SHARES
    ]
    coordinates = Coordinates.of(likelihood.free)
    points = np.clip(blends, coordinates.least, coordinates.most)
    heights = likelihood.offering(Latent, "A trial").at(ROUGH_ACCURACY).around(points[:1]).loglik(points)
    if not heights.max() > heights[0] + _PROMISING:
        return [
            footing.untried(
                Source.BOTH, "Not fitted: the better of the two gains nothing from some of the other."
            )
        ]
    x = climb_from(likelihood, points[[heights.argmax()]], seed, 5 * _TOLERANCE)
    both = _scored(Source.BOTH, footing, additions, likelihood, x, seed, process.shortfall)
    return [_limited(replace(both, additions=replace(additions, random=ranked[:most])), len(ranked))]


def _affordable(likelihood: Likelihood) -> int:
    """How many effects it can be given. With process noise their curvature takes differences, of every pair."""
    if not likelihood.settings.process:
        return _MOST_RANDOM
    cost = likelihood.conditional.objective.cost
    return max(
        q for q in range(1, _MOST_RANDOM) if q == 1 or (1 + q * (q + 3) / 2) * cost <= _MOST_FILTER_COST
    )


def _limited(attempt: _Attempt, wanted: int) -> _Attempt:
    if (count := len(attempt.additions.random)) >= wanted:
        return attempt
    note = f"To save time, only {count} of {wanted} values may differ between replicates. The rest may seem too sure."
    return replace(attempt, trial=replace(attempt.trial, note=note))


def _scored(
    source: Source,
    footing: Footing,
    additions: Additions,
    likelihood: Likelihood,
    x: Array,
    seed: int,
    shortfall: float | None = None,
) -> _Attempt:
    """By the model's own log-likelihood, since the approximations that the climbs use err in different ways.

    A particle filter for each cage's own values would cost more than the trial, so with random effects the filter's
    `shortfall` is taken to be what it was without them.
    """
    likelihood, rng = likelihood.anchored(x), np.random.default_rng((seed, 7))
    error, finest = (
        max(_ERROR, len(likelihood.data) / 1500),
        likelihood.resolved(FINEST).offering(Latent, "A trial"),
    )
    if isinstance(likelihood.objective, Hierarchical):
        known = footing.fit.shortfall if shortfall is None else shortfall
        loglik = (
            float(likelihood.objective.integral(x, rng, error)[0].sum()) + known * likelihood.one_step_ahead
        )
    else:
        loglik = float(finest.loglik(x[None])[0]) if finest.exact else finest.unbiased(x, rng, error).loglik
    if not np.isfinite(loglik):
        return footing.untried(source, "Not scored: no values were found that could give these counts.")
    return replace(
        footing.attempt(source, additions, likelihood, x, loglik),
        shortfall=float(loglik - likelihood.height(x)),
    )


def _losses(attempt: _Attempt, *, refit: bool) -> dict[str, float]:
    """For each effect, the log-likelihood that is lost without it."""
    likelihood, names = attempt.likelihood, attempt.additions.random
    spreads = [spread_name(name.partition("[")[0]) for name in names]
    held = np.array([[entry.base == spread for entry in likelihood.free] for spread in spreads])
    coordinates, objective = (
        Coordinates.of(likelihood.free, attempt.x),
        likelihood.objective.at(ROUGH_ACCURACY),
    )
    top, starts = objective.loglik(attempt.x[None])[0], np.where(held, coordinates.least, attempt.x)
    losses = top - objective.loglik(starts)
    if refit:
        # A spread at zero has no slope, and must be able to stand in for the one that is taken away.
        usual = 0.25 * usual_spreads(likelihood, attempt.values)
        doubtful, revived = (
            losses > _CLEAR,
            np.where(held.any(axis=0) & ~held, np.maximum(starts, usual), starts),
        )
        ended = descend(
            objective, coordinates, revived[doubtful], iterations=10, tolerance=0.1, held=held[doubtful]
        )
        losses[doubtful] = np.minimum(losses[doubtful], top - ended.loglik)
    return dict(zip(names, losses.tolist(), strict=True))


def _clearly_differing(whole: _Attempt) -> tuple[str, ...]:
    losses = _losses(whole, refit=True)
    return tuple(name for name in sorted(losses, key=lambda name: -losses[name]) if losses[name] > _CLEAR)

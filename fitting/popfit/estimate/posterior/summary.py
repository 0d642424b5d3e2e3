"""A posterior in a few numbers, and how much of it the data supplied."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from popfit.estimate.posterior.priors import Prior
from popfit.records import SPARSE, Array, Mask

Informed = Literal["yes", "partly", "upper-limit", "lower-limit", "no"]

# Shares of the prior that a 90% posterior interval may hold, against the 90% it would hold with no data.
UNINFORMED, PARTLY_INFORMED = 0.7, 1 / 3
# Prior mass below the 5% quantile over that below the median: 0.1 where the likelihood is flat down to
# the prior's end, and about 0.25 for a normal posterior two standard deviations clear of that end.
OPEN_END = 0.2
FAR_TAIL = 0.001
LEAST_MODE = 0.01  # a less probable one is not listed


@dataclass(frozen=True)
class DrawSummary:
    """On the natural scale. q05 to q95 is the central 90% credible interval."""

    mean: float
    sd: float
    q05: float
    q50: float
    q95: float

    @staticmethod
    def of(draws: Array) -> "DrawSummary":
        low, median, high = np.quantile(draws, [0.05, 0.5, 0.95]).tolist()
        return DrawSummary(float(draws.mean()), float(draws.std(ddof=1)), low, median, high)


@dataclass(frozen=True)
class Marginal(DrawSummary):
    """Of all the draws. If there is a `by_mode`, quote that: this mean and interval span separate modes."""

    ess_bulk: float
    ess_tail: float
    r_hat: float
    by_mode: tuple[DrawSummary, ...] = field(default=(), kw_only=True, metadata=SPARSE)

    @property
    def ess(self) -> float:
        return min(self.ess_bulk, self.ess_tail)

    def parts(self, name: str) -> dict[str, DrawSummary]:
        """What to show of it, by the label of each row."""
        return {f"{name} (mode {i})": part for i, part in enumerate(self.by_mode, start=1)} or {name: self}


@dataclass(frozen=True)
class SampledParameter(Marginal):
    prior: str
    prior_is_default: bool
    informed: Informed


@dataclass(frozen=True)
class Mode:
    """A part of the posterior with next to no probability between it and the rest."""

    probability: float  # its share of the draws
    by_ensemble: tuple[float, ...]
    medians: Mapping[str, float]
    mass: float = field(default=math.nan, metadata=SPARSE)  # by bridge sampling
    mass_error: float = field(default=math.nan, metadata=SPARSE)


@dataclass(frozen=True)
class SamplerSummary:
    ensembles: int
    walkers: int
    draws: int
    ess_target: int
    evaluations: int
    warm_up_evaluations: int
    budget: int
    failed_solves: int
    moves: Mapping[str, float]


@dataclass(frozen=True)
class PosteriorSummary:
    converged: bool
    parameters: Mapping[str, SampledParameter]
    modes: tuple[Mode, ...]
    sampler: SamplerSummary
    warnings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class LooScore:
    """A leave-one-out score. The deltas, which say how far it is behind the best, exist only in a comparison."""

    elpd_loo: float
    elpd_loo_se: float
    p_loo: float
    delta_elpd_loo: float = field(default=math.nan, metadata=SPARSE)
    delta_elpd_loo_se: float = field(default=math.nan, metadata=SPARSE)
    high_pareto_k: int


def summarise(
    draws: Array, modes: Sequence[Mask], ess_bulk: float, ess_tail: float, r_hat: float
) -> Marginal:
    """`modes` mark the draws of each. They are kept apart if the intervals of some two do not meet."""
    whole = Marginal(
        **vars(DrawSummary.of(draws)), ess_bulk=float(ess_bulk), ess_tail=float(ess_tail), r_hat=float(r_hat)
    )
    parts = tuple(DrawSummary.of(draws[inside]) for inside in modes)
    apart = any(one.q95 < other.q05 for one in parts for other in parts)
    return replace(whole, by_mode=parts) if apart else whole


def informed(summary: Marginal, prior: Prior, identifiable: bool) -> Informed:
    """Judged by where the posterior lies among the prior's quantiles, which no change of units affects.

    A parameter that the fit could not identify is marked down: the priors of its partners on a ridge can
    narrow it without any help from the data. So is one that differs between modes, and it is judged within the
    likeliest: the data may fix it closely there, and still not choose the mode.
    """
    within, identifiable = (*summary.by_mode, summary)[0], identifiable and not summary.by_mode
    low, median, high = prior.cdf([within.q05, within.q50, within.q95])
    share = (high - low) / 0.9
    open_below, open_above = low < OPEN_END * median, 1 - high < OPEN_END * (1 - median)
    if share > UNINFORMED or (share > PARTLY_INFORMED and not identifiable and open_below == open_above):
        return "no"
    if open_below != open_above:
        return "upper-limit" if open_below else "lower-limit"
    return "partly" if share > PARTLY_INFORMED or not identifiable else "yes"


def in_far_tail(summary: Marginal, prior: Prior) -> bool:
    """Whether the data dragged the parameter to where its prior said it would not be."""
    place = float(prior.cdf(summary.q50))
    bounded_below, bounded_above = prior.cut_off
    return (place < FAR_TAIL and not bounded_below) or (place > 1 - FAR_TAIL and not bounded_above)

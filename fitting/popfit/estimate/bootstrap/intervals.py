"""The bootstrap: how the estimates, and the choice of model, would vary if the experiment were repeated."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from scipy import special

from popfit.errors import InputError, NoResultError, unknown
from popfit.estimate.bootstrap import resample
from popfit.estimate.bowl import checked_estimates
from popfit.estimate.compare import compare
from popfit.estimate.quantity import DerivedFormulas, Estimate, parse_quantities
from popfit.estimate.refits import LEVEL, cages_behind_spreads, require_scatter, spare_observations
from popfit.estimate.result import PointEstimate
from popfit.likelihood.interface import Versions
from popfit.parallel import workers
from popfit.records import SPARSE, Array, Frame, Storable, as_frame
from popfit.wording import named

Interval = tuple[float | None, float | None]

FEWEST_FOR_LIMITS = 39  # with fewer refits, even the most extreme is expected to fall short of a 95% limit
MOST_REFITS = 100_000
MANY_FAILED = 0.025  # more than a whole tail of the interval
FEWEST_FOR_SPREAD = 20  # spare cages. With fewer, refits cannot show how much wider a spread could be
_RUNAWAY = 1e3  # a limit this many times the estimate is only where refits on a plateau happened to stop


@dataclass(frozen=True)
class Wins:
    shares: Mapping[str, float]  # of the resamples compared, those on which each model has the lowest AICc
    compared: int
    failed: int  # resamples left out because some model's refit failed


@dataclass(frozen=True)
class BootstrapSummary:
    method: resample.BootstrapMethod
    count: int
    failed: int
    intervals: Mapping[str, Interval]
    wins: Wins | None = field(default=None, metadata=SPARSE)


@dataclass(frozen=True, repr=False)
class Bootstrap(Storable):
    fit: PointEstimate
    resampling: resample.Resampling
    draws: Array  # (refits that succeeded, k) in the order of `fit.likelihood.names`
    aicc: Array  # (count,) NaN where the refit failed
    values: Mapping[str, float]
    intervals: Mapping[str, Interval]  # 95%; None for an end that the data do not set
    warnings: tuple[str, ...]
    wins: Wins | None = None
    drawn: Array | None = None  # (draws, replicates) how often each replicate was in the resample

    @property
    def method(self) -> resample.BootstrapMethod:
        return self.resampling.method

    @property
    def failed(self) -> int:
        return self.resampling.count - len(self.draws)

    def stretch(self, values: Array) -> float:
        """By how much to widen the percentiles of (draws,) `values`, one from each refit. NaN is left out."""
        known = np.isfinite(values)
        return _stretch(self.fit, None if self.drawn is None else self.drawn[known], values[known])

    def summary(self) -> BootstrapSummary:
        return BootstrapSummary(self.method, self.resampling.count, self.failed, self.intervals, self.wins)

    def to_frame(self) -> Frame:
        rows = [(self.values[name], *ends) for name, ends in self.intervals.items()]
        return as_frame(rows, list(self.intervals), ["value", "lower", "upper"], dtype=float)

    def _heading(self) -> str:
        simulated = " (simulated data)" if self.fit.likelihood.data.simulated else ""
        lines = [
            f"95% bootstrap intervals of {self.fit.name}{simulated}: "
            f"{self.resampling.count:,} refits ({self.method}), of which {self.failed:,} failed"
        ]
        if self.wins:
            lines.append(
                "Wins: " + ", ".join(f"{name} {share:.0%}" for name, share in self.wins.shares.items())
            )
        return "\n".join([*lines, *self.warnings])


def bootstrap(
    fit: PointEstimate,
    count: int = 200,
    *,
    method: str | None = None,
    rivals: Sequence[PointEstimate] = (),
    derived: DerivedFormulas = (),
    seed: int = 1,
    jobs: int | None = None,
    scheduler: Any = None,
) -> Bootstrap:
    """Refit to `count` resampled data sets, for 95% intervals of the parameters and of `derived` formulas.

    `method` "replicates" draws whole replicates within each treatment, and is the default where there are
    enough. "parametric" simulates from `fit`. `rivals` are refitted to the same data sets, to count the wins.
    """
    require_scatter(fit, "bootstrap")
    resampling = _resampling(fit, count, method, seed)
    rivals = [rival for rival in rivals if rival is not fit]
    compare([fit, *rivals])  # refuses fits that cannot be compared
    for each_fit in (fit, *rivals):
        each_fit.likelihood.offering(Versions, "The bootstrap")
    if len({each.name for each in (fit, *rivals)}) <= len(rivals):
        raise InputError("Two of the fits have the same model name, so their wins could not be told apart.")
    quantities = [*fit.identifiability.quantities, *parse_quantities(fit.likelihood, derived)]
    with workers(jobs, scheduler):
        refits = resample.refit_versions(fit, resampling)
        scores = {fit.name: refits.aicc} | {
            each.name: resample.refit_versions(each, resampling).aicc for each in rivals
        }
    succeeded = np.flatnonzero(np.isfinite(refits.x).all(axis=1))
    draws = refits.x[succeeded]
    if not len(draws):
        raise NoResultError(
            f"All {count:,} bootstrap refits of {fit.name} failed. Give its parameters bounds."
        )
    # Fitting shrinks the noise twice: in the fit, and in each refit. Simulation has already undone the first.
    for _ in range(1 if resampling.method == "parametric" else 2):
        draws = resample.with_unbiased_noise(fit, draws)
    drawn = (
        np.array([resampling.drawn(int(i)) for i in succeeded]) if resampling.method == "replicates" else None
    )
    stretch, values, intervals = partial(_stretch, fit, drawn), {}, {}
    for column, entry in enumerate(fit.likelihood.free):
        if resampling.method == "parametric" or not _of_one_replicate(fit, column):
            found = fit.parameters[entry.name]
            values[entry.name] = found.value
            intervals[entry.name] = _interval(
                draws[:, column], found, entry.log_scale, stretch, (entry.lower, entry.upper)
            )
    spreads = cages_behind_spreads(fit.likelihood).items()
    few = [fit.likelihood.names[column] for column, (_, spare) in spreads if spare < FEWEST_FOR_SPREAD]
    intervals |= dict.fromkeys(few, (None, None))
    estimates = checked_estimates(fit, quantities)
    for each in quantities:
        found = estimates[each.name]
        values[each.name] = found.value
        intervals[each.name] = _interval(each.values(draws), found, each.positive, stretch, (-np.inf, np.inf))
    wins = count_wins(scores) if rivals else None
    warnings = _warnings(resampling, draws, few)
    return Bootstrap(fit, resampling, draws, refits.aicc, values, intervals, warnings, wins, drawn)


def count_wins(scores: Mapping[str, Array]) -> Wins:
    """From each model's (count,) AICc on the same resamples. Exact ties share the win."""
    table = np.array(list(scores.values()))
    table = table[:, np.isfinite(table).all(axis=0)]
    best = table <= table.min(axis=0) + 0.02  # as near as refits are converged
    shares = (best / best.sum(axis=0)).sum(axis=1) / (table.shape[1] or math.nan)
    count = len(next(iter(scores.values())))
    return Wins(dict(zip(scores, shares.tolist(), strict=True)), table.shape[1], count - table.shape[1])


def wins_among(bootstraps: Mapping[str, Bootstrap]) -> Wins:
    """On the resamples of the first, to which the others are refitted unless they have met them already."""
    first = next(iter(bootstraps.values()))

    def scores(own: Bootstrap) -> Array:
        same_cages = own.fit.likelihood.data.replicates == first.fit.likelihood.data.replicates
        met = own is first or (own.method == first.method == "replicates" and same_cages)
        return own.aicc if met else resample.refit_versions(own.fit, first.resampling).aicc

    return count_wins({name: scores(own) for name, own in bootstraps.items()})


def _resampling(fit: PointEstimate, count: int, method: str | None, seed: int) -> resample.Resampling:
    if not (hasattr(count, "__index__") and 1 <= count <= MOST_REFITS):
        raise InputError(
            f"The bootstrap takes from 1 to {MOST_REFITS:,} refits, not {count!r}. 200 is usual."
        )
    if not (hasattr(seed, "__index__") and seed >= 0):
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    if method not in (None, "parametric", "replicates"):
        raise unknown("bootstrap method", str(method), ["parametric", "replicates"])
    obstacle = resample.why_not_replicates(fit.likelihood.data)
    if method == "replicates" and obstacle:
        raise InputError(f'Whole replicates cannot be resampled: {obstacle}. Use method="parametric".')
    chosen: resample.BootstrapMethod = "parametric" if method == "parametric" or obstacle else "replicates"
    return resample.Resampling(
        fit.likelihood, resample.with_unbiased_noise(fit, fit.x), chosen, int(count), int(seed)
    )


def _of_one_replicate(fit: PointEstimate, column: int) -> bool:
    """Such a parameter has no data in the resamples that leave its replicate out."""
    users = compress(fit.likelihood.cultures, (fit.likelihood.start_columns == column).any(axis=1))
    return len({code for culture in users for code in culture.replicates}) == 1


def _stretch(fit: PointEstimate, drawn: Array | None, values: Array) -> float:
    """Percentiles are too close together in small samples, as z is too small beside t. This is by how much.

    `drawn` (B, replicates) says how often each replicate was in the resamples that gave the (B,) `values`.
    """
    spare, shortfall = spare_observations(fit), 1.0
    if drawn is not None:
        # A value that rests on one treatment has only its degrees of freedom (Satterthwaite's rule).
        treatments = resample.replicates_by_treatment(fit.likelihood.data)
        sizes = np.array([len(own) for own in treatments])
        shares = 1.0 * (np.arange(len(sizes)) == sizes.argmin())  # the worst case, unless the draws can tell
        if len(sizes) > 1 and len(values) > 2 * (sizes - 1).sum() and np.ptp(values):
            tame = np.clip(values, *np.quantile(values, [0.02, 0.98]))
            effects = np.linalg.lstsq(drawn - drawn.mean(axis=0), tame - tame.mean(), rcond=1e-9)[0]
            shares = np.array([effects[own] @ effects[own] for own in treatments]) + 1e-100
        variances = shares / shares.sum() * sizes / (sizes - 1)
        spare, shortfall = (
            variances.sum() ** 2 / (variances**2 / (sizes - 1)).sum(),
            math.sqrt(variances.sum()),
        )
    tail = (1 + LEVEL) / 2
    return 1.0 if math.isinf(spare) else shortfall * special.stdtrit(spare, tail) / special.ndtri(tail)


@np.errstate(all="ignore")
def _interval(
    draws: Array, found: Estimate, log: bool, stretch: Callable[[Array], float], bounds: tuple[float, float]
) -> Interval:
    # Refits leave an undetermined value, or one on a bound, about where they found it. That would pass for precision.
    if (
        found.status in ("unidentifiable", "at-bound")
        or len(draws) < FEWEST_FOR_LIMITS
        or not np.isfinite(draws).all()
    ):
        return None, None
    tails = [(1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2]
    draws = np.log(np.maximum(draws, 1e-300)) if log else draws
    low, middle, high = np.quantile(draws, tails, method="weibull")
    ends = middle + stretch(draws) * (np.array([low, high]) - middle)
    low, high = (np.exp(ends) if log else ends).tolist()
    least, most = -math.inf, math.inf
    if found.stderr is not None:
        reach = _RUNAWAY * (abs(found.value) + found.stderr)
        least, most = (found.value / _RUNAWAY, reach) if log else (-reach, reach)
    margin = 1e-9  # a bound comes back from the log scale rounded
    return (
        low if low > max(least, bounds[0] + margin * abs(np.nan_to_num(bounds[0]))) else None,
        high if high < min(most, bounds[1] - margin * abs(np.nan_to_num(bounds[1]))) else None,
    )


def _warnings(resampling: resample.Resampling, draws: Array, spreads: Sequence[str]) -> tuple[str, ...]:
    failed, found = resampling.count - len(draws), []
    if failed > MANY_FAILED * resampling.count:
        found.append(
            f"{failed:,} of {resampling.count:,} bootstrap refits ({resampling.method}) failed. The intervals "
            "rest on the others, and are probably too narrow."
        )
    if len(draws) < FEWEST_FOR_LIMITS:
        found.append(
            f"A 95% bootstrap interval needs at least {FEWEST_FOR_LIMITS} refits, and there are {len(draws)}. "
            "Ask for 200 or more."
        )
    if spreads:
        found.append(
            f"No bootstrap interval for {named(spreads)}: with so few replicates it would be too narrow. Use the "
            "profile or the posterior."
        )
    return tuple(found)

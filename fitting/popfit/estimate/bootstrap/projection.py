"""A forecast past the last observation, with bands for the curve and for a new count."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from popfit.errors import InputError, NoResultError
from popfit.estimate.bootstrap.intervals import FEWEST_FOR_LIMITS, Bootstrap, bootstrap
from popfit.estimate.refits import LEVEL
from popfit.estimate.result import PointEstimate
from popfit.likelihood.interface import Simulation
from popfit.likelihood.likelihood import Likelihood
from popfit.likelihood.schedule import at_times, kept_going, series_rows
from popfit.records import Array, Frame, Indices, Storable, as_frame, stacked

_MOST_DRAWS = 1000
_COUNTS_PER_DRAW = 4
_MOST_CULTURES = 4  # of those with their own starts, pooled in a treatment's bands
_TIMES_BEHIND, _TIMES_AHEAD = 120, 60
_TIMES_STRETCHED = 4
_TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)


@dataclass(frozen=True)
class Band:
    """One species in one treatment. Each array is (T,)."""

    treatment: str
    quantity: str
    median: Array
    lower: Array  # 95% limits of the curve
    upper: Array
    count_lower: Array  # and of a new observation; NaN if each count came with its own standard deviation
    count_upper: Array


@dataclass(frozen=True)
class ProjectionSummary:
    time: float  # the furthest
    draws: int
    unsolved: int
    bands: Sequence[Mapping[str, str | float]]  # the fields of each `Band`, at that time
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, repr=False)
class Projection(Storable):
    model: str
    last: float  # the time of the last observation
    times: Array  # (T,) from the start of the experiment
    bands: tuple[Band, ...]
    draws: int
    unsolved: int  # draws that could not be solved to the end in some culture, and are left out of its bands
    simulated: bool
    notes: tuple[str, ...] = ()  # what a reader of the bands must know, as whole sentences

    def summary(self) -> ProjectionSummary:
        ends = [
            {key: v[-1] if isinstance(v, np.ndarray) else v for key, v in vars(b).items()} for b in self.bands
        ]
        return ProjectionSummary(self.times[-1], self.draws, self.unsolved, ends, self.notes)

    def to_frame(self) -> Frame:
        """The bands from the last observation on."""
        frame = stacked(as_frame({"time": self.times} | vars(band)) for band in self.bands)
        return frame[frame["time"] >= self.last].reset_index(drop=True)

    def _heading(self) -> str:
        simulated = " (simulated data)" if self.simulated else ""
        heading = (
            f"Forecast of {self.model}{simulated} with 95% bands, from {self.draws:,} draws, of which "
            f"{self.unsolved:,} could not be solved"
        )
        return "\n".join([heading, *self.notes])


def project(
    fit: PointEstimate, horizon: float | None, draws: Bootstrap | Array | None, seed: int
) -> Projection:
    data = fit.likelihood.data
    last = float(data.time.max())
    horizon = (last - data.t0) / 4 if horizon is None else horizon
    if not 0 < horizon < math.inf:
        raise InputError(f"The forecast horizon must be a length of time above 0, not {horizon:g}.")
    likelihood = kept_going(fit.likelihood, last + horizon)
    draws = bootstrap(fit, seed=seed) if draws is None else draws
    resampled = draws if isinstance(draws, Bootstrap) else None
    points = likelihood.as_batch(draws.draws if isinstance(draws, Bootstrap) else draws)[0]
    if len(points) < FEWEST_FOR_LIMITS:
        raise InputError(f"95% bands need at least {FEWEST_FOR_LIMITS} draws, and there are {len(points)}.")
    # Each draw is used again with fresh noise, until the bands of a new count are smooth.
    chosen = np.linspace(0, len(points), _MOST_DRAWS, endpoint=False).astype(int)
    behind = np.linspace(data.t0, last, max(_TIMES_BEHIND, min(2 * len(np.unique(data.time)), 600)))
    times = np.unique(np.r_[behind, np.linspace(last, last + horizon, _TIMES_AHEAD + 1)])
    rows, rng = series_rows(likelihood), np.random.default_rng(seed)
    series = data.treatment[rows] * len(data.quantities) + data.quantity[rows]
    bands, unsolved = [], np.zeros(len(chosen), dtype=bool)
    for code in np.unique(series):
        own = rows[series == code]
        own = own[np.unique(np.linspace(0, len(own) - 1, _MOST_CULTURES).astype(int))]
        future = at_times(likelihood, own, times)
        curves = future.predict(points[chosen]).reshape(len(chosen), len(own), len(times))
        solved = np.all(np.isfinite(curves), axis=2)
        unsolved |= ~solved.all(axis=1)
        if not solved.any():
            raise NoResultError(
                f"{fit.name} cannot be solved as far as time {times[-1]:g}, most often because a population grows "
                "without limit. Give a shorter horizon."
            )
        if not curves[solved].any():  # a species that was left out needs no forecast
            continue
        if resampled is not None:
            for culture in np.flatnonzero(solved.any(axis=0)):
                kept = solved[:, culture]
                curves[kept, culture] = _widened(curves[kept, culture], chosen[kept], resampled)
        count_limits = np.full((2, len(times)), np.nan)
        if data.sd is None:
            counts = _new_counts(future, points[chosen], curves, rng)
            count_limits = np.quantile(counts[:, solved], _TAILS, axis=(0, 1))
        labels = data.treatments[data.treatment[own[0]]], data.quantities[data.quantity[own[0]]]
        bands.append(Band(*labels, *np.quantile(curves[solved], [0.5, *_TAILS], axis=0), *count_limits))
    used, failed = len(np.unique(chosen)), len(np.unique(chosen[unsolved]))
    notes = _notes(fit, events_go_on=likelihood is not fit.likelihood, resampled=resampled is not None)
    return Projection(fit.name, last, times, tuple(bands), used, failed, data.simulated, notes)


def _widened(curves: Array, refits: Indices, resampled: Bootstrap) -> Array:
    """(S, T) curves, from the (S,) `refits`, moved away from their median as the bootstrap's intervals are."""
    median, positive = np.median(curves, axis=0), (curves > 0).all(axis=0)
    logs = np.log(np.where(positive, curves, 1.0))
    apart = np.where(positive, logs - np.median(logs, axis=0), curves - median)
    # Which treatments a curve rests on can change along it, so the widest of a few times serves for all.
    values = np.full((len(resampled.draws), _TIMES_STRETCHED), np.nan)
    values[refits] = apart[:, np.linspace(0, len(median) - 1, _TIMES_STRETCHED).astype(int)]
    extra = max((resampled.stretch(each) for each in values.T if np.nanstd(each) > 1e-12), default=1.0) - 1
    # On the log scale a population stays positive. But where most refits have all but died out, the few that
    # have not are hundreds of logs above the median, and must not be raised by as many again.
    return np.where(
        positive, curves * np.exp(extra * np.minimum(apart * positive, 1.0)), curves + extra * apart
    )


def _new_counts(future: Likelihood, points: Array, curves: Array, rng: np.random.Generator) -> Array:
    """(_COUNTS_PER_DRAW, S, C, T) counts about the (S, C, T) `curves`, with the noise of the (S, k) `points`."""
    objective = future.offering(Simulation, "A forecast")
    counts = [
        objective.observe(points, curves.reshape(len(points), -1), rng) for _ in range(_COUNTS_PER_DRAW)
    ]
    return np.reshape(counts, (_COUNTS_PER_DRAW, *curves.shape))


def _notes(fit: PointEstimate, events_go_on: bool, resampled: bool) -> tuple[str, ...]:
    notes = []
    if events_go_on:
        notes.append("Repeated events with no end given go on through the forecast.")
    if fit.likelihood.data.sd is not None:
        notes.append("There is no band for a new count, since its standard deviation is not known.")
    if resampled and (loose := fit.identifiability.undetermined):
        notes.append(
            f"The data do not determine {', '.join(loose)}. Refits explore such values poorly, so the bands "
            "may be far too narrow."
        )
    return tuple(notes)

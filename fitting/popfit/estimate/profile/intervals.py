"""Profile-likelihood intervals: how far a value can be moved, with all else refitted, before the fit suffers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from popfit.errors import InputError, unknown
from popfit.estimate.fit import Fit, refit
from popfit.estimate.profile.ends import ends_on_other_bounds, walk_out
from popfit.estimate.quantity import DerivedFormulas, parse_quantities
from popfit.estimate.refits import require_scatter, surroundings, threshold
from popfit.estimate.walks.axes import Axis, axes_of
from popfit.estimate.walks.party import Party, in_parties
from popfit.estimate.walks.side import CLOSE, IntervalEnd, ProfilePoint, ProfileSide, begin
from popfit.parallel import parallel_map, workers
from popfit.progress import track
from popfit.records import Array, Frame, Tabular, as_frame, jsonable
from popfit.wording import named

_MOST_OWN_STARTS = 20  # with more fitted initial values, they are profiled only when asked for by name
_MOST_ADOPTIONS = 6
_MOST_PASSES = 4


@dataclass(frozen=True)
class ProfileCurve:
    """One profile. An end of the interval is None unless `ends` says "closed" or "other-bound"."""

    value: float
    interval: tuple[float | None, float | None]
    ends: tuple[IntervalEnd, IntervalEnd]
    values: Array  # rising
    drops: Array  # the log-likelihood lost at each


@dataclass(frozen=True, repr=False)
class Profiles(Tabular):
    fit: Fit  # the one given, or a better one that profiling found
    gain: float  # of log-likelihood over the one given
    drop: float  # of log-likelihood, at which a 95% interval ends
    curves: Mapping[str, ProfileCurve]
    warnings: tuple[str, ...]

    @property
    def intervals(self) -> dict[str, tuple[float | None, float | None]]:
        return {name: curve.interval for name, curve in self.curves.items()}

    def to_json(self) -> dict[str, Any]:
        ends = {name: curve.ends for name, curve in self.curves.items()}
        return jsonable({"drop": self.drop, "gain": self.gain, "intervals": self.intervals, "ends": ends})

    def to_frame(self) -> Frame:
        rows = [(curve.value, *curve.interval, *curve.ends) for curve in self.curves.values()]
        columns = ["value", "lower", "upper", "lower_end", "upper_end"]
        return as_frame(rows, list(self.curves), columns).astype({"lower": float, "upper": float})

    def _heading(self) -> str:
        simulated = " (simulated data)" if self.fit.likelihood.data.simulated else ""
        return "\n".join([f"95% profile intervals of {self.fit.name}{simulated}", *self.warnings])


def profile(
    fit: Fit,
    parameters: Sequence[str] | str | None = None,
    *,
    derived: DerivedFormulas = (),
    jobs: int | None = None,
    scheduler: Any = None,
) -> Profiles:
    """95% intervals for `parameters`, and for `derived` formulas such as "r/K" or {"name": "r/K"}.

    By default all free parameters are profiled, and the combinations that stand in for undetermined ones.
    If a better fit turns up, it is the result's `fit`, and the intervals are those around it.
    """
    require_scatter(fit, "profiles")
    columns, notes = _columns(fit, parameters)
    quantities = parse_quantities(fit.likelihood, derived)
    if noisy := [each.name for each in quantities if max(each.columns, default=-1) >= fit.likelihood.moving]:
        notes.append(f"No profile of {named(noisy)}: a formula with noise parameters cannot be profiled.")
    quantities = [each for each in quantities if each.columns and each.name not in noisy]
    given = fit
    with workers(jobs, scheduler):
        for adoptions in range(_MOST_ADOPTIONS + 1):
            own = [*(fit.identifiability.quantities if parameters is None else ()), *quantities]
            axes = axes_of(fit, columns, list({each.name: each for each in own}.values()))
            curves, better = _trace(fit, axes, patient=adoptions == _MOST_ADOPTIONS)
            if better is None or adoptions == _MOST_ADOPTIONS:
                break
            fit = refit(fit, better.x)
    if fit is not given:
        notes.append(
            f"Profiling found a better fit than the search did (log-likelihood higher by "
            f"{fit.height - given.height:.2g}). It is the one reported."
        )
    if better is not None:
        notes.append("Profiling kept finding slightly better fits, so its intervals are approximate.")
    if unsolved := [name for name, curve in curves.items() if "unsolved" in curve.ends]:
        notes.append(
            f"The profile of {named(unsolved)} could not be followed to its end, so that end is left open."
        )
    if propped := [name for name, curve in curves.items() if "other-bound" in curve.ends]:
        notes.append(
            f"The profile interval of {named(propped)} ends where it does because other parameters reach their "
            "bounds. With wider bounds it would be wider."
        )
    return Profiles(fit, fit.height - given.height, threshold(fit), curves, tuple(notes))


def _columns(fit: Fit, parameters: Sequence[str] | str | None) -> tuple[list[int], list[str]]:
    names, free = fit.likelihood.names, fit.likelihood.free
    if parameters is None:
        starts = [column for column, entry in enumerate(free) if entry.kind == "initial"]
        skipped = starts if len(starts) > _MOST_OWN_STARTS else []
        note = f"The {len(skipped)} fitted initial values were refitted at each step, but not profiled."
        return [column for column in range(len(names)) if column not in skipped], [note] if skipped else []
    wanted = [parameters] if isinstance(parameters, str) else list(dict.fromkeys(parameters))
    for name in wanted:
        if name in fit.likelihood.parameters and name not in names:
            raise InputError(f"{name} is fixed, so it has no profile. Free it, or leave it out.")
        if name not in names:
            raise unknown("free parameter", name, names)
    return [names.index(name) for name in wanted], []


def _trace(
    fit: Fit, axes: Sequence[Axis], patient: bool
) -> tuple[dict[str, ProfileCurve], ProfilePoint | None]:
    around, edge = surroundings(fit), math.sqrt(2 * threshold(fit))
    sides = {axis.quantity.name: [begin(fit, around, axis, sign) for sign in (-1, 1)] for axis in axes}
    optima = [
        ProfilePoint(math.nan, math.sqrt(2 * max(fit.height - other.loglik, 0)), other.x, other.loglik)
        for other in fit.optima[1:]
    ]
    better = None
    with track(f"Profiling {fit.name}", 2 * len(axes)) as advance:
        for passes in range(_MOST_PASSES):
            walks = [walk for pair in sides.values() for walk in pair]
            if passes:
                _widen(walks, [*optima, *(point for walk in walks for point in walk.trail[1:])], edge)
            tasks = in_parties([walk for walk in walks if not walk.why])
            parties = [Party(fit.likelihood, around, fit.height, edge, patient, own) for own in tasks]
            for party in parallel_map(walk_out, parties):
                for walk in party.walks:
                    sides[walk.axis.quantity.name][walk.sign > 0] = walk
                advance(0 if passes else len(party.walks))
                better = better or party.better
                if better and not patient:
                    return {}, better
    for own in in_parties([walk for pair in sides.values() for walk in pair]):
        for walk in ends_on_other_bounds(Party(fit.likelihood, around, fit.height, edge, True, own), fit.x):
            walk.why = "bound" if walk.axis.column is None else "other-bound"
    return {name: _curve(fit, *pair) for name, pair in sides.items()}, better


def _widen(walks: Sequence[ProfileSide], points: Sequence[ProfilePoint], edge: float) -> None:
    """A point that fits well enough lies inside every interval, whichever profile or start came upon it."""
    inside = [point for point in points if point.depth < edge - 2 * CLOSE]
    x = np.array([point.x for point in inside])
    for walk in walks if inside else ():
        if walk.why == "closed":
            positions = walk.axis.position(x)
            furthest = np.nan_to_num(walk.sign * positions, nan=-np.inf).argmax()
            if walk.sign * (positions[furthest] - walk.end) > 0:
                walk.resume(replace(inside[furthest], position=float(positions[furthest])))


def _curve(fit: Fit, down: ProfileSide, up: ProfileSide) -> ProfileCurve:
    axis = down.axis
    last = [walk.outer for walk in (down, up) if walk.outer and math.isfinite(walk.outer.depth)]
    points = sorted([*down.trail, *up.trail[1:], *last], key=lambda point: point.position)
    low, high = (
        axis.value(walk.end) if walk.why in ("closed", "other-bound") else None for walk in (down, up)
    )
    return ProfileCurve(
        float(axis.quantity.values(fit.x) if axis.column is None else fit.x[axis.column]),
        (low, high),
        (down.why or "unsolved", up.why or "unsolved"),
        np.array([axis.value(point.position) for point in points]),
        np.array([point.depth**2 / 2 for point in points]),
    )

"""The equilibria of the fitted point, and the fate of each community that the experiment set up."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from popfit.long_run.communities import Community, communities, last_start
from popfit.records import Array, jsonable
from popfit.study.stage import Candidate, Output, Run

if TYPE_CHECKING:
    from popfit.dynamics.equilibria.result import Equilibria
    from popfit.dynamics.fate.follow import Fates
    from popfit.likelihood.design import Culture

EFFORT = 8  # for so few starts, slow spirals can be followed much further than usual
# A level is not quoted if equally good fits move it by more than this factor.
COUNTED_FACTOR, UNCOUNTED_FACTOR = 1.5, 1.05
MOST_WATCHED = 32  # equilibria whose nearness to a change is measured, the least unstable first


def find_equilibria(run: Run, candidate: Candidate) -> Output[dict[str, Equilibria]]:
    """The product is keyed by treatment, or by "" for all."""
    import pandas as pd

    from popfit.dynamics.equilibria.find import equilibria
    from popfit.estimate.alternatives import at_the_limits, equally_good, undetermined_rates

    found = {label: equilibria(candidate.model, values) for label, values in candidate.points().items()}
    listed = [
        jsonable(point) | ({"treatment": label} if label else {}) for label in found for point in found[label]
    ]
    notes = [
        note if all(note in other.notes for other in found.values()) else f"{label}: {note}"
        for label in found
        for note in found[label].notes
    ]
    others = equally_good(candidate.fit), at_the_limits(candidate.fit, partial(_margins, candidate, found))
    fates = [
        fate for each in communities(candidate.likelihood) for fate in _fates(candidate, each, listed, others)
    ]
    record = {
        "equilibria": listed,
        "equilibria_complete": all(each.complete for each in found.values()),
        "equilibria_notes": list(dict.fromkeys(notes)),
        "fates": sorted(fates, key=lambda fate: -len(fate["introduced"])),
        "undetermined_rates": undetermined_rates(candidate.fit),
    }
    table = pd.concat({label: each.to_frame() for label, each in found.items()})
    if "" not in found:
        table.insert(0, "treatment", table.index.get_level_values(0), allow_duplicates=True)
    return Output([record], tables={"equilibria": table} if listed else {}, product=found)


def _margins(candidate: Candidate, found: Mapping[str, Equilibria], x: Array) -> Array:
    """(B, G) the margins of the fit's equilibria in every treatment, at (B, k) `x` very near the fit."""
    from popfit.dynamics.equilibria.margins import margins

    parts = [np.zeros((len(x), 0))]
    for label, each in found.items():
        regular = [point for point in each if point.eigenvalues]
        regular.sort(key=lambda point: sum(value.real > 0 for value in point.eigenvalues or ()))
        if regular:
            states = np.array([list(point.state.values()) for point in regular[:MOST_WATCHED]])
            values = candidate.likelihood.model_values(x, label or candidate.likelihood.cultures[0].treatment)
            parts.append(margins(candidate.model, states, values))
    return np.hstack(parts)


def _fates(
    candidate: Candidate, community: Community, listed: list[dict[str, Any]], others: tuple[Array, Array]
) -> Iterator[dict[str, Any]]:
    """One record for each different end that the community's cultures come to."""
    from popfit.dynamics.fate.follow import fate

    likelihood, x = candidate.likelihood, candidate.fit.x
    starts = np.vstack([last_start(likelihood, x[None], culture) for culture in community.cultures])
    values = likelihood.model_values(x, community.treatment)
    fates = fate(candidate.model, starts, values, effort=EFFORT, t0=community.time)
    ends: dict[object, list[int]] = {}
    for row in range(len(starts)):
        species = np.where(fates.collapsed[row].any(), 2 * fates.collapsed[row], fates.present[row])
        key = (fates.kind[row], fates.equilibrium[row], species.tobytes())
        ends.setdefault(key, []).append(row)
    for rows in ends.values():
        cultures = [community.cultures[row] for row in rows]
        treatments = {culture.treatment for culture in cultures}
        end = _end(candidate.model.states, starts[rows[0]], fates, rows[0])
        matches = (
            index
            for index, point in enumerate(listed)
            if point.get("treatment", community.treatment) == community.treatment and _same(point, end)
        )
        yield {
            "cultures": [culture.label for culture in cultures],
            "treatment": treatments.pop() if len(treatments) == 1 else "",
            "after": community.time if cultures[0].events else None,
            **end,
            **_doubts(candidate, community, cultures[0], end, *others),
            "equilibrium": next(matches, None),
        }


def _doubts(
    candidate: Candidate,
    community: Community,
    culture: Culture,
    end: Mapping[str, Any],
    others: Array,
    limits: Array,
) -> dict[str, Any]:
    """How the (B, k) `others`, which fit about as well, disagree with the fit about this culture's end.

    The points at the `limits` of the intervals can dispute the outcome, but not a level: every level has an error.
    """
    from popfit.dynamics.fate.follow import fate

    likelihood, names, ends = candidate.likelihood, candidate.model.states, []
    if len(points := np.vstack([others, limits])):
        starts, values = (
            last_start(likelihood, points, culture),
            likelihood.model_values(points, community.treatment),
        )
        fates = fate(candidate.model, starts, values, t0=community.time)
        ends = [_end(names, start, fates, row) for row, start in enumerate(starts)]
    agree = [all(other[key] == end[key] for key in ("outcome", "persisting")) for other in ends]
    alike = list(compress(ends[: len(others)], agree))
    contrary = [
        other
        for other, same in zip(ends, agree, strict=True)
        if not same and other["outcome"] != "undetermined"
    ]
    counted = likelihood.data.quantities
    return {
        "disputed": end["outcome"] != "undetermined" and bool(contrary),
        "open_levels": [
            name
            for name in (end["persisting"] if end["state"] else ())
            if any(
                abs(np.log(other["state"][name] / end["state"][name]))
                > np.log(COUNTED_FACTOR if name in counted else UNCOUNTED_FACTOR)
                for other in alike
            )
        ],
    }


def _end(names: tuple[str, ...], start: Array, fates: Fates, row: int) -> dict[str, Any]:
    from popfit.dynamics.fate.follow import Fate
    from popfit.dynamics.outcomes.odds import COLLAPSE

    kind, present, lowest = Fate(fates.kind[row]), fates.present[row], fates.lowest[row]
    decided = kind in (Fate.EQUILIBRIUM, Fate.FLUCTUATING)
    introduced, collapsed = (start > 0) | present, fates.collapsed[row]
    persisting = np.flatnonzero(present & decided)
    lowest = np.where(start > 0, np.minimum(start, lowest), lowest)
    ranges = {names[i]: [fates.low[row, i], fates.high[row, i]] for i in persisting}
    return {
        "start": dict(zip(names, start, strict=True)),
        "introduced": [names[i] for i in np.flatnonzero(introduced)],
        "outcome": COLLAPSE if collapsed.any() else kind.name.lower(),
        "persisting": [names[i] for i in persisting],
        "lost": [names[i] for i in np.flatnonzero((introduced & ~present & decided) | collapsed)],
        "state": dict(zip(names, fates.state[row], strict=True)) if kind == Fate.EQUILIBRIUM else None,
        "range": ranges if kind == Fate.FLUCTUATING else None,
        "lowest": {names[i]: lowest[i] for i in persisting if start[i] > 0},
        "reason": _why_undetermined(names, start, lowest) if kind == Fate.UNDETERMINED else None,
    }


def _why_undetermined(names: tuple[str, ...], start: Array, lowest: Array) -> str:
    if (lowest < 0).any():
        return f"the equations drive {names[lowest.argmin()]} below zero"
    if (vanishing := (start > 0) & (lowest < 1e-70)).any():
        which = ", ".join(names[i] for i in np.flatnonzero(vanishing))
        return f"the community had not settled, and {which} had fallen to almost nothing on the way"
    return "the community had not settled when the simulation ended"


def _same(point: Mapping[str, Any], end: Mapping[str, Any]) -> bool:
    reached = end["state"]
    return reached is not None and np.allclose(list(point["state"].values()), list(reached.values()), 1e-6, 0)

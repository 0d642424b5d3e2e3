"""The cycles and chaos along a range: their extent, and their peaks, in which period doubling shows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from popfit.dynamics.attractors.oscillation import pace, sample, turning_values
from popfit.dynamics.equilibria.batch import Classified, classify
from popfit.dynamics.equilibria.stability import Stability
from popfit.dynamics.equilibria.system import names_present, ranges_by_state
from popfit.dynamics.fate.collapse import draining_notes
from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.outcomes.attractor_sets import AttractorBatch, carried_on, outcomes, simulated, steady
from popfit.dynamics.outcomes.result import Outcome
from popfit.dynamics.sweep import Sweep, centres
from popfit.model.model import Model
from popfit.parallel import parallel_map, tracked_map
from popfit.progress import track
from popfit.records import Array, Mask
from popfit.wording import listed

EFFORT = 0.5
SETTLING_LOOPS = 150
RECORDED_LOOPS = 48
SAMPLES_PER_LOOP = 32
SAME_PEAK = 1e-3  # of the state's range
ORBITS_PER_TASK = 64


@dataclass(frozen=True)
class Fluctuation:
    """A cycle or chaos that attracts, at one value of the parameter."""

    value: float
    species: tuple[str, ...]
    range: Mapping[str, tuple[float, float]]
    peaks: Mapping[str, Array]
    """The distinct heights of each state's peaks: one on a simple cycle, two once it has doubled."""


def fluctuations(
    model: Model, values: Array, sweep: Sweep, count: int
) -> tuple[tuple[Fluctuation, ...], list[str]]:
    """The fluctuations at `count` values across the range, and notes on the other orbits."""
    sets = sweep.applied(values, centres(count))
    with track(f"Looking for cycles along {sweep.name}"):
        known = classify(model, sets)
        # Every fourth value gets more starts; what those find is then carried to the values between.
        groups = [np.arange(first, count, 4) for first in range(min(4, count))]
        searches = [(sets[rows], known.select(rows), 1 if rows[0] else 6) for rows in groups]
        parts = zip(groups, parallel_map(partial(_search, model), searches), strict=True)
        found = AttractorBatch.joined(part.owned_by(rows[part.owner]) for rows, part in parts).distinct()
        found = AttractorBatch.joined([steady(known), carried_on(model, sets, found, (count,), EFFORT)])
    # Around a centre every start has a cycle of its own, so the one found would say nothing.
    fluctuating, neutral = found.kind == Fate.FLUCTUATING, _around_a_centre(found, known)
    moving = found.select(fluctuating & ~neutral)
    cuts = [slice(first, first + ORBITS_PER_TASK) for first in range(0, len(moving.owner), ORBITS_PER_TASK)]
    tasks = [(moving.state[rows], sets[moving.owner[rows]]) for rows in cuts]
    measured = tracked_map("Measuring cycles", partial(_measure, model, sweep.index), tasks)
    cycles = tuple(each for part in measured for each in part)
    distinct, index = outcomes(model, found, count)
    draining, unseen = draining_notes(model, sets, known)
    notes = _notes(sweep, [distinct[i] for i in index], unseen) + draining
    if (fluctuating & neutral).any():
        notes.append("The cycles around a centre are left out, because their size depends on the start.")
    return cycles, notes


def _search(model: Model, task: tuple[Array, Classified, int]) -> AttractorBatch:
    sets, known, extra_starts = task
    return simulated(model, sets, known, extra_starts=extra_starts, effort=EFFORT)


def _around_a_centre(found: AttractorBatch, known: Classified) -> Mask:
    centre = (known.within == Stability.NON_HYPERBOLIC)[found.owner]
    return (centre & ((known.states[found.owner] > 0) == found.present[:, None]).all(axis=2)).any(axis=1)


def _notes(sweep: Sweep, each: list[Outcome], unseen: bool) -> list[str]:
    notes, values = [], sweep.value(centres(len(each)))
    fates = [{attractor.type for attractor in outcome} for outcome in each]
    unsettled = "did not settle, or fell to zero," if unseen else "did not settle"
    for what, seen in (
        ("Some orbits grow without bound", [Fate.UNBOUNDED in here for here in fates]),
        ("Some orbits collapse", [{Fate.COLLAPSE} < here for here in fates]),
        ("Every orbit collapses", [{Fate.COLLAPSE} == here for here in fates]),
        (f"Some orbits {unsettled}", [Fate.UNDETERMINED in here for here in fates]),
    ):
        if len(where := np.flatnonzero(seen)):
            # What is said of every orbit must not seem to hold in the gaps.
            gaps = np.flatnonzero(np.diff(where) > (1 if what.startswith("Every") else len(values))) + 1
            ends = [(values[run[0]], values[run[-1]]) for run in np.split(where, gaps)]
            span = listed((f"= {a:.4g}" if a == b else f"from {a:.4g} to {b:.4g}" for a, b in ends), most=4)
            notes.append(f"{what} at {len(where)} of the {len(values)} values tried ({sweep.name} {span}).")
    return notes


def _measure(model: Model, varied: int, task: tuple[Array, Array]) -> list[Fluctuation]:
    starts, sets = task
    with np.errstate(all="ignore"):
        paces = pace(model, starts, sets)
        paced = np.isfinite(paces)
        starts, sets, paces = starts[paced], sets[paced], paces[paced]
        starts = sample(model, starts, sets, SETTLING_LOOPS * paces, 1)[:, -1]
        orbits = sample(model, starts, sets, RECORDED_LOOPS * paces, RECORDED_LOOPS * SAMPLES_PER_LOOP)
        peaks, troughs = (turning_values(model, orbits, sets, paces / SAMPLES_PER_LOOP, s) for s in (1, -1))
    measured = []
    for orbit, values, tops, bottoms in zip(orbits, sets, peaks, troughs, strict=True):
        if np.isfinite(orbit).all() and any(map(len, tops)):
            low = [float(each.min(initial=x)) for each, x in zip(bottoms, orbit.min(axis=0), strict=True)]
            high = [float(each.max(initial=x)) for each, x in zip(tops, orbit.max(axis=0), strict=True)]
            heights = [_distinct(each, b - a) for each, a, b in zip(tops, low, high, strict=True)]
            species = names_present(model, orbit[0] != 0)
            ranges = ranges_by_state(model, np.array(low), np.array(high))
            named = dict(zip(model.states, heights, strict=True))
            measured.append(Fluctuation(float(values[varied]), species, ranges, named))
    return measured


def _distinct(heights: Array, width: float) -> Array:
    ordered = np.sort(heights)
    return ordered[np.diff(ordered, prepend=-np.inf) > SAME_PEAK * width]

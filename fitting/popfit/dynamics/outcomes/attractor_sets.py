"""The set of attractors at each of many parameter sets: coarser than `attractors`, and far cheaper.

Stable equilibria come from the classifier. Cycles and chaos are found by following a few starts, and are
not told apart.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from popfit.dynamics.equilibria.batch import Classified, classify
from popfit.dynamics.equilibria.system import names_present
from popfit.dynamics.fate.collapse import far_from_collapse, near_collapse
from popfit.dynamics.fate.follow import fate
from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.fate.probes import INOCULUM, TRACE, beside_foci, scattered, usual_sizes
from popfit.dynamics.outcomes.result import UNDETERMINED, CoarseAttractor, Outcome
from popfit.model.model import Model
from popfit.records import Array, Batch, Indices, Mask

STRIDES = (8, 8, 8, 4, 4, 2, 2, 1, 1, 1, 1)
"""Grid cells by which a fluctuation is carried in successive passes."""
PATIENCE = 4


@dataclass(frozen=True)
class AttractorBatch(Batch):
    """R attractors, each of one parameter set."""

    owner: Indices  # (R,) its parameter set
    kind: NDArray[np.str_]  # (R,) values of Fate
    present: Mask  # (R, n)
    state: Array  # (R, n) a point on it

    def owned_by(self, owner: Indices) -> AttractorBatch:
        return AttractorBatch(owner, self.kind, self.present, self.state)

    def copied(self, sources: Indices, targets: Indices) -> AttractorBatch:
        """The attractors of each set in `sources`, given to the set at the same place in `targets`."""
        order = np.argsort(self.owner, kind="stable")
        first, last = (np.searchsorted(self.owner[order], sources, side) for side in ("left", "right"))
        place = np.repeat(np.arange(len(sources)), last - first)
        rows = order[first[place] + np.arange(len(place)) - np.searchsorted(place, place)]
        return self.select(rows).owned_by(targets[place])

    def distinct(self) -> AttractorBatch:
        """One attractor of each kind and species for each set, in order of the sets."""
        firsts = np.unique(np.column_stack([self.owner, self.keys()]), axis=0, return_index=True)[1]
        return self.select(firsts)

    def keys(self) -> NDArray[np.int64]:
        """(R,) equal for attractors of one kind with the same species."""
        codes = (self.kind[:, None] == np.array(list(Fate))).argmax(axis=1)
        return len(Fate) * face_codes(self.present) + codes


def face_codes(present: Mask) -> NDArray[np.int64]:
    """(...,) one number for each (..., n) combination of species."""
    return present @ (1 << (np.arange(present.shape[-1], dtype=np.int64) % 60))


def steady(known: Classified) -> AttractorBatch:
    """The stable equilibria."""
    owner, slot = np.nonzero(known.stable)
    states = known.states[owner, slot]
    return AttractorBatch(owner, np.full(len(owner), Fate.EQUILIBRIUM), states > 0, states)


def simulated(
    model: Model,
    sets: Array,
    known: Classified,
    *,
    extra_starts: int,
    effort: float,
    hints: AttractorBatch | None = None,
) -> AttractorBatch:
    """The attractors of (B, m) `sets` other than their stable equilibria. `hints` come from similar sets."""
    probes = [beside_foci(known), scattered(known, extra_starts)]
    probes += [near_collapse(model, sets, known), far_from_collapse(model, sets, known)]
    if hints is not None:
        probes.append((hints.owner, _reseeded(hints, known)))
    owner, starts = (np.concatenate(column) for column in zip(*probes, strict=True))
    found = _followed(model, sets, known, owner, starts, effort)
    if hints is not None:
        # A weakly attracting cycle is slow to show itself, and must not pass for the approach to a point.
        slow = (found.kind == Fate.UNDETERMINED) & np.isin(found.owner, hints.owner)
        slow &= known.stable[found.owner].any(axis=1)
        again = found.select(slow).distinct()
        longer = _followed(model, sets, known, again.owner, _reseeded(again, known), PATIENCE * effort)
        found = AttractorBatch.joined([found.select(~slow), longer])
    return found.distinct()


def _followed(
    model: Model, sets: Array, known: Classified, owner: Indices, starts: Array, effort: float
) -> AttractorBatch:
    fates = fate(model, starts, sets[owner], equilibria=known.select(owner), effort=effort)
    listed = (fates.equilibrium >= 0) & known.stable[owner, fates.equilibrium]
    present = fates.present & ~np.isin(fates.kind, (Fate.UNBOUNDED, Fate.COLLAPSE))[:, None]
    return AttractorBatch(owner, fates.kind, present, fates.state).select(~listed)


def carried_on(
    model: Model, sets: Array, found: AttractorBatch, shape: tuple[int, ...], effort: float
) -> AttractorBatch:
    """The simulated attractors `found` on a grid of `shape`, with each fluctuation followed into other cells.

    A cycle that surrounds a stable equilibrium is reached from few starts. Started from its neighbour's
    cycle, a cell shows whether it has one too, and the region gets its true edge rather than speckles.
    """
    tried: set[tuple[int, int, int]] = set()
    for stride in STRIDES:
        moving = found.select(found.kind == Fate.FLUCTUATING)
        keys, (source, target) = moving.keys(), _neighbours(moving.owner, shape, stride)
        has = set(zip(moving.owner.tolist(), keys.tolist(), strict=True))
        wanted = {
            (cell, key, stride): row
            for cell, key, row in zip(target.tolist(), keys[source].tolist(), source.tolist(), strict=True)
            if (cell, key) not in has and (cell, key, stride) not in tried
        }
        if not wanted:
            continue
        tried.update(wanted)
        cells = np.array([cell for cell, *_ in wanted])
        hints = moving.select(np.array([*wanted.values()])).owned_by(np.arange(len(cells)))
        known = classify(model, sets[cells])
        new = _followed(model, sets[cells], known, hints.owner, _reseeded(hints, known), effort)
        new = new.select(new.kind == Fate.FLUCTUATING)
        found = AttractorBatch.joined([found, new.owned_by(cells[new.owner])]).distinct()
    return found


def outcomes(model: Model, found: AttractorBatch, count: int) -> tuple[list[Outcome], Indices]:
    """The distinct outcomes, and which of them each of the `count` parameter sets has."""
    keys = found.keys()
    order = np.lexsort((keys, found.owner))
    owner = found.owner[order]
    place = np.arange(len(owner)) - np.searchsorted(owner, owner)
    table = np.full((count, int(place.max(initial=0)) + 1), -1)
    table[owner, place] = keys[order]
    rows, index = np.unique(table, axis=0, return_inverse=True)
    named = {
        key: CoarseAttractor(Fate(found.kind[row]), names_present(model, found.present[row]))
        for key, row in zip(*np.unique(keys, return_index=True), strict=True)
    }
    each = [_tidied([named[key] for key in row if key >= 0]) for row in rows]
    distinct = list(dict.fromkeys(each))
    return distinct, np.array([distinct.index(outcome) for outcome in each])[index.ravel()]


def _tidied(found: list[CoarseAttractor]) -> Outcome:
    """Beside a bifurcation a start may run out of time on its way to an attractor that is listed already.

    It is taken to be doing so if that attractor has its species, or all but one. Any other makes the
    outcome say "undetermined".
    """
    decided = [each for each in found if each.type.decided]
    decided.sort(key=lambda each: (-len(each.species), each.species, each.type))
    goals = [set(each.species) for each in decided if each.type != Fate.COLLAPSE]
    slow = [set(each.species) for each in found if not each.type.decided]
    explained = all(any(goal <= species and len(species - goal) <= 1 for goal in goals) for species in slow)
    return tuple(decided) if decided and explained else (*decided, UNDETERMINED)


def _reseeded(hints: AttractorBatch, known: Classified) -> Array:
    """(R, n) starts in which every species is present, even one that had underflowed."""
    invaders = INOCULUM * usual_sizes(known)[hints.owner]
    return np.where(hints.present, np.where(hints.state > 0, hints.state, TRACE), invaders)


def _neighbours(cells: Indices, shape: tuple[int, ...], stride: int) -> tuple[Indices, Indices]:
    """Pairs of a position in `cells` and a cell `stride` away from it along an axis."""
    steps = stride * np.vstack([np.eye(len(shape), dtype=int), -np.eye(len(shape), dtype=int)])
    places = np.column_stack(np.unravel_index(cells, shape))[:, None] + steps
    source, step = np.nonzero(((places >= 0) & (places < shape)).all(axis=2))
    return source, np.ravel_multi_index(tuple(places[source, step].T), shape)

"""Searching a face for many parameter sets at once: thoroughly for a few, which then lend their roots."""

from functools import cached_property

import numpy as np

from popfit.dynamics.equilibria.faces import STARTS_PER_SPECIES
from popfit.dynamics.equilibria.search import Hits, distinct, newton, spread_starts
from popfit.dynamics.equilibria.system import System
from popfit.records import Array, Indices, Mask

_ANCHORS = 12
_NEIGHBOURS = 6
_ROUNDS = 50
_ITERATIONS = 25


class NeighbourGraph:
    """(B, m) parameter sets, with which of them lie close together."""

    def __init__(self, values: Array) -> None:
        self.values = values
        varying = values[:, np.ptp(values, axis=0) > 0]
        ranks = [np.searchsorted(np.sort(column), column) for column in varying.T]
        self._places = np.column_stack([np.zeros(len(values)), *ranks])

    @cached_property
    def anchors(self) -> tuple[Indices, Indices]:
        """A few sets far from each other, and (B,) the nearest of them to each set."""
        chosen, distances = [0], []
        for _ in range(min(_ANCHORS, len(self.values))):
            distances.append(((self._places - self._places[chosen[-1]]) ** 2).sum(axis=1))
            chosen.append(int(np.min(distances, axis=0).argmax()))
        return np.unique(chosen[:-1]), np.array(chosen)[np.argmin(distances, axis=0)]

    @cached_property
    def neighbours(self) -> Indices:
        from scipy.spatial import KDTree

        count = min(_NEIGHBOURS + 1, len(self.values))
        return KDTree(self._places).query(self._places, list(range(1, count + 1)), eps=1)[1]


def search_sets(system: System, present: Mask, graph: NeighbourGraph) -> Hits:
    """The roots on one face; `start` holds the parameter set of each."""
    count, size = len(graph.values), int(present.sum())

    def attempt(owner: Indices, starts: Array, known: Hits | None, iterations: int) -> Hits:
        hits = newton(system, present, starts, graph.values[owner], iterations).owned_by(owner)
        hits = hits if known is None else Hits.joined([hits, known])
        owner, states, error = hits.start, hits.states, hits.error
        loose = np.flatnonzero(np.isinf(error))  # one point of a continuum is enough
        rows = np.r_[np.flatnonzero(np.isfinite(error)), loose[np.unique(owner[loose], return_index=True)[1]]]
        kept = rows[distinct(owner[rows], states[rows], error[rows])]
        return hits.select(kept[np.argsort(owner[kept], kind="stable")])

    def borrow(takers: Indices, lenders: Indices, known: Hits) -> Hits:
        first = np.searchsorted(known.start, lenders)
        counts = np.searchsorted(known.start, lenders, side="right") - first
        rows = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        return attempt(np.repeat(takers, counts), known.states[rows], known, _ITERATIONS)

    anchors, nearest = graph.anchors
    each = STARTS_PER_SPECIES * size // 4 or 1
    starts = np.tile(spread_starts(present, each), (len(anchors), 1))
    found = attempt(np.repeat(anchors, each), starts, None, 2 * _ITERATIONS)
    found = borrow(np.arange(count), nearest, found)
    # One start of its own for each set, so that a root which no anchor has is found somewhere, and spreads.
    found = attempt(np.arange(count), spread_starts(present, count, seed=1), found, _ITERATIONS)
    before = np.zeros(count, dtype=np.intp)
    for _ in range(_ROUNDS):
        counts = np.bincount(found.start, minlength=count)
        lends = (counts[graph.neighbours] > counts[:, None]) & (counts > before)[graph.neighbours]
        takers, which = np.nonzero(lends)
        if not len(takers):
            break
        found, before = borrow(takers, graph.neighbours[takers, which], found), counts
    return found

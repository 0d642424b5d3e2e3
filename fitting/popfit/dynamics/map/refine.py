"""Simulating a grid from coarse to fine, only where the answer can change.

Equilibria are found in every cell, at some 30 µs each. A simulation costs thirty times that, so a cell
inherits the result of the coarser cells around it when they agree and have the same equilibria as it does.
An island of cycles that no change in the equilibria betrays is missed if it fits between coarse cells.
"""

from functools import partial

import numpy as np

from popfit.dynamics.equilibria.batch import classify
from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.outcomes.attractor_sets import AttractorBatch, carried_on, simulated
from popfit.model.model import Model
from popfit.parallel import tracked_map
from popfit.records import Array, Indices

COARSEST = 24  # cells along a side, at least
CELLS_PER_TILE = 400
EFFORT = 0.25


def simulated_grid(model: Model, sets: Array, signature: Indices) -> AttractorBatch:
    """The attractors, other than stable equilibria, of a square grid of (R², m) `sets`.

    `signature` (R, R) is equal in cells whose equilibria are alike in number and stability.
    """
    side = len(signature)
    stride = 2 ** max(int(np.log2(side / COARSEST)), 0)
    cells = _lattice(side, stride)
    found = _simulate(model, sets[cells.ravel()], None, extra_starts=4)
    found = carried_on(model, sets[cells.ravel()], found, cells.shape, EFFORT)
    found = found.owned_by(cells.ravel()[found.owner])
    while stride > 1:
        new = np.setdiff1d(_lattice(side, stride // 2), _lattice(side, stride))
        corners = _corners(new, side, stride)
        fingerprints = np.zeros(side**2, np.uint64)
        np.add.at(fingerprints, found.owner, _scrambled(found.keys()))
        agreed = (fingerprints[corners] == fingerprints[corners[:, :1]]).all(axis=1)
        agreed &= (signature.flat[corners] == signature.flat[new][:, None]).all(axis=1)
        doubtful = new[~agreed]
        moving = found.select(found.kind == Fate.FLUCTUATING)
        hints = moving.copied(corners[~agreed].ravel(), np.repeat(np.arange(len(doubtful)), 4)).distinct()
        parts = [found, found.copied(corners[agreed, 0], new[agreed])]
        if len(doubtful):
            fresh = _simulate(model, sets[doubtful], hints, extra_starts=1)
            parts.append(fresh.owned_by(doubtful[fresh.owner]))
        found, stride = AttractorBatch.joined(parts), stride // 2
    return found


def _lattice(side: int, stride: int) -> Indices:
    """The numbers of every `stride`-th cell along each side, and the last."""
    places = np.union1d(np.arange(0, side, stride), side - 1)
    return places[:, None] * side + places


def _corners(cells: Indices, side: int, stride: int) -> Indices:
    """(K, 4): the corners of the lattice square that each cell is in, or the ends of its edge."""
    places = np.stack(np.divmod(cells, side))
    above = np.minimum(-(-places // stride) * stride, side - 1)
    below = np.where(places == side - 1, places, places // stride * stride)
    return np.column_stack(
        [row * side + column for row in (below[0], above[0]) for column in (below[1], above[1])]
    )


def _scrambled(keys: np.ndarray) -> np.ndarray:
    """Numbers whose sum, wrapping round, tells one set of keys from another."""
    mixed = (keys.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)


def _simulate(model: Model, sets: Array, hints: AttractorBatch | None, extra_starts: int) -> AttractorBatch:
    tiles = np.array_split(np.arange(len(sets)), 2 * -(-len(sets) // (2 * CELLS_PER_TILE)))
    tiles = [tile for tile in tiles if len(tile)]
    tasks = [(sets[tile], None if hints is None else hints.copied(tile, tile - tile[0])) for tile in tiles]
    label = f"Looking for cycles in {len(sets):,} cells"
    parts = zip(tiles, tracked_map(label, partial(_tile, model, extra_starts), tasks), strict=True)
    return AttractorBatch.joined(part.owned_by(tile[part.owner]) for tile, part in parts)


def _tile(model: Model, extra_starts: int, task: tuple[Array, AttractorBatch | None]) -> AttractorBatch:
    sets, hints = task
    known = classify(model, sets)
    return simulated(model, sets, known, extra_starts=extra_starts, effort=EFFORT, hints=hints)

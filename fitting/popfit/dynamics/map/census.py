"""Counting the equilibria of every cell, face by face."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from popfit.dynamics.equilibria.batch import Classified, classify
from popfit.dynamics.outcomes.attractor_sets import AttractorBatch, face_codes, steady
from popfit.model.model import Model
from popfit.parallel import tracked_map
from popfit.records import Array, Mask

CELLS_PER_TILE = 2500


@dataclass(frozen=True)
class Census:
    """Of B parameter sets. The lists of equilibria are not kept: for a large model they would fill memory."""

    stable: AttractorBatch
    tallies: dict[int, NDArray[np.int8]]
    """By face code, the (B, 3) `tally` of its equilibria."""
    complete: Mask  # (B,)


def census(model: Model, sets: Array) -> Census:
    firsts = range(0, len(sets), CELLS_PER_TILE)
    tiles = [sets[first : first + CELLS_PER_TILE] for first in firsts]
    tallies: dict[int, NDArray[np.int8]] = {}
    stable, complete = [], []
    counted = tracked_map("Finding the equilibria of each cell", partial(_count, model), tiles)
    for first, tile in zip(firsts, counted, strict=True):
        stable.append(tile.stable.owned_by(tile.stable.owner + first))
        complete.append(tile.complete)
        for face, tally in tile.tallies.items():
            tallies.setdefault(face, np.zeros((len(sets), 3), np.int8))[first : first + len(tally)] = tally
    return Census(AttractorBatch.joined(stable), tallies, np.concatenate(complete))


def on_face(known: Classified, faces: NDArray[np.int64] | int) -> Mask:
    """(B, E) which equilibria lie on a face: one for all sets, or (B,) one for each."""
    return known.exists & (face_codes(known.states > 0) == np.reshape(faces, (-1, 1)))


def tally(known: Classified, chosen: Mask) -> NDArray[np.int8]:
    """(B, 3): the number of (B, E) `chosen` equilibria, of their growing eigenvalues, and of complex ones."""
    growing = (known.eigenvalues.real > 0) & chosen[..., None]
    spiralling = growing & (known.eigenvalues.imag != 0)
    counts = [chosen.sum(axis=1), growing.sum(axis=(1, 2)), spiralling.sum(axis=(1, 2))]
    return np.column_stack(counts).astype(np.int8)


def _count(model: Model, sets: Array) -> Census:
    known = classify(model, sets)
    faces = np.unique(face_codes(known.states[known.exists] > 0)).tolist()
    return Census(steady(known), {face: tally(known, on_face(known, face)) for face in faces}, known.complete)

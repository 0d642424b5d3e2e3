"""The Hopf and fold curves that cross a grid.

Between neighbouring cells, a fold changes the number of equilibria on a face by two, and a Hopf point changes
the number of growing eigenvalues by two. Each such crossing is bisected and then checked, and the crossings
of one grid square are joined.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from popfit.dynamics.equilibria.batch import Classified, classify
from popfit.dynamics.equilibria.stability import Stability
from popfit.dynamics.equilibria.system import names_present
from popfit.dynamics.map.census import Census, on_face, tally
from popfit.dynamics.sweep import Sweep
from popfit.model.model import Model
from popfit.records import Array, Indices, Mask

BISECTIONS = 8
COUNT, GROWING, SPIRALLING = range(3)  # the columns of a tally

Square = tuple[int, int]


@dataclass(frozen=True)
class Boundary:
    """A curve of Hopf points or of folds, of an equilibrium with these species."""

    type: str
    species: tuple[str, ...]
    changes_stability: bool  # whether that equilibrium is stable on one side
    x: Array
    y: Array


def boundaries(model: Model, values: Array, x: Sweep, y: Sweep, counted: Census, side: int) -> list[Boundary]:
    faces, watched, first, second = _crossed_edges(counted, side)
    fold = watched == COUNT
    if not len(faces):
        return []

    def equilibria_at(places: Array) -> Classified:
        row, column = (places.T + 0.5) / side
        return classify(model, y.applied(x.applied(values, column), row))

    a, b = _bisected(equilibria_at, faces, watched, first.astype(float), second.astype(float))
    confirmed, matters, present = _checked(equilibria_at(a), equilibria_at(b), faces, fold)
    row, column = ((a + b).T / 2 + 0.5) / side
    curves = defaultdict(list)
    for i in np.flatnonzero(confirmed).tolist():
        curves["fold" if fold[i] else "hopf", names_present(model, present[i]), bool(matters[i])].append(i)
    return [
        Boundary(*key, x.value(column[chain]), y.value(row[chain]))
        for key, members in curves.items()
        for chain in _chains({i: _squares(first[i], second[i]) for i in members})
    ]


def _crossed_edges(counted: Census, side: int) -> tuple[Indices, Indices, Indices, Indices]:
    """For K edges: the face, the column of its tally that changes, and the (K, 2) row and column of each end."""
    rows = [np.empty((0, 6), int)]
    for face, tallies in counted.tallies.items():
        for axis, step in enumerate(np.eye(2, dtype=int)):
            change = np.abs(np.diff(tallies.reshape(side, side, 3), axis=axis))
            # Where a transcritical point shares the edge, only the complex eigenvalues show a Hopf point.
            for column, equilibria in ((COUNT, 2), (GROWING, 0), (SPIRALLING, 1)):
                ends = np.argwhere((change[..., column] == 2) & (change[..., COUNT] == equilibria))
                rows.append(np.column_stack([np.tile([face, column], (len(ends), 1)), ends, ends + step]))
    table = np.vstack(rows)
    return table[:, 0], table[:, 1], table[:, 2:4], table[:, 4:]


def _bisected(
    equilibria_at: Callable[[Array], Classified], faces: Indices, watched: Indices, a: Array, b: Array
) -> tuple[Array, Array]:
    def counts(places: Array) -> np.ndarray:
        known = equilibria_at(places)
        return tally(known, on_face(known, faces))[np.arange(len(faces)), watched]

    at_a = counts(a)
    for _ in range(BISECTIONS):
        middle = (a + b) / 2
        as_a = (counts(middle) == at_a)[:, None]
        a, b = np.where(as_a, middle, a), np.where(as_a, b, middle)
    return a, b


def _checked(a: Classified, b: Classified, faces: Indices, fold: Mask) -> tuple[Mask, Mask, Mask]:
    """Whether each bracket holds what it seemed to, whether stability changes there, and (K, n) the species.

    Two transcritical points within a cell would change the same counts, but not within so small a bracket.
    """
    here_a, here_b = on_face(a, faces), on_face(b, faces)
    count, growing, spiralling = np.abs(tally(a, here_a) - tally(b, here_b)).T
    hopf = (count == 0) & (growing == 2) & (spiralling == 2)
    # Not `stable`: with round numbers, one end of a bracket can land on the boundary itself.
    unstable_a, unstable_b = (known.stability == Stability.UNSTABLE for known in (a, b))
    matters = (here_a & ~unstable_a).sum(axis=1) != (here_b & ~unstable_b).sum(axis=1)
    present = ((a.states > 0) & here_a[..., None]).any(axis=1)
    present |= ((b.states > 0) & here_b[..., None]).any(axis=1)
    return np.where(fold, count == 2, hopf), matters, np.asarray(present)


def _squares(first: Indices, second: Indices) -> tuple[Square, Square]:
    """The grid squares on either side of an edge, each named by its lowest corner."""
    row, column = first.tolist()
    return (row, column), (row - 1, column) if second[0] == row else (row, column - 1)


def _chains(squares: dict[int, tuple[Square, Square]]) -> Iterator[list[int]]:
    """The crossings in order along each curve. A square with other than two crossings joins none."""
    inside = defaultdict(list)
    for crossing, pair in squares.items():
        for square in pair:
            inside[square].append(crossing)
    links = {
        crossing: [other for s in pair if len(inside[s]) == 2 for other in inside[s] if other != crossing]
        for crossing, pair in squares.items()
    }
    seen: set[int] = set()
    for start in sorted(links, key=lambda crossing: len(links[crossing])):  # loose ends first, then loops
        chain, ahead = [], [start] if start not in seen else []
        while ahead:
            chain.append(ahead[0])
            seen.add(ahead[0])
            ahead = [other for other in links[ahead[0]] if other not in seen]
        if len(chain) > 1:
            yield [*chain, start] if len(links[start]) == 2 else chain

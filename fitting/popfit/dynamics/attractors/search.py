"""The attractors of a model at one set of parameter values, and their basins."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from popfit.dynamics.attractors.result import Attractors, BasinSlice, Start
from popfit.dynamics.attractors.settle import Catalogue
from popfit.dynamics.equilibria.batch import classify
from popfit.dynamics.equilibria.find import Parameters, parameter_values
from popfit.dynamics.equilibria.system import by_state, ranges_by_state
from popfit.dynamics.fate.collapse import near_collapse
from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.fate.probes import beside_unstable, usual_sizes
from popfit.dynamics.sweep import Ranges, centres, require_attractors
from popfit.errors import InputError, unknown
from popfit.model.model import Model, load_model
from popfit.records import Array, Indices

MOST_STARTS = 1_000_000
MOST_PROBES = 64
SLICE_CELLS = 80  # along each side
HEADROOM = 2.0
"""By default starts reach this many times each species' largest equilibrium density."""


def attractors(
    model: str | os.PathLike[str] | Model,
    parameters: Parameters = None,
    *,
    preset: str | None = None,
    starts: int | Sequence[Mapping[str, float]] = 500,
    box: Ranges | None = None,
    plane: Sequence[str] | None = None,
    seed: int = 1,
) -> Attractors:
    """Where orbits end up: at an equilibrium, on a cycle, in chaos, unbounded, collapsed or undetermined.

    `starts` is how many to scatter evenly over the `box`, such as `{"x": (0, 1)}`, or the starts themselves.
    Scattered starts are backed by a search, so that an attractor may be listed with a basin fraction of 0.
    `plane` names two states over which to slice the basins, through the middle of the box; "auto" takes
    the first two, if scattered starts find rival attractors.
    """
    model = load_model(model)
    values = parameter_values(model, parameters, preset)
    if isinstance(starts, int | np.integer):
        if not 1 <= starts <= MOST_STARTS:
            raise InputError(f"The number of starts must be from 1 to {MOST_STARTS:,}, not {starts:,}.")
        return survey(model, values, int(starts), np.empty((0, len(model.states))), box, plane, seed)
    given = _given(model, [starts] if isinstance(starts, Mapping) else starts)
    return survey(model, values, 0, given, box, plane, seed)


def survey(
    model: Model,
    values: Array,
    count: int,
    given: Array,
    box: Ranges | None = None,
    plane: Sequence[str] | None = None,
    seed: int = 1,
) -> Attractors:
    """Follow `count` scattered starts and the (G, n) `given` ones. Fractions are of the first, if any."""
    require_attractors(model, values)
    catalogue = Catalogue(model, values, classify(model, values))
    ends = _box(model, usual_sizes(catalogue.known)[0], box or {})
    grid = None if plane is None or plane == "auto" else _plane(model, plane, ends)
    if count:
        labels = _search(catalogue, np.vstack([given, _scattered(ends, count, seed)]), ends[:, 1] > 0)
        reached, labels = np.split(labels, [len(given)])
    else:
        reached = labels = catalogue.settle(given)
    if plane == "auto":
        free = [name for name, (low, high) in zip(model.states, ends, strict=True) if low < high]
        rivals = sum(each.type != Fate.UNDETERMINED for each in catalogue.found) > 1
        plane = free[:2] if count and rivals and len(free) > 1 else None
        grid = None if plane is None else _plane(model, plane, ends)
    sliced = np.empty(0, int) if grid is None else catalogue.settle(grid.reshape(-1, len(ends)))

    found = catalogue.found
    counts = np.bincount(labels, minlength=len(found))
    # A probe beside an unstable point may be slow to leave it; that alone shows nothing.
    asked = {*labels.tolist(), *reached.tolist(), *sliced.tolist()}
    kept = [i for i, each in enumerate(found) if each.type != Fate.UNDETERMINED or i in asked]
    kept.sort(key=lambda i: (-counts[i], -len(found[i].species)))
    place = np.zeros(len(found), int)
    place[kept] = np.arange(len(kept))
    followed = zip(given, place[reached].tolist(), strict=True)
    return Attractors(
        model=model.name,
        states=model.states,
        attractors=tuple(replace(found[i], basin_fraction=float(counts[i] / len(labels))) for i in kept),
        start_count=len(labels),
        box=ranges_by_state(model, *ends.T) if count else None,
        starts=tuple(Start(by_state(model, x), label) for x, label in followed),
        slice=None if plane is None or grid is None else _slice(model, plane, grid, place[sliced]),
    )


def _search(catalogue: Catalogue, points: Array, allowed: np.ndarray) -> Indices:
    """The labels of `points`, once the catalogue also holds what they could miss among the `allowed` states."""
    known = catalogue.known
    inside = ((known.states[0] == 0) | allowed).all(axis=1)
    resists = ((known.invasion[0] < 0) | (known.states[0] > 0) | ~allowed).all(axis=1)
    for slot in np.flatnonzero(known.stable_within[0] & inside & resists).tolist():
        catalogue.equilibrium(slot)
    rare = near_collapse(catalogue.model, catalogue.values[None], known)[1]
    probes = np.vstack([beside_unstable(known)[1][-MOST_PROBES:], rare]) * allowed
    return catalogue.settle(np.vstack([points, probes[(probes > 0).any(axis=1)]]))[: len(points)]


def _box(model: Model, sizes: Array, box: Ranges) -> Array:
    """(n, 2) lowest and highest starts."""
    ends = np.column_stack([np.zeros(len(sizes)), HEADROOM * sizes])
    for name, span in box.items():
        ends[_index(model, name)] = sorted(_density(name, end) for end in span)
    return ends


def _scattered(ends: Array, count: int, seed: int) -> Array:
    """(count, n): a Latin hypercube, so that each state's range is covered evenly."""
    rng = np.random.default_rng(seed)
    shares = np.column_stack([(rng.permutation(count) + rng.random(count)) / count for _ in ends])
    return ends[:, 0] + shares * (ends[:, 1] - ends[:, 0])


def _given(model: Model, starts: Sequence[Mapping[str, float]]) -> Array:
    example = ", ".join(f"{name}=1" for name in model.states)
    if not len(starts) or not all(isinstance(start, Mapping) for start in starts):
        raise InputError(f"Give a number of starts, or a list of starts such as [dict({example})].")
    points = np.full((len(starts), len(model.states)), np.nan)
    for point, start in zip(points, starts, strict=True):
        for name, value in start.items():
            point[_index(model, name)] = _density(name, value)
        if missing := [name for name in model.states if name not in start]:
            raise InputError(
                f"A start lacks {', '.join(missing)}. Give every state, with 0 for one left out."
            )
    return points


def _plane(model: Model, plane: Sequence[str], ends: Array) -> Array:
    """(Y, X, n) starts."""
    if len(plane) != 2 or plane[0] == plane[1]:
        raise InputError(f"A slice of the basins needs two different states, not {', '.join(plane)}.")
    grid = np.tile(ends.mean(axis=1), (SLICE_CELLS, SLICE_CELLS, 1))
    for name, shares in zip(plane, np.meshgrid(centres(SLICE_CELLS), centres(SLICE_CELLS)), strict=True):
        low, high = ends[_index(model, name)]
        if low == high:
            raise InputError(f"The box holds {name} at {low:g}, so a slice cannot vary it. Give it a range.")
        grid[..., _index(model, name)] = low + shares * (high - low)
    return grid


def _slice(model: Model, plane: Sequence[str], grid: Array, labels: Indices) -> BasinSlice:
    x, y = (_index(model, name) for name in plane)
    held = {name: float(grid[0, 0, i]) for i, name in enumerate(model.states) if i not in (x, y)}
    return BasinSlice(
        (plane[0], plane[1]), grid[0, :, x], grid[:, 0, y], held, labels.reshape(grid.shape[:2])
    )


def _index(model: Model, name: str) -> int:
    if name not in model.states:
        raise unknown("state", name, model.states, f"model {model.name}")
    return model.states.index(name)


def _density(name: str, value: float) -> float:
    if not (math.isfinite(value) and value >= 0):
        raise InputError(f"A start has {name} = {value:g}. Give a density of 0 or more.")
    return float(value)

"""Attractors and a slice of their basins."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from popfit.dynamics.attractors.result import Attractor, Attractors, BasinSlice
from popfit.dynamics.fate.kinds import Fate, Oscillation
from popfit.report.figures.marks import few_ticks
from popfit.report.figures.style import FAINT, INK, MODEL_COLOURS, SPECIES_COLOURS, legend, panels, shortened
from popfit.wording import listed, number, percent

MOST_STATES = 3

_TITLES = {
    Fate.EQUILIBRIUM: "equilibrium of",
    Oscillation.CYCLE: "cycle of",
    Oscillation.CHAOTIC: "chaos among",
    Fate.UNBOUNDED: "unbounded growth, with",
    Fate.COLLAPSE: "collapse of",
    Fate.UNDETERMINED: "undetermined, with",
}


def attractor_title(attractor: Attractor, names: Mapping[str, str] | None = None) -> str:
    """Such as "cycle of x and y"."""
    if not attractor.species:
        return "all extinct" if attractor.type == Fate.EQUILIBRIUM else attractor.type
    species = listed(((names or {}).get(state, state) for state in attractor.species), most=4)
    return f"{_TITLES[attractor.type]} {species}"


def attractors_figure(
    found: Attractors, orbits: Sequence[np.ndarray | None], names: Mapping[str, str] | None = None
) -> Figure:
    """Each attractor's (K, n) orbit, two states at a time, and the slice of the basins if there is one."""
    states = found.states
    labels = {state: shortened((names or {}).get(state, state)) for state in states}
    palette = (*MODEL_COLOURS, *SPECIES_COLOURS)
    colours = [
        FAINT if a.type == Fate.UNDETERMINED else palette[i % len(palette)] for i, a in enumerate(found)
    ]
    pairs: list[tuple[int, ...]] = list(combinations(range(min(len(states), MOST_STATES)), 2))
    count = max(len(pairs), 1) + (found.slice is not None)
    figure, all_axes = panels(count, height=1.0 if not pairs else 2.2 if count == 3 else 2.7)
    for axes, pair in zip(all_axes, pairs or [(0,)], strict=False):
        for attractor, orbit, colour in zip(found, orbits, colours, strict=True):
            if orbit is not None:
                _orbit(axes, attractor, orbit[:, pair].T, colour)
        for start in found.starts:
            spot = [start.state[states[i]] for i in pair] + ([] if pairs else [0])
            axes.plot(*spot, "x", color=colours[start.attractor], markersize=6)
        axes.set(xlabel=labels[states[pair[0]]], ylabel=labels[states[pair[1]]] if pairs else "")
        axes.yaxis.set_visible(bool(pairs))
        axes.margins(0.06)
        few_ticks(axes)
        if not axes.lines:
            axes.set(xticks=[], yticks=[])
            axes.text(0.5, 0.5, "no attractor to draw", ha="center", va="center", transform=axes.transAxes)
    if found.slice is not None:
        _slice(all_axes[-1], found.slice, colours, labels)
    entries = {}
    for place, each in enumerate(found.attractors[: len(palette)]):
        title = shortened(attractor_title(each, names), 48)
        entries[f"{place + 1}. {title} ({percent(each.basin_fraction)})"] = Patch(color=colours[place])
    legend(figure, entries)
    return figure


def _orbit(axes: Axes, attractor: Attractor, path: np.ndarray, colour: str) -> None:
    if path.shape[1] == 1:
        spot = [*path[:, 0], 0][:2]
        axes.plot(*spot, "o", color=colour, markersize=7, markeredgecolor=INK, markeredgewidth=0.6, zorder=4)
    elif attractor.type == Oscillation.CHAOTIC:
        axes.plot(*path, color=colour, linewidth=0.3)
    else:
        axes.plot(*np.hstack([path, path[:, :1]]), color=colour, linewidth=1.3)


def _slice(axes: Axes, plane: BasinSlice, colours: Sequence[str], labels: Mapping[str, str]) -> None:
    tints = 0.35 + 0.65 * np.array([to_rgb(colour) for colour in colours])
    x, y = ((v[0] - (v[1] - v[0]) / 2, v[-1] + (v[1] - v[0]) / 2) for v in (plane.x, plane.y))
    axes.imshow(
        tints[plane.attractor], origin="lower", extent=(*x, *y), aspect="auto", interpolation="nearest"
    )
    held = listed((f"{labels[name]} = {number(value)}" for name, value in plane.held.items()), most=1)
    axes.set(
        xlabel=f"{labels[plane.states[0]]} at the start", ylabel=f"{labels[plane.states[1]]} at the start"
    )
    axes.set_title(f"Basins, with {held}" if held else "Basins")
    few_ticks(axes)

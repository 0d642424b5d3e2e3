"""The bifurcation diagram."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle, groupby, pairwise
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from popfit.dynamics.bifurcation.branches import Branch, SpecialPoint
from popfit.dynamics.bifurcation.diagram import Diagram
from popfit.dynamics.bifurcation.orbits import Fluctuation
from popfit.dynamics.outcomes.result import Species
from popfit.report.figures.style import GREY, INK, MODEL_COLOURS, SPECIES_COLOURS, panels, shortened

MOST_PANELS = 6
MOST_COMMUNITIES_NAMED = 10

_LINES: dict[str, dict[str, Any]] = {
    "stable": {"linewidth": 2.2, "linestyle": "-", "zorder": 4},
    "unstable": {"linewidth": 0.9, "linestyle": (0, (4, 2.5)), "zorder": 3},
    "undecided": {"linewidth": 1.2, "linestyle": (0, (1, 1.5)), "zorder": 3},
}
_MARKERS = {"hopf": ("Hopf", "o"), "fold": ("fold", "s"), "transcritical": ("transcritical", "D")}


def diagram_figure(
    diagram: Diagram, marked: Mapping[str, float] | None = None, states: Sequence[str] | None = None
) -> Figure:
    """One panel for each of `states`, by default the first few. `marked` values get a vertical line."""
    sweep, states = diagram.parameter, list(states or diagram.states[:MOST_PANELS])
    communities = dict.fromkeys(
        [each.species for each in diagram.cycles] + [each.species for each in diagram.branches]
    )
    palette = cycle((*MODEL_COLOURS, *SPECIES_COLOURS))
    colours = {each: next(palette) if each else GREY for each in sorted(communities, key=len, reverse=True)}
    figure, all_axes = panels(len(states), columns=1, height=3.2 if len(states) == 1 else 1.75)
    entries: dict[str, Artist] = {}
    for axes, state in zip(all_axes, states, strict=True):
        entries |= _branches(axes, diagram.branches, state, colours)
        entries |= _cycles(axes, diagram, state, colours)
        entries |= _points(axes, diagram.points, state)
        for label, value in (marked or {}).items():
            if sweep.low < value < sweep.high:
                entries[label] = axes.axvline(value, color=INK, linewidth=0.6, zorder=1)
        top = _top(diagram, state)
        axes.set(xscale="log" if sweep.log else "linear", xlim=(sweep.low, sweep.high))
        axes.set(ylim=(-0.04 * top, 1.06 * top), ylabel=shortened(state))
        axes.tick_params(labelbottom=axes is all_axes[-1])
    all_axes[-1].set_xlabel(shortened(sweep.name))
    all_axes[0].set_title(shortened(diagram.model, 60))
    named = {
        shortened(" + ".join(species) or "no species", 22): Patch(color=colour)
        for species, colour in list(colours.items())[:MOST_COMMUNITIES_NAMED]
    }
    figure.legend([*named.values(), *entries.values()], [*named, *entries], loc="outside right center")
    return figure


def _branches(
    axes: Axes, branches: Sequence[Branch], state: str, colours: Mapping[Species, str]
) -> dict[str, Artist]:
    entries: dict[str, Artist] = {}
    for branch in branches:
        words, colour, first = branch.stability, colours[branch.species], 0
        pairs = pairwise(words)
        kinds = ["stable" if "stable" in p else "unstable" if "unstable" in p else "undecided" for p in pairs]
        for kind, run in groupby(kinds):
            piece = slice(first, (first := first + len(list(run))) + 1)
            axes.plot(branch.values[piece], branch.states[state][piece], color=colour, **_LINES[kind])
            entries[kind] = Line2D([], [], color=INK, **_LINES[kind])
    return dict(sorted(entries.items()))


def _cycles(axes: Axes, diagram: Diagram, state: str, colours: Mapping[Species, str]) -> dict[str, Artist]:
    smeared = any(len(heights) > 8 for each in diagram.cycles for heights in each.peaks.values())
    for species, colour in colours.items():
        cycles = [each for each in diagram.cycles if each.species == species and state in species]
        for run in _unbroken(cycles, diagram):
            low, high = np.transpose([each.range[state] for each in run])
            axes.fill_between([each.value for each in run], low, high, color=colour, alpha=0.13, linewidth=0)
        peaks = np.reshape([(each.value, y) for each in cycles for y in each.peaks[state]], (-1, 2))
        axes.plot(
            *peaks.T, "o", color=colour, markersize=1.0 if smeared else 1.7, markeredgewidth=0, zorder=2
        )
    if not diagram.cycles:
        return {}
    dots = Line2D([], [], color=INK, marker="o", markersize=1.5, linestyle="")
    return {"range of cycles": Patch(color=INK, alpha=0.13, linewidth=0), "their peaks": dots}


def _unbroken(cycles: list[Fluctuation], diagram: Diagram) -> Iterator[list[Fluctuation]]:
    """Runs of neighbouring values, so that no band spans a gap without cycles."""
    sweep = diagram.parameter
    scale = np.log if sweep.log else np.asarray
    spacing = (scale(sweep.high) - scale(sweep.low)) / diagram.resolution
    gaps = np.flatnonzero(np.diff(scale([each.value for each in cycles])) > 1.5 * spacing) + 1
    return (cycles[a:b] for a, b in zip([0, *gaps], [*gaps, len(cycles)], strict=True) if b > a)


def _points(axes: Axes, points: Sequence[SpecialPoint], state: str) -> dict[str, Artist]:
    entries: dict[str, Artist] = {}
    for point in points:
        label, marker = _MARKERS.get(point.type, (point.type, "^"))
        look: dict[str, Any] = {"marker": marker, "markerfacecolor": "white", "linestyle": "", "zorder": 5}
        if np.isfinite(point.state[state]):
            size, edge = (5.5, INK) if point.changes_stability else (3.5, GREY)
            axes.plot(point.value, point.state[state], markersize=size, markeredgecolor=edge, **look)
            entries[label] = Line2D([], [], markersize=5.5, markeredgecolor=INK, **look)
    return entries


def _top(diagram: Diagram, state: str) -> float:
    """The highest density worth showing: a branch on its way to infinity is left to run off the panel."""
    sweep = diagram.parameter
    heights = [each.range[state][1] for each in diagram.cycles]
    for branch in diagram.branches:
        density, weight = branch.states[state], np.abs(np.gradient(branch.values))
        order = np.argsort(density)
        above = np.cumsum((weight / (branch.values if sweep.log else 1))[order][::-1])[::-1]
        usual = density[order][above >= 0.1 * above[0]][-1]
        heights.append(density.max() if density.max() < 5 * usual else 1.5 * usual)
    return float(max(heights, default=0)) or 1.0

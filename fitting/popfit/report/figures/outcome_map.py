"""The map of outcomes over two parameters."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from popfit.dynamics.map.chart import OutcomeMap
from popfit.dynamics.outcomes.result import UNDETERMINED, Outcome, outcome_label
from popfit.long_run.result import MapDraws, MapPoint
from popfit.report.figures.style import GREY, INK, panels, shortened

# Paul Tol's light colours, on which black lines and points stay readable, and then stronger ones.
_LIGHT = ("#77AADD", "#EEDD88", "#44BB99", "#EE8866", "#99DDFF", "#FFAABB", "#BBCC33", "#AA4499", "#AAAA00")
_COLOURS = (*_LIGHT, "#882255", "#117733", "#332288")
_UNDETERMINED, _RARE = "#DDDDDD", "#FFFFFF"
_BOUNDARIES = {"hopf": ("Hopf", "-"), "fold": ("fold", (0, (4, 2)))}
_LEGEND_WIDTH = 30  # characters


def map_figure(chart: OutcomeMap, point: MapPoint | None = None, draws: MapDraws | None = None) -> Figure:
    figure, (axes,) = panels(1, height=4.2)
    x, y, grid = chart.x, chart.y, chart.grid
    colours, entries = _outcome_colours(chart.outcomes)
    edges = [
        (np.geomspace if side.log else np.linspace)(side.low, side.high, len(grid) + 1) for side in (x, y)
    ]
    axes.pcolormesh(*edges, grid, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(colours) - 0.5)
    for curve in chart.boundaries:
        label, dashes = _BOUNDARIES[curve.type]
        look: dict[str, Any] = {"color": INK, "linewidth": 1.4, "linestyle": dashes}
        if not curve.changes_stability:
            label, look = f"{label}, of an unstable point", look | {"color": GREY, "linewidth": 0.6}
        axes.plot(curve.x, curve.y, **look)
        entries[label] = Line2D([], [], **look)
    entries |= _fit(axes, chart, point, draws)
    axes.set(xscale="log" if x.log else "linear", xlim=(x.low, x.high))
    axes.set(yscale="log" if y.log else "linear", ylim=(y.low, y.high))
    axes.set(xlabel=shortened(x.name), ylabel=shortened(y.name), title=shortened(chart.model, 50))
    labels = [textwrap.fill(shortened(label, 4 * _LEGEND_WIDTH), _LEGEND_WIDTH) for label in entries]
    figure.legend(list(entries.values()), labels, loc="outside right center", fontsize=7.5, labelspacing=0.45)
    return figure


def _outcome_colours(outcomes: Sequence[Outcome]) -> tuple[list[str], dict[str, Artist]]:
    unused, colours = iter(_COLOURS), []
    entries: dict[str, Artist] = {}
    for outcome in outcomes:
        if UNDETERMINED in outcome:
            colour, label = _UNDETERMINED, "undetermined"
        else:
            colour = next(unused, _RARE)
            label = "rarer outcomes" if colour == _RARE else outcome_label(outcome)
        colours.append(colour)
        entries[label] = Patch(facecolor=colour, edgecolor=GREY, linewidth=0.4)
    return colours, entries


def _fit(axes: Axes, chart: OutcomeMap, point: MapPoint | None, draws: MapDraws | None) -> dict[str, Artist]:
    entries: dict[str, Artist] = {}
    if draws:
        label = "posterior draws" if draws.converged else "posterior draws (not converged)"
        [entries[label]] = axes.plot(draws.x, draws.y, "o", color=INK, alpha=0.35, ms=1.8, mew=0)
    if point:
        inside = chart.x.low <= point.x <= chart.x.high and chart.y.low <= point.y <= chart.y.high
        label = ("best fit" if point.fitted else "present values") + ("" if inside else " (off the map)")
        [entries[label]] = axes.plot(point.x, point.y, "*", color="white", mec=INK, mew=0.8, ms=11)
    return entries

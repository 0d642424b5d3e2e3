"""Each replicate's own values, over the distribution that they come from."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from popfit.long_run.replicates.result import RandomParameter, ReplicateEstimate
from popfit.records import evenly_spaced
from popfit.report.figures.style import FAINT, GREY, INK, legend, panels, shortened

MOST_NAMED = 24  # replicates with a labelled row each
MOST_DRAWN = 80  # in one panel
_MIDDLE = 1.645  # standard deviations that hold 90%


def values_figure(
    cages: Sequence[ReplicateEstimate], populations: Mapping[str, Sequence[RandomParameter]]
) -> Figure:
    """A panel for each parameter. Many replicates go unlabelled, and are ranked in each panel."""
    named, columns = (
        len(cages) <= MOST_NAMED,
        3 if len(populations) in (5, 6, 9) else min(len(populations), 4),
    )
    figure, all_axes = panels(len(populations), columns, height=0.75 + 0.15 * len(cages) if named else 2.4)
    for index, (axes, (name, own)) in enumerate(zip(all_axes, populations.items(), strict=True)):
        rows = cages if named else _ranked(cages, name, own)
        _draw(axes, rows, name, own, 3.5 if named else 2.0)
        labelled = rows if named and index % columns == 0 else []
        axes.set_yticks(range(len(labelled)), [_label(cage) for cage in labelled], fontsize=7.5)
        axes.set(ylim=(len(rows) - 0.5, -0.5), title=shortened(name, 76 // columns))
        axes.xaxis.set_major_locator(MaxNLocator(3 if columns > 2 else 6, steps=[1, 2, 5, 10]))
        axes.ticklabel_format(axis="x", scilimits=(-3, 5))
        axes.tick_params(axis="x", labelsize=7.5)
    entries = {
        "a replicate's own value": Line2D([], [], color=INK, marker="o", linewidth=0.9),
        "median": Line2D([], [], color=GREY, linewidth=1.0),
        "middle 90% of replicates": Patch(color=FAINT),
    }
    legend(figure, entries)
    return figure


def _label(cage: ReplicateEstimate) -> str:
    return ", ".join(filter(None, [shortened(cage.treatment, 12), shortened(cage.replicate, 12)]))


def _ranked(
    cages: Sequence[ReplicateEstimate], name: str, populations: Sequence[RandomParameter]
) -> list[ReplicateEstimate]:
    ranked = [
        cage
        for each in populations
        for cage in sorted(
            (cage for cage in cages if name in cage.parameters and cage.treatment in each.treatments),
            key=lambda cage: -cage.parameters[name].median,
        )
    ]
    return [ranked[row] for row in np.unique(evenly_spaced(len(ranked), MOST_DRAWN))]


def _draw(
    axes: Axes,
    rows: Sequence[ReplicateEstimate],
    name: str,
    populations: Sequence[RandomParameter],
    size: float,
) -> None:
    for each in populations:
        inside = np.array([name in cage.parameters and cage.treatment in each.treatments for cage in rows])
        middle, shifts = each.typical.median, _MIDDLE * each.spread.median * np.array([-1, 1])
        ends = middle * np.exp(shifts) if each.lognormal else middle + shifts
        for top, bottom in np.flatnonzero(np.diff(np.r_[0, inside, 0])).reshape(-1, 2) - 0.5:
            axes.fill_betweenx([top, bottom], *ends, color=FAINT, linewidth=0)
            axes.vlines(middle, top, bottom, color=GREY, linewidth=1.0)
    places = [place for place, cage in enumerate(rows) if name in cage.parameters]
    values = [rows[place].parameters[name] for place in places]
    intervals = np.reshape([own.interval or (np.nan, np.nan) for own in values], (-1, 2))
    axes.hlines(places, *intervals.T, color=INK, linewidth=size / 4)
    axes.plot([own.median for own in values], places, "o", color=INK, ms=size, mew=0)

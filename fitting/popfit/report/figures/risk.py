"""Survival curves: the share of replicates that still have each species, predicted and observed."""

from collections.abc import Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from popfit.long_run.risk.result import CultureRisk
from popfit.report.figures.style import INK, legend, panels, shortened

MOST_PANELS = 9
MOST_POINTS = 40


def survival_curves(group: CultureRisk, names: Mapping[str, str], time_label: str, colour: str) -> Figure:
    """A panel for each species, those most at risk if there are many, and one for all together."""
    risk = group.risk
    every = list(dict.fromkeys([*risk.species, *group.observed]))
    kept = sorted(every, key=lambda name: -risk.lost[name][-1] if name in risk.lost else 0)[: MOST_PANELS - 1]
    shown, together = [name for name in every if name in kept], len(risk.species) > 1 and not risk.safe
    columns = 2 if (count := len(shown) + together) == 4 else min(count, 3)
    figure, axes = panels(count, columns, height=2.4)
    entries: dict[str, Artist] = {}
    for ax, name in zip(axes, shown, strict=False):
        ax.set_title(shortened(names[name]))
        if name in group.observed:
            entries |= _sightings(ax, group, name, colour)
        if name in risk.species and name not in risk.safe:
            entries["Model: not lost"] = ax.plot(risk.times, 1 - risk.lost[name], "--", color=colour, lw=1.2)[
                0
            ]
    if together:
        axes[-1].set_title("All species")
        entries["Model: not lost"] = axes[-1].plot(risk.times, risk.all_persist, "--", color=colour, lw=1.2)[
            0
        ]
    for ax in axes:
        ax.set_ylim(-0.04, 1.04)
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    for ax in axes[-columns:]:
        ax.set_xlabel(time_label)
    figure.supylabel("Share of replicates")
    legend(figure, entries)
    return figure


def _sightings(ax: Axes, group: CultureRisk, name: str, colour: str) -> dict[str, Artist]:
    times, seen, observed = group.risk.times, group.never_seen[name], group.observed[name]
    at = np.unique(np.linspace(0, np.isfinite(observed).sum() - 1, MOST_POINTS).round().astype(int))
    ax.vlines(times[at], 1 - seen.high[at], 1 - seen.low[at], color=INK, lw=0.7, zorder=3)
    entries: dict[str, Artist] = {
        "Observed: seen then or later": ax.plot(times[at], 1 - observed[at], "o", color=INK, ms=3, zorder=4)[
            0
        ]
    }
    if seen.predicted is not None and seen.predicted_low is not None and seen.predicted_high is not None:
        ax.fill_between(
            times, 1 - seen.predicted_high, 1 - seen.predicted_low, color=colour, alpha=0.18, lw=0
        )
        entries["Model: seen then or later"] = ax.plot(times, 1 - seen.predicted, color=colour)[0]
    return entries

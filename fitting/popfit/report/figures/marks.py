"""Observations on a panel, so that one replicate and six hundred are both readable."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, MaxNLocator

from popfit.data.series.averages import Scatter
from popfit.report.figures.style import FAINT, GREY, INK

MANY_REPLICATES = 12  # at one time; beyond this, a few extreme dots would squash the means and curves


def shows_range(series: Scatter) -> bool:
    """Whether `draw_observations` shows the replicates' range in place of each one."""
    return bool(np.median(series.averages.count) > MANY_REPLICATES)


def shown_values(series: Scatter) -> np.ndarray:
    """The values that `draw_observations` puts on the y axis."""
    averages = series.averages
    return np.r_[averages.low, averages.high, averages.mean] if shows_range(series) else series.value


def draw_observations(axes: Axes, series: Scatter) -> dict[str, Artist]:
    """Returns the legend's entries."""
    averages = series.averages
    many_times = len(averages.time) > 100 * axes.get_position().width
    dark: dict[str, Any] = {"color": INK, "ms": 2.6 if many_times else 3.8, "mew": 0, "zorder": 3}
    if averages.count.max() == 1:
        return {"observed": axes.plot(series.time, series.value, "o", **dark)[0]}
    entries = {"mean": axes.plot(averages.time, averages.mean, "o", **dark)[0]}
    if not shows_range(series):
        return {"replicates": draw_dots(axes, series), **entries}
    spread = averages.time, averages.low, averages.high
    if many_times:
        axes.fill_between(*spread, color=FAINT, linewidth=0)
    else:
        axes.vlines(*spread, color=FAINT, linewidth=3.5, zorder=1)
    return {"middle 80%": Line2D([], [], color=FAINT, linewidth=3.5), **entries}


def draw_dots(axes: Axes, series: Scatter) -> Artist:
    """Every observation in grey, the fainter the more there are. Returns a mark for the legend."""
    dot: dict[str, Any] = {"marker": "o", "linestyle": "", "color": GREY, "ms": 2.8, "mew": 0}
    opacity = float(np.clip(9 / np.sqrt(len(series.time)), 0.16, 0.6))
    axes.plot(series.time, series.value, alpha=opacity, zorder=1, **dot)
    return Line2D([], [], alpha=0.6, **dot)


def log_axis(axes: Axes, floor: float, values: np.ndarray, curves: np.ndarray) -> None:
    """A logarithmic y axis that keeps zeros in sight. `floor` is the smallest positive observation."""
    top = 1.4 * min(max(values.max(), np.nanmax(curves), floor), 10 * max(values.max(), floor))
    if values.min() > 0:
        axes.set_yscale("log")
        axes.set_ylim(max(min(values.min(), np.nanmin(curves)), values.min() / 10) / 1.4, top)
    else:
        floor = 10 ** np.floor(np.log10(floor))
        axes.set_yscale("symlog", linthresh=floor, linscale=0.4)
        axes.set_ylim(-0.3 * floor, top)
    low, high = axes.get_ylim()
    powers = np.arange(np.floor(np.log10(low if low > 0 else floor)), np.log10(high))
    steps = [1, 2, 5] if len(powers) <= 2 else [1, 3] if len(powers) == 3 else [1]
    ticks = np.outer(10 ** powers[:: 1 + len(powers) // 8], steps).ravel()
    axes.yaxis.set_major_locator(FixedLocator([0.0] * int(low <= 0) + ticks.tolist()))
    axes.yaxis.set_minor_locator(FixedLocator([]))


def few_ticks(axes: Axes) -> None:
    """Round ticks, and few of them: they take most of a panel's drawing time."""
    wide = axes.get_position().width > 0.3
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "linear":
            axis.set_major_locator(MaxNLocator(6 if wide and axis is axes.xaxis else 5, steps=[1, 2, 5, 10]))

"""Replicates' own paths over their counts, and a fan of new ones over the data."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, MaxNLocator

from popfit.data.series.averages import Scatter
from popfit.estimate.paths.fan import Fan
from popfit.estimate.paths.smoothed import CagePath
from popfit.records import Array
from popfit.report.figures.marks import draw_dots, draw_observations, few_ticks, log_axis
from popfit.report.figures.style import GREY, INK, Colours, legend, panels, shortened

_MOST_APART = 9  # panels, when each species has its own
_MOST_TOGETHER = 4  # species in a panel


def cage_figures(
    cages: Sequence[CagePath], labels: Mapping[str, str], time_label: str, colours: Colours
) -> list[tuple[list[str], Figure]]:
    """Small multiples, each figure with its quantities. A few replicates get a panel for each species."""
    names = [name for name in labels if any(name in cage.series for cage in cages)]
    if sum(len(cage.series) for cage in cages) <= _MOST_APART:
        return [(names, _apart(cages, labels, time_label, colours))]
    # What goes below zero cannot share a logarithmic axis.
    signed = [name for name in names if not _logarithmic(cages, [name])]
    positive = [name for name in names if name not in signed]
    groups = [positive[first : first + _MOST_TOGETHER] for first in range(0, len(positive), _MOST_TOGETHER)]
    groups += [[name] for name in signed]
    return [
        (own, _together(cages, {name: labels[name] for name in own}, time_label, colours))
        for own in groups[:3]
    ]


def _apart(cages: Sequence[CagePath], labels: Mapping[str, str], time_label: str, colours: Colours) -> Figure:
    shown = [(cage, name) for cage in cages for name in cage.series]
    species = max(len(cage.series) for cage in cages)
    columns = 1 if len(cages) == 1 and len(shown) <= 4 else 2 if species == 2 or len(shown) in (2, 4) else 3
    figure, all_axes = panels(len(shown), columns, height=2.8 if len(shown) == 1 else 1.8)
    for axes, (cage, name) in zip(all_axes, shown, strict=True):
        _scale(axes, cages, [name])
        _draw_cage(axes, cage, [name], colours, 3.2)
        axes.set(title=shortened(_title(cage), 76 // columns), ylabel=shortened(labels[name]))
        few_ticks(axes)
    _label_time(all_axes, columns, time_label)
    legend(figure, _key(cages))
    return figure


def _together(
    cages: Sequence[CagePath], labels: Mapping[str, str], time_label: str, colours: Colours
) -> Figure:
    names = list(labels)
    cages = [cage for cage in cages if any(name in cage.series for name in names)]
    columns = 3 if len(cages) <= 9 else 4 if len(cages) <= 24 else 5
    figure, all_axes = panels(len(cages), min(columns, len(cages)), height={3: 1.7, 4: 1.45, 5: 1.1}[columns])
    start, end = min(cage.clock[0] for cage in cages), max(cage.clock[-1] for cage in cages)
    for index, (axes, cage) in enumerate(zip(all_axes, cages, strict=True)):
        _scale(axes, cages, names)
        _draw_cage(axes, cage, names, colours, 2.4 if columns < 5 else 2.0)
        axes.set_xlim(start - 0.03 * (end - start), end + 0.05 * (end - start))
        axes.set_title(_title(cage, 84 // columns), fontsize=7.5, pad=2)
        axes.tick_params(labelsize=7)
        # All share their axes, and ticks take most of a panel's drawing time.
        axes.xaxis.set_major_locator(
            MaxNLocator(4, steps=[1, 2, 5, 10]) if index >= len(cages) - columns else FixedLocator([])
        )
        if index % columns:
            axes.yaxis.set_major_locator(FixedLocator([]))
    _label_time(all_axes, columns, time_label)
    species: dict[str, Artist] = {
        shortened(label): Line2D([], [], color=colours.species(name)) for name, label in labels.items()
    }
    legend(figure, species | _key(cages))
    return figure


def _label_time(all_axes: Sequence[Axes], columns: int, label: str) -> None:
    for axes in all_axes[-columns:]:
        axes.set_xlabel(shortened(label), fontsize=9 if columns <= 3 else 7.5)


def _title(cage: CagePath, most: int = 76) -> str:
    replicate = shortened(cage.replicate, most // 2 if cage.treatment else most)
    return ", ".join(filter(None, [shortened(cage.treatment, most - len(replicate) - 2), replicate]))


def _key(cages: Sequence[CagePath]) -> dict[str, Artist]:
    every = [series for cage in cages for series in cage.series.values()]
    marks = {"count": ("o", GREY, True), "zero": ("o", "white", any((own.value == 0).any() for own in every))}
    marks["probably lost"] = ("x", GREY, any((own.lost > 0.5).any() for own in every))
    return {
        label: Line2D([], [], linestyle="", marker=marker, color=GREY, mfc=face)
        for label, (marker, face, used) in marks.items()
        if used
    }


def _extent(cages: Sequence[CagePath], names: Sequence[str]) -> tuple[Array, Array]:
    """All counts, and all medians."""
    every = [cage.series[name] for cage in cages for name in names if name in cage.series]
    values, medians = (
        np.concatenate([own.value for own in every]),
        np.concatenate([own.band[1] for own in every]),
    )
    return values, np.nan_to_num(medians, nan=values.max())


def _logarithmic(cages: Sequence[CagePath], names: Sequence[str]) -> bool:
    values, medians = _extent(cages, names)
    return bool(values.min() >= 0 < values.max() and not (medians < 0).any())


def _scale(axes: Axes, cages: Sequence[CagePath], names: Sequence[str]) -> None:
    """The same in every panel of these quantities."""
    values, medians = _extent(cages, names)
    if _logarithmic(cages, names):
        values = np.r_[values, medians[medians == 0][:1]]  # loss needs a zero on the axis
        log_axis(axes, values[values > 0].min(), values, medians)
    elif span := np.ptp(values):
        axes.set_ylim(values.min() - 0.1 * span, values.max() + 0.1 * span)


def _draw_cage(axes: Axes, cage: CagePath, names: Sequence[str], colours: Colours, size: float) -> None:
    # Each species has its own row under the axis's zero, so that one's zeros do not hide another's.
    low, high = axes.get_ylim()
    row = 1.5 * low * (len(names) > 1 and axes.get_yscale() == "symlog")
    for place, name in enumerate(names):
        if (own := cage.series.get(name)) is None:
            continue
        colour, zero, level = colours.species(name), own.value == 0, place * row
        axes.fill_between(cage.clock, own.band[0], own.band[2], color=colour, alpha=0.25, linewidth=0)
        gone = own.lost > 0.5
        first = gone & ~np.r_[False, gone[:-1]]
        axes.plot(
            cage.clock, np.where(gone & ~first, np.nan, own.band[1]), color=colour, linewidth=size / 2.6
        )
        axes.plot(own.time[~zero], own.value[~zero], "o", color=colour, ms=size, mew=0)
        axes.plot(
            own.time[zero], np.full(zero.sum(), level), "o", color=colour, mfc="white", ms=size, mew=0.5
        )
        axes.plot(cage.clock[first], np.full(first.sum(), level), "x", color=colour, ms=2 * size, mew=1.1)
    axes.set_ylim(low + row * (len(names) - 0.6), high)


def fan_figure(
    shown: Sequence[tuple[Fan, Scatter]], labels: Mapping[str, str], time_label: str, colours: Colours
) -> Figure:
    in_pairs = len(shown) in (4, 2 * len({fan.treatment for fan, _ in shown}))
    columns = 1 if len(shown) <= 3 else 2 if in_pairs else 3
    figure, all_axes = panels(len(shown), columns, height=3.0 if len(shown) == 1 else 1.9)
    entries: dict[str, Artist] = {}
    for axes, (fan, observed) in zip(all_axes, shown, strict=True):
        colour = colours.species(fan.quantity)
        for low, high in ((0, 4), (1, 3)):
            axes.fill_between(
                fan.times, fan.counts[low], fan.counts[high], color=colour, alpha=0.2, linewidth=0
            )
        axes.plot(fan.times, fan.counts[2], color=colour)
        axes.plot(fan.clock, fan.examples.T, color=colour, linewidth=0.5, alpha=0.7)
        if observed.averages.count.max() > 1:
            entries["counts"] = draw_dots(axes, observed)
            [entries["their median"]] = axes.plot(
                fan.times, fan.observed, "o", color=INK, ms=3.4, mew=0, zorder=4
            )
        else:
            entries["counts"] = draw_observations(axes, observed)["observed"]
        values = np.r_[observed.value, fan.counts[1:4].ravel()]
        if values.min() >= 0 < observed.value.max():
            log_axis(axes, observed.value[observed.value > 0].min(), values, fan.counts)
        axes.set(title=shortened(fan.treatment, 76 // columns), ylabel=shortened(labels[fan.quantity]))
        few_ticks(axes)
    _label_time(all_axes, columns, time_label)
    entries["median of new counts"] = Line2D([], [], color=INK)
    entries["single new replicates"] = Line2D([], [], color=INK, linewidth=0.5)
    legend(figure, entries)
    return figure

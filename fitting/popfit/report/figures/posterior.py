"""Figures of one posterior, from what the posterior and predictive stages saved."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FixedFormatter, FixedLocator, MaxNLocator

from popfit.data.series.averages import Scatter
from popfit.estimate.posterior.bands import PosteriorBand
from popfit.records import Array
from popfit.report.figures.marks import draw_observations, few_ticks, log_axis, shown_values
from popfit.report.figures.style import FAINT, GREY, INK, WIDTH, legend, panels, shortened
from popfit.results.records.posterior import PosteriorRecord
from popfit.wording import number, power_of_ten

RANK_BINS = 16
PAIR_DOTS = 1200
_CHARACTER = 0.06  # of a small panel's width
_WIDE = 5.0  # a positive parameter that spans more than this factor is drawn on a log axis


def band_figure(
    series: Sequence[tuple[PosteriorBand, Scatter, float | None]],
    labels: Mapping[str, str],
    time_label: str,
    colour: str,
    random: bool = False,
) -> Figure:
    """Each of `series` is the bands, the observations, and the `log_floor` of their quantity."""
    columns = 1 if len(series) == 1 else 2 if len(series) in (2, 4) else 3
    figure, all_axes = panels(len(series), columns, height={1: 3.0, 2: 2.3, 3: 1.9}[columns])
    entries: dict[str, Artist] = {}
    for index, (axes, (own, observed, log_floor)) in enumerate(zip(all_axes, series, strict=True)):
        low, middle, high = own.credible
        outer = axes.fill_between(own.times, *own.predictive[::2], color=colour, alpha=0.18, linewidth=0)
        inner = axes.fill_between(own.clock, low, high, color=colour, alpha=0.5, linewidth=0)
        axes.plot(own.clock, middle, color=colour, linewidth=0.9)
        entries |= draw_observations(axes, observed)
        entries |= {
            "90% of new replicates" if random else "90% credible band": inner,
            "90% predictive band": outer,
        }
        if log_floor is not None:
            log_axis(axes, log_floor, shown_values(observed), np.r_[own.predictive.ravel(), middle])
        few_ticks(axes)
        axes.set_title(shortened(own.treatment, 76 // columns))
        axes.set_ylabel(shortened(labels[own.quantity]))
        if index >= len(series) - columns:
            axes.set_xlabel(shortened(time_label))
    legend(figure, entries)
    return figure


def marginal_figure(
    saved: PosteriorRecord, shown: Sequence[int], flags: Mapping[str, str], colour: str
) -> Figure:
    """Prior against posterior. A parameter in `flags` is drawn over its prior's whole range, and labelled."""
    columns = min(len(shown), 5 if len(shown) in (5, 9, 10, 13, 14, 15) else 4)
    figure, all_axes = panels(len(shown), columns, height=1.3)
    for axes, column in zip(all_axes, shown, strict=True):
        name, draws = saved.names[column], saved.chains[..., column].ravel()
        prior = saved.prior_quantiles[column]
        ends = np.quantile(draws, [0.001, 0.999])
        if name in flags:
            ends = np.array([min(ends[0], prior[1]), max(ends[1], prior[-2])])
        log = bool(saved.logged[column] and ends[1] > _WIDE * ends[0] and ends[0] > 0)
        draws, prior, ends = (np.log10(values) if log else values for values in (draws, prior, ends))
        edges = np.linspace(*_padded(*ends), 41)
        heights = np.histogram(draws, edges)[0] / len(draws) / np.diff(edges)
        posterior = axes.stairs(heights, edges, fill=True, color=colour, alpha=0.75)
        # Evenly spaced quantiles lie closest together where the density is highest.
        density = 1 / len(prior) / np.maximum(np.diff(prior), 1e-300)
        [dashes] = axes.plot((prior[1:] + prior[:-1]) / 2, density, color=INK, linewidth=1, linestyle="--")
        axes.set(xlim=edges[[0, -1]], ylim=(0, 1.35 * heights.max()), yticks=[])
        axes.set_title(("\n" if column >= columns else "") + shortened(name, 16), linespacing=0.5)
        axes.spines.left.set_visible(False)
        flag = flags.get(name, "")
        axes.text(0.5, 0.97, flag, transform=axes.transAxes, ha="center", va="top", size=8, color="#9a3412")
        _ticks(axes.xaxis, edges[0], edges[-1], log)
    legend(figure, {"posterior": posterior, "prior": dashes})
    return figure


def on_drawing_scale(saved: PosteriorRecord) -> tuple[Array, Array]:
    """The draws (S, k), as common logarithms for the (k,) parameters that span a wide range."""
    draws = saved.draws.copy()
    low, high = np.quantile(draws, [0.001, 0.999], axis=0)
    log = saved.logged & (high > _WIDE * low)
    draws[:, log] = np.log10(draws[:, log])
    return draws, log


def pair_figure(saved: PosteriorRecord, shown: Sequence[int], colour: str) -> Figure:
    draws, log = on_drawing_scale(saved)
    dots = draws[np.random.default_rng(0).permutation(len(draws))[:PAIR_DOTS]]
    limits = [_padded(*np.quantile(column, [0.001, 0.999])) for column in draws.T]
    size = len(shown) - 1
    width = min(WIDTH, 1.6 * size + 1.6)
    figure = Figure(figsize=(width, 0.85 * width), layout="constrained")
    grid = figure.add_gridspec(size, size)
    for row, up in enumerate(shown[1:]):
        for place, across in enumerate(shown[: row + 1]):
            axes: Axes = figure.add_subplot(grid[row, place])
            axes.plot(
                dots[:, across], dots[:, up], "o", color=colour, alpha=0.3, ms=1.8, mew=0, rasterized=True
            )
            axes.set(xlim=limits[across], ylim=limits[up], xticks=[], yticks=[])
            for axis, column, outer in ((axes.xaxis, across, row == size - 1), (axes.yaxis, up, place == 0)):
                if outer:
                    _ticks(axis, *limits[column], log[column])
                    axis.set_label_text(shortened(saved.names[column], 16))
    return figure


def rank_figure(saved: PosteriorRecord, shown: Sequence[int], colour: str) -> Figure:
    """A row for each parameter and a column for each ensemble, all on one pair of axes for speed."""
    chains = saved.chains[..., shown]
    ensembles, length, count = chains.shape
    ranks = chains.reshape(-1, count).argsort(axis=0).argsort(axis=0).reshape(chains.shape)
    bins = ranks * RANK_BINS // (ensembles * length)
    steps = np.repeat(np.linspace(0, 0.9, RANK_BINS + 1), 2)[1:-1]
    seen, even = [], []
    for ensemble in range(ensembles):
        for row in range(count):
            relative = np.bincount(bins[ensemble, :, row], minlength=RANK_BINS) * RANK_BINS / length
            height = row - 0.45 * np.clip(np.repeat(relative, 2) - 1, -1, 1.2)
            seen.append(np.column_stack([ensemble + steps, height]))
            even.append([(ensemble, row), (ensemble + 0.9, row)])
    figure, (axes,) = panels(1, height=0.24 * count + 0.2)
    axes.add_collection(LineCollection(even, colors=FAINT, linewidths=1.6))
    axes.add_collection(LineCollection(seen, colors=colour, linewidths=1))
    axes.set(xlim=(-0.03, ensembles - 0.07), ylim=(count - 0.4, -0.6))
    axes.set_xticks(np.arange(ensembles) + 0.45, [f"ensemble {index + 1}" for index in range(ensembles)])
    axes.set_yticks(range(count), [shortened(saved.names[column], 20) for column in shown])
    axes.tick_params(length=0, color=GREY)
    axes.spines[:].set_visible(False)
    return figure


def _padded(low: float, high: float) -> tuple[float, float]:
    margin = 0.06 * (high - low) or 0.01 * abs(high) or 1.0
    return low - margin, high + margin


def _ticks(axis: Axis, low: float, high: float, log: bool) -> None:
    """Two or three short labels. On a `log` axis the positions are already common logarithms."""
    if log:
        steps = [1] if high - low > 2 else [1, 3] if high - low > 1.2 else [1, 2, 5]
        values = np.outer(10.0 ** np.arange(np.floor(low), high), steps).ravel()
        places = np.log10(values)
    else:
        places = values = np.array(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high))
    inside = np.flatnonzero((places >= low) & (places <= high))
    labels = [
        power_of_ten(round(places[index])) if log and high - low > 3 else number(float(values[index]), 6)
        for index in inside
    ]
    room = _CHARACTER * (max(map(len, labels), default=0) + 2) * (high - low)
    stride = math.ceil(max(room / np.diff(places[inside]).min(initial=np.inf), len(inside) / 3, 1))
    first = (len(inside) - 1) % stride // 2
    axis.set_major_locator(FixedLocator(places[inside][first::stride].tolist()))
    axis.set_major_formatter(FixedFormatter(labels[first::stride]))

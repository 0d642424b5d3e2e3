"""The data with every model's fitted curves, and the rises and falls that a model does not make."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from popfit.estimate.curves import FittedSeries
from popfit.report.figures.marks import draw_observations, few_ticks, log_axis, shown_values, shows_range
from popfit.report.figures.style import GREY, Colours, legend, panels, shortened
from popfit.report.page.blocks import Block, Caution, Folded, Plot
from popfit.report.page.section import Section
from popfit.report.text.effects import TYPICAL, has_effects
from popfit.report.text.misses import missed_moves, moves_sentences, moves_table
from popfit.report.text.names import column_labels, time_label
from popfit.report.text.process import SKELETON, has_process, is_random
from popfit.results.records.checks import CurvesRecord
from popfit.results.saved import Results
from popfit.wording import listed

PANELS_PER_FIGURE = 12
MOST_PANELS = 48
MOST_MODELS = 6


@dataclass(frozen=True)
class _Panel:
    treatment: str
    label: str
    time_label: str
    log_floor: float | None
    series: dict[str, FittedSeries] = field(default_factory=dict)  # by model, best first


def build(results: Results) -> Section | None:
    records = results.each(CurvesRecord)
    if not records:
        return None
    colours = Colours.of(results)
    shown = _panels(results, dict(list(records.items())[:MOST_MODELS]))
    blocks: list[Block] = [*_whose_curves(results, list(records)[:MOST_MODELS])]
    blocks += [
        _plot("fitted-curves", shown[first : first + PANELS_PER_FIGURE], colours)
        for first in range(0, min(len(shown), MOST_PANELS), PANELS_PER_FIGURE)
    ]
    if len(shown) > MOST_PANELS or len(records) > MOST_MODELS:
        blocks.append(
            f"At most {MOST_PANELS} series and the best {MOST_MODELS} models are drawn, of {len(shown)} and "
            f"{len(records)}. The files curves-MODEL.csv hold every curve."
        )
    missed = missed_moves(results)
    sentences = moves_sentences(results, missed)
    if missed:
        blocks += [Caution(" ".join(sentence.text for sentence in sentences)), moves_table(results, missed)]
    blocks += _unmeasured(results, *next(iter(records.items())), colours)
    return Section("Data and fitted curves", blocks, sentences)


def _whose_curves(results: Results, models: list[str]) -> Iterator[str]:
    if random := [name for name in models if is_random(results, name)]:
        yield (
            f"The curves of {listed(random)} show {SKELETON}. No replicate is expected to follow it, and neither is "
            "their mean. Judge the fit by the next section."
        )
    if differing := [name for name in models if has_effects(results, name)]:
        yield (
            f"The curves of {listed(differing)} are those of {TYPICAL}. The mean of the replicates need not follow "
            "it. The next section has each replicate's own."
        )
    if cut := [name for name in models if has_process(results, name) and name not in random]:
        yield f"The curves of {listed(cut)} drop to zero when a species falls to its threshold of loss."


def _panels(results: Results, records: dict[str, CurvesRecord]) -> list[_Panel]:
    """Models share a panel when they were fitted to the same column, whatever they call it."""
    found: dict[tuple[str, str, float], _Panel] = {}
    for model, record in records.items():
        labels = column_labels(results, model)
        for series in record.in_order():
            treatment, quantity = series.treatment, series.quantity
            floor = record.quantities[quantity].log_floor
            panel = _Panel(treatment, labels[quantity], time_label(results, model), floor)
            # The last time differs between models that count time in different units.
            found.setdefault((treatment, panel.label, series.clock[-1]), panel).series[model] = series
    return list(found.values())


def _plot(name: str, shown: list[_Panel], colours: Colours) -> Plot:
    firsts = [next(iter(panel.series.values())) for panel in shown]
    long = len(shown) <= (4 if max(len(series.observed.averages.time) for series in firsts) > 80 else 3)
    in_pairs = len(shown) == 2 * len({panel.treatment for panel in shown}) and len(shown) <= 8
    columns = 1 if long else 2 if in_pairs or len(shown) == 4 else 3
    height = 2.1 if len(shown) == 2 or columns == 2 else 1.75
    figure, all_axes = panels(len(shown), columns, height=3.0 if len(shown) == 1 else height)
    entries: dict[str, Artist] = {}
    for index, (axes, panel) in enumerate(zip(all_axes, shown, strict=True)):
        entries |= _draw(axes, panel, colours)
        axes.set_title(shortened(panel.treatment, 76 // columns))
        axes.set_ylabel(shortened(panel.label))
        if index >= len(shown) - columns or panel.time_label != shown[-1].time_label:
            axes.set_xlabel(shortened(panel.time_label))
    legend(figure, entries)
    return Plot(name, figure, _caption(shown, firsts))


def _draw(axes: Axes, panel: _Panel, colours: Colours) -> dict[str, Artist]:
    first = next(iter(panel.series.values()))
    entries = draw_observations(axes, first.observed)
    for rank, (model, series) in enumerate(panel.series.items()):
        width = (1.6 if rank == 0 else 1.3) if len(series.curves) == 1 else 0.9
        lines = axes.plot(series.clock, series.curves.T, linewidth=width, zorder=4, **colours.line(model))
        entries[shortened(model, 40)] = lines[0]
    for time in first.events[:50]:
        if time <= first.clock[-1]:
            axes.axvline(time, color=GREY, linewidth=0.7, linestyle=":", zorder=0)
    curves = np.concatenate([series.curves.ravel() for series in panel.series.values()])
    values = shown_values(first.observed)
    if panel.log_floor is not None:
        log_axis(axes, panel.log_floor, values, curves)
    else:
        _linear_axis(axes, values, curves)
    few_ticks(axes)
    return entries


def _linear_axis(axes: Axes, values: np.ndarray, curves: np.ndarray) -> None:
    """The data set the range: a curve far outside it leaves the panel instead of flattening them."""
    span = np.abs(values).max() or np.nanmax(np.abs(curves))
    low = max(min(values.min(), np.nanmin(curves)), values.min() - span)
    high = min(max(values.max(), np.nanmax(curves)), values.max() + span)
    low = 0 if 0 < low < high / 2 else low
    margin = 0.04 * ((high - low) or span)
    axes.set_ylim(low - margin, high + margin)


def _caption(shown: list[_Panel], firsts: list[FittedSeries]) -> str:
    every = [series for panel in shown for series in panel.series.values()]
    observed = [series.observed for series in firsts]
    logarithmic = list(dict.fromkeys(panel.label for panel in shown if panel.log_floor is not None))
    remarks = {
        "Observations and fitted curves.": True,
        "Grey dots are single observations, and black dots their mean at each time.": any(
            own.averages.count.max() > 1 and not shows_range(own) for own in observed
        ),
        "Black dots are means, and the grey range holds the middle 80% of the observations at each time.": any(
            map(shows_range, observed)
        ),
        "Long series show a random sample of their observations; the means use all.": any(
            len(own.time) < own.count and not shows_range(own) for own in observed
        ),
        "Each replicate has a curve from its own start.": any(len(series.curves) > 1 for series in every),
        "Curves are averaged over the replicates' own starts.": any(series.averaged for series in every),
        "Dotted vertical lines mark events.": any(series.events for series in firsts),
        f"The axis is logarithmic for {listed(logarithmic, most=4)}.": bool(logarithmic),
    }
    return " ".join(remark for remark, applies in remarks.items() if applies)


def _unmeasured(results: Results, model: str, record: CurvesRecord, colours: Colours) -> list[Block]:
    shown = record.unmeasured[:PANELS_PER_FIGURE]
    if not shown:
        return []
    figure, all_axes = panels(len(shown), height=2.0)
    for axes, series in zip(all_axes, shown, strict=True):
        axes.plot(series.clock, series.curves.T, color=colours.species(series.quantity))
        axes.set_title(shortened(series.treatment))
        axes.set(xlabel=shortened(time_label(results, model)), ylabel=shortened(series.quantity))
        few_ticks(axes)
    states = listed(dict.fromkeys(series.quantity for series in shown))
    caption = f"{states} under {model}. No column records these states, so they rest on the model alone."
    return [Folded(f"States that were not measured: {states}", [Plot("unmeasured-states", figure, caption)])]

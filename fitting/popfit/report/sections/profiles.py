"""Profile likelihoods: how fast the fit worsens as each value is moved."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator

from popfit.report.figures.style import GREY, Colours, panels, shortened
from popfit.report.page.blocks import Block, Bullets, Caution, Folded, Plot
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.report.text.effects import has_effects
from popfit.results.records.intervals import ProfileRecord, ProfileTrace
from popfit.results.saved import Results
from popfit.wording import decimals, listed, number

MOST_PANELS = 24
MOST_MODELS = 3
_OPEN = {
    "flat": "the profile stays flat",
    "bound": "the profile meets a bound",
    "other-bound": "the limit is set by the bounds of other parameters",
    "unsolved": "the profile could not be followed",
}


def build(results: Results) -> Section | None:
    blocks: list[Block] = []
    sentences = []
    records, skipped = results.each(ProfileRecord), results.skipped(ProfileRecord)
    for rank, name in enumerate(name for name in results.ranked if name in records or name in skipped):
        if name in skipped:
            blocks.append(Caution(f"{name}: {skipped[name]}"))
            continue
        record = records[name]
        own = _plot(name, record, Colours.of(results).model(name)) if rank < MOST_MODELS else []
        own += _open_ends(record.ends)
        if own and has_effects(results, name):
            own.append(
                "With random effects the unit is the replicate, so the fewer there are, the higher the line at which "
                "an interval ends. A spread whose profile meets its lower bound may be zero."
            )
        if record.gain:
            text = (
                f"Profiling found a better fit of {name} than the search did (log-likelihood higher by "
                f"{number(record.gain, 2)}), and it is used throughout."
            )
            blocks.append(text)
            if record.gain > 1:
                sentences.append(
                    Sentence(Topic.CAUTION, f"{text} A still better one may exist.", Weight.NOTABLE)
                )
        blocks += [Folded(f"Profiles of {name}", own)] if rank and own else own
    return Section("Profile likelihoods", blocks, sentences[:1]) if blocks else None


def _plot(model: str, record: ProfileRecord, colour: str) -> list[Block]:
    names = [name for name, curve in record.curves.items() if len(curve.values) > 1]
    if not names:
        return []
    shown = names[:MOST_PANELS]
    figure, all_axes = panels(len(shown), columns=min(4, max(len(shown), 2)), height=1.3)
    for index, (axes, name) in enumerate(zip(all_axes, shown, strict=True)):
        _draw(axes, record.curves[name], record.drop, colour)
        axes.set_title(shortened(name, 22))
        axes.set_yticks([] if index % 4 else [0, 1, 2])
    figure.supylabel("Log-likelihood lost")
    caption = (
        f"Profiles of {model}: each value is held in turn while all the others are refitted. The dot is the fit. "
        f"The 95% interval is where the curve lies below the dashed line, at {decimals(record.drop, 2)}. Axes "
        "that span more than a factor of ten are logarithmic."
    )
    if len(names) > MOST_PANELS:
        caption += f" The first {MOST_PANELS} of {len(names)} are drawn."
    return [Plot(f"profiles-{model}", figure, caption)]


def _draw(axes: Axes, curve: ProfileTrace, drop: float, colour: str) -> None:
    values = curve.values
    log = values[0] > 0 and values[-1] > 10 * values[0]
    places = np.log10(values) if log else values
    # The root of the loss is nearly straight between the computed points.
    fine = np.unique(np.r_[np.linspace(places[0], places[-1], 120), places])
    axes.plot(fine, np.interp(fine, places, np.sqrt(curve.drops)) ** 2, color=colour, linewidth=1.3)
    axes.plot(np.log10(curve.value) if log else curve.value, 0, "o", color=colour)
    axes.axhline(drop, color=GREY, linewidth=0.8, linestyle=(0, (4, 2)))
    axes.set_ylim(-0.1 * drop, 1.2 * drop)
    if log:
        powers = np.arange(np.ceil(places[0]), places[-1])
        if len(powers) < 2:
            powers = np.log10(np.outer(10 ** np.arange(np.floor(places[0]), places[-1]), [1, 3]).ravel())
            powers = powers[(powers >= places[0]) & (powers <= places[-1])][:2]
        axes.xaxis.set_major_locator(FixedLocator(powers[:: 1 + (len(powers) - 1) // 3].tolist()))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(2 if np.abs(values).max() < 0.01 else 3, min_n_ticks=2))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda at, _: number(10**at if log else at, 3 if log else 7))
    )


def _open_ends(ends: Mapping[str, tuple[str, str]]) -> list[Block]:
    points = []
    for why, text in _OPEN.items():
        sides = {
            "downwards": [name for name, (low, high) in ends.items() if low == why != high],
            "upwards": [name for name, (low, high) in ends.items() if high == why != low],
            "both ways": [name for name, (low, high) in ends.items() if low == why == high],
        }
        if groups := [f"{side} for {listed(names, most=8)}" for side, names in sides.items() if names]:
            points.append(f"{text.capitalize()}: {'; '.join(groups)}.")
    return ["Not every interval is closed by the data.", Bullets(points)] if points else []

"""The figure of outcome probabilities, and the names of outcomes."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import Patch

from popfit.report.figures.style import FAINT, GREY, INK, legend, panels, shortened
from popfit.report.page.blocks import Plot
from popfit.wording import listed, probability

MOST_BARS = 6
MOST_PANELS = 6

Record = Mapping[str, Any]
Names = Mapping[str, str]
Bar = tuple[str, float, str]  # label, probability, a key of _COLOURS

_COLOURS = {"no species lost": INK, "depends on the start": GREY, "species lost": "#aab1bb", "other": "white"}


def community(species: Sequence[str], names: Names) -> str:
    if len(species) > 5:
        return f"{len(species)} species ({listed([names[s] for s in species], most=3)})"
    return " + ".join(names[state] for state in species) or "no species"


def outcome_label(outcome: Record, names: Names) -> str:
    if not outcome["stable"]:
        return "none, but one is neutral" if outcome["neutral"] else "none is stable"
    if len(outcome["stable"]) == 1 and len(outcome["stable"][0]) == 1:
        return f"{community(outcome['stable'][0], names)} alone"
    either = "either " if len(outcome["stable"]) > 1 else ""
    return either + " or ".join(community(species, names) for species in outcome["stable"])


def end_label(end: Record, names: Names) -> str:
    if end["outcome"] in ("undetermined", "unbounded"):
        return end["outcome"]
    if end["outcome"] == "collapse":
        return "collapse to below zero"
    if not end["persisting"]:
        return "everything dies out"
    return f"{community(end['persisting'], names)}, {'steady' if end['outcome'] == 'equilibrium' else 'fluctuating'}"


def cultures_label(fate: Record, quoted: bool = False) -> str:
    labels = listed([f"“{label}”" if quoted else label or "all" for label in fate["cultures"]], most=2)
    return labels + (" (one picked at random)" if mixes_starts(fate) else "")


def fullest_fates(record: Record) -> list[Record]:
    return [f for f in record["fates"] if len(f["introduced"]) == len(record["fates"][0]["introduced"])]


def mixes_starts(fate: Record) -> bool:
    """Whether its odds may owe something to differences between cultures, and not only to uncertainty."""
    return fate.get("own_starts", False) and fate["ends"][0]["probability"] <= 0.99


def odds_plot(model: str, record: Record, names: Names) -> Plot:
    groups: list[tuple[str, list[Bar]]] = []
    for each in record["equilibria"][: MOST_PANELS // 2]:
        whole = max((len(c["species"]) for c in each["communities"]), default=0)
        whole = max(whole, *(len(fate["introduced"]) for fate in record["fates"]))
        bars = [(outcome_label(o, names), o["probability"], _shade(o, whole)) for o in each["outcomes"]]
        if each["unclassified"]:
            bars.append(("not classified", each["unclassified"] / each["draws"], "other"))
        place = f" in {shortened(each['treatment'])}" if "treatment" in each else ""
        groups.append((f"Stable equilibria{place}", bars))
    fullest = fullest_fates(record)
    for fate in fullest[: MOST_PANELS // 2]:
        bars = [(end_label(end, names), end["probability"], _end_shade(end, fate)) for end in fate["ends"]]
        whose = listed([shortened(label, 20) for label in fate["cultures"] if label], most=2)
        groups.append(("From the experiment's start" + (f": {whose}" if whose else ""), bars))
    groups = [(title, _few(bars)) for title, bars in groups]

    heights = [sum(_height(label) for label, _, _ in bars) + 0.3 for _, bars in groups]
    figure, axes = panels(len(groups), 1, height=0.45 + 0.24 * sum(heights) / len(groups))
    axes[0].get_gridspec().set_height_ratios(heights)  # type: ignore[union-attr]
    for panel, (title, bars) in zip(axes, groups, strict=True):
        _draw(panel, title, bars, last=panel is axes[-1])
    used = {shade for _, bars in groups for _, _, shade in bars} - {"other"}
    if len(used) > 1:
        legend(figure, {shade: Patch(color=_COLOURS[shade]) for shade in _COLOURS if shade in used})
    caption = (
        f"Posterior probability of each long-run outcome under {model}. The bars of a panel add up to 1."
    )
    if record["equilibria"]:
        caption += (
            " Where several equilibria are stable, the start decides between them. A cycle can attract as well "
            "as, or instead of, an equilibrium; the fate of the experiment's own start takes that into account."
        )
    if max(len(fullest), len(record["equilibria"])) > MOST_PANELS // 2:
        caption += " The tables have the other treatments."
    if not record["converged"]:
        caption += " Sampling did not converge."
    return Plot(f"outcomes-{model}", figure, caption)


def _shade(outcome: Record, whole: int) -> str:
    if len(outcome["stable"]) != 1:
        return "depends on the start" if outcome["stable"] else "other"
    return "no species lost" if len(outcome["stable"][0]) == whole else "species lost"


def _end_shade(end: Record, fate: Record) -> str:
    if end["outcome"] in ("undetermined", "unbounded"):
        return "other"
    return "no species lost" if end["persisting"] == fate["introduced"] else "species lost"


def _few(bars: list[Bar]) -> list[Bar]:
    bars = sorted(bars, key=lambda bar: -bar[1])
    if len(bars) > MOST_BARS:
        rest = bars[MOST_BARS - 1 :]
        bars = [*bars[: MOST_BARS - 1], (f"{len(rest)} others", sum(bar[1] for bar in rest), "other")]
    return [(textwrap.fill(label, 42, max_lines=2, placeholder=" …"), p, shade) for label, p, shade in bars]


def _height(label: str) -> float:
    return 1 + 0.5 * label.count("\n")


def _draw(panel: Axes, title: str, bars: Sequence[Bar], last: bool) -> None:
    top, places = 0.0, []
    for label, chance, shade in bars:
        places.append(top + _height(label) / 2)
        top += _height(label)
        edge = GREY if shade == "other" else _COLOURS[shade]
        panel.barh(places[-1], chance, 0.7, color=_COLOURS[shade], edgecolor=edge, linewidth=0.7, zorder=2)
        panel.annotate(
            probability(chance), (chance, places[-1]), (4, 0), textcoords="offset points", va="center"
        )
    panel.set_yticks(places, [label for label, _, _ in bars])
    panel.set_xticks([0, 0.25, 0.5, 0.75, 1], ["0", "0.25", "0.5", "0.75", "1"])
    panel.set(
        title=title, xlim=(0, 1.12), ylim=(top + 0.15, -0.15), xlabel="Posterior probability" if last else ""
    )
    panel.spines["bottom"].set_bounds(0, 1)
    panel.tick_params(axis="y", length=0)
    panel.tick_params(axis="x", labelbottom=last)
    panel.grid(axis="x", color=FAINT, linewidth=0.5, zorder=0)

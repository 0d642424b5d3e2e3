"""What else each fitted model can end up doing, from starts other than the experiment's."""

from typing import Any

from popfit.report.figures.attractors import attractor_title, attractors_figure
from popfit.report.figures.style import Colours
from popfit.report.page.blocks import Block, Cell, Folded, Plot, Table
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.report.text.names import species_names, time_unit
from popfit.results.saved import Results
from popfit.wording import counted, interval, listed, number, percent


def build(results: Results, colours: Colours) -> Section | None:
    analysed = [name for name in results.ranked if results.drawing("attractors", name) is not None]
    if not analysed:
        return None
    first, *others = analysed
    blocks = _findings(results, first, draw=True)
    blocks += [Folded(f"Attractors of {name}", _findings(results, name, draw=False)) for name in others]
    return Section("Attractors: what could happen from other starts", blocks, _sentences(results, first))


def _findings(results: Results, model: str, *, draw: bool) -> list[Block]:
    names, unit = species_names(results, model), time_unit(results, model)
    blocks: list[Block] = []
    for search in (results.drawing("attractors", model) or {})["searches"]:
        record, whose = (
            search["record"],
            model + (f" in “{search['treatment']}”" if search["treatment"] else ""),
        )
        found = record["attractors"]
        within = listed((f"{names[s]} {number(high, 2)}" for s, (_, high) in record["box"].items()), most=5)
        starts = f"{counted(record['start_count'], 'start')} scattered evenly from zero up to {within}"
        if len(found) == 1:
            title, detail = attractor_title(found[0], names), _detail(found[0], names, unit)
            blocks.append(
                f"Under the fitted {whose}, all {starts} come to the same end: {title}{f' ({detail})' * bool(detail)}."
            )
        else:
            rows: list[list[Cell]] = [
                [
                    f"{place}. {attractor_title(each, names)}",
                    percent(each["basin_fraction"]),
                    listed((label or "the experiment" for label in each["cultures"]), most=2) or None,
                    _detail(each, names, unit),
                ]
                for place, each in enumerate(found, 1)
            ]
            caption = (
                f"Where the fitted {whose} ends up from {starts}. The shares depend on that choice of starts."
            )
            blocks.append(
                Table(caption, ["Attractor", "Share of starts", "Cultures that go there", "Densities"], rows)
            )
        blocks += dict.fromkeys(each["note"] for each in found if each["note"])
        if draw and any(each["type"] in ("cycle", "chaotic") for each in found):
            figure = attractors_figure(record, search["orbits"], names)
            blocks.append(
                Plot(
                    f"attractors-{model}",
                    figure,
                    f"The attractors of {whose}, once transients have died away.",
                )
            )
    return blocks


def _detail(attractor: dict[str, Any], names: dict[str, str], unit: str) -> str:
    ranges = attractor["range"]
    levels = [
        f"{names[state]} {number(low) if low == high else interval(low, high)}"
        for state in (attractor["species"] if ranges else ())
        for low, high in [ranges[state]]
    ]
    return "; ".join(filter(None, [listed(levels, most=6), _rhythm(attractor, unit)]))


def _rhythm(attractor: dict[str, Any], unit: str) -> str:
    if attractor["type"] == "cycle":
        units = unit + ("s" if unit.isalpha() and len(unit) > 2 and not unit.endswith("s") else "")
        peaks = max(attractor["peaks"].values())
        return f"period {number(attractor['period'])} {units}".rstrip() + (
            f", with {peaks} peaks" if peaks > 1 else ""
        )
    if attractor["type"] == "chaotic":
        exponent, error = attractor["lyapunov_exponents"][0], attractor["lyapunov_errors"][0]
        return f"largest Lyapunov exponent {number(exponent, 2)} ± {number(error, 1)}" + (
            f" per {unit}" if unit else ""
        )
    return ""


def _sentences(results: Results, model: str) -> list[Sentence]:
    """The opening has the stable equilibria already, so only a cycle or chaos is news."""
    found, names = results.models[model]["attractors"], species_names(results, model)
    sustained = [each for each in found if each["type"] in ("cycle", "chaotic")]
    moving = max(sustained, key=lambda each: len(each["cultures"]), default=None)
    if moving is None:
        return []
    count = sum(each.get("treatment") == moving.get("treatment") for each in found)
    where = f" in “{moving['treatment']}”" if "treatment" in moving else ""
    what = ("a stable " if moving["type"] == "cycle" else "") + attractor_title(moving, names)
    what += f" ({_rhythm(moving, time_unit(results, model))})"
    if count == 1:
        text = f"The only attractor found for the fitted {model}{where} is {what}."
    else:
        which = "the experiment's start leads to" if moving["cultures"] else "one is"
        text = f"The fitted {model}{where} has {count} attractors; {which} {what}."
    return [Sentence(Topic.FATE, text, Weight.MAJOR, model)]

"""The equilibria of each fitted model, and where the experiment's own cultures end up."""

from typing import Any

from popfit.report.figures.phase import phase_plot
from popfit.report.figures.style import Colours
from popfit.report.page.blocks import Block, Caution, Cell, Folded, Table
from popfit.report.page.section import Section, Sentence, Topic
from popfit.report.text.fates import describe, fate_sentences, near_extinction, open_rates
from popfit.report.text.names import species_names, time_unit
from popfit.results.saved import Results
from popfit.wording import MISSING, counted, listed, number

MOST_ROWS = 40
_DISPUTED = " (but the data allow another outcome)"


def build(results: Results, colours: Colours) -> Section | None:
    analysed = [name for name in results.ranked if "equilibria" in results.models[name]]
    if not analysed:
        return None
    first, *others = analysed
    blocks = _findings(results, first)
    if (drawing := results.drawing("phase", first)) is not None:
        blocks += [
            phase_plot(results, first, plot, drawing["lengths_ahead"], colours) for plot in drawing["plots"]
        ]
    blocks += [
        Folded(f"Equilibria and long-run fate under {name}", _findings(results, name)) for name in others
    ]
    notes = results.models[first]["equilibria_notes"]
    sentences = fate_sentences(results, first) or [
        Sentence(Topic.FATE, note, model=first) for note in notes[:1]
    ]
    return Section("Equilibria and long-run fate", blocks, sentences)


def _findings(results: Results, model: str) -> list[Block]:
    record = results.models[model]
    blocks: list[Block] = [sentence.text for sentence in fate_sentences(results, model)]
    if len(record["fates"]) > 1:
        blocks.append(_fates(results, model))
    blocks += record["equilibria_notes"]
    if record["equilibria"]:
        if loose := open_rates(results, model):
            blocks.append(Caution(f"These equilibria may be only one possibility among many: {loose}."))
        blocks.append(_equilibria(results, model))
    elif record["equilibria_complete"] and not record["equilibria_notes"]:
        blocks.append(f"The fitted {model} has no equilibrium without negative values.")
    return blocks


def _fates(results: Results, model: str) -> Table:
    names, fates = species_names(results, model), results.models[model]["fates"]
    rows = [
        [
            listed(fate["cultures"], most=3),
            describe(fate, names)
            + _DISPUTED * fate.get("disputed", False)
            + f". {near_extinction(results, model, fate)}".rstrip(". "),
            None if fate["equilibrium"] is None else f"#{fate['equilibrium'] + 1}",
        ]
        for fate in fates[:MOST_ROWS]
    ]
    caption = f"What becomes of each culture if the fitted {model} runs on.{_cut(len(fates))}"
    return Table(caption, ["Culture", "In the long run", "Equilibrium"], rows)


def _equilibria(results: Results, model: str) -> Table:
    record, names, unit = results.models[model], species_names(results, model), time_unit(results, model)
    # Of a long list, the stable ones are those worth keeping.
    kept = sorted(enumerate(record["equilibria"], 1), key=lambda item: item[1]["stability"] != "stable")
    counts, points = zip(*sorted(kept[:MOST_ROWS], key=lambda item: item[0]), strict=True)
    details: dict[str, list[Cell]] = {
        "Kind": [point["kind"] for point in points],
        "Leading eigenvalue": [_leading(point) for point in points],
        "Return time": [point["return_time"] for point in points],
        "Period": [point["period"] for point in points],
        "Can invade": [_invaders(point, names) for point in points],
    }
    columns: list[tuple[str, list[Cell]]] = [("", [f"#{count}" for count in counts])]
    if "treatment" in points[0]:
        columns.append(("Treatment", [point["treatment"] for point in points]))
    columns += [(names[s], [point["state"][s] for point in points]) for s in results.model(model).states]
    columns += [(title, cells) for title, cells in details.items() if any(cells)]
    caption = (
        f"{'Every non-negative equilibrium' if record['equilibria_complete'] else 'The equilibria found'} of the "
        f"fitted {model}; stable ones are in bold.{_cut(len(kept))}"
    )
    if any(details["Return time"]):
        caption += " Return time is how long a small disturbance takes to shrink to 37%."
    if any(details["Can invade"]):
        caption += " An absent species can invade if it grows when rare."
    caption += f" Time unit: {unit}." if unit else ""
    stable = [row for row, point in enumerate(points) if point["stability"] == "stable"]
    titles, cells = zip(*columns, strict=True)
    return Table(caption, titles, list(zip(*cells, strict=True)), stable)


def _cut(count: int) -> str:
    return (
        f" Only {MOST_ROWS} of {counted(count, 'row')} are shown; results.json has all."
        if count > MOST_ROWS
        else ""
    )


def _leading(point: dict[str, Any]) -> str:
    if not point["eigenvalues"]:
        return MISSING
    real, imaginary = point["eigenvalues"][0]
    # On the edge of stability, what is left of the real part is rounding error.
    real = 0 if point["stability"] == "non-hyperbolic" and abs(real) < 1e-9 * abs(imaginary) else real
    return number(real) + (f" ± {number(abs(imaginary))}i" if imaginary else "")


def _invaders(point: dict[str, Any], names: dict[str, str]) -> str:
    return ", ".join(names[state] for state, rate in point["invasion_rates"].items() if rate and rate > 0)

"""What cannot be determined, what can be instead, and the study's derived quantities."""

from typing import Any

from popfit.report.figures.style import Colours
from popfit.report.page.blocks import Block, Bullets, Cell, Heading, Table
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.results.saved import Results
from popfit.wording import MISSING, estimate, interval, listed

MOST_ROWS = 30
_NO_ERROR = {"fixed": "fixed", "at-bound": "set by a bound", "unidentifiable": "not determined"}


def build(results: Results, colours: Colours) -> Section | None:
    blocks: list[Block] = []
    for name in results.ranked:
        if own := _findings(name, results.models[name]):
            blocks += [Heading(name), *own]
    return Section("What the data can determine", blocks, _sentences(results)) if blocks else None


def _findings(model: str, record: dict[str, Any]) -> list[Block]:
    found = record["identifiability"]
    points = [symmetry["text"] for symmetry in found["symmetries"]]
    if vague := found["undetermined"]:
        points.append(
            f"These data do not determine {listed(vague, most=12)}. No symmetry of the equations was found to "
            "explain that, so more counts, a longer experiment or other starting numbers may."
        )
    blocks: list[Block] = [Bullets(points)] if points else []
    if found["combinations"]:
        caption = f"Combinations that stand in for the undetermined parameters of {model}."
        blocks.append(_table(caption, found["combinations"]))
    if record.get("derived"):
        caption = f"Derived quantities of {model}. Their standard errors are linear approximations."
        blocks.append(_table(caption, record["derived"]))
    return blocks


def _table(caption: str, quantities: dict[str, dict[str, Any]]) -> Table:
    names = [name for name, entry in quantities.items() if "status" in entry][:MOST_ROWS]
    entries = [quantities[name] for name in names]
    columns: dict[str, list[Cell]] = {
        "Quantity": list(names),
        "Formula": [entry.get("formula", "") for entry in entries],
        "Value": [estimate(entry["value"], entry["stderr"])[0] for entry in entries],
        "Standard error": [
            _NO_ERROR.get(entry["status"]) or estimate(entry["value"], entry["stderr"])[1]
            for entry in entries
        ],
    }
    for key, open_ended in (("profile", "unlimited"), ("bootstrap", MISSING)):
        columns[f"95% {key} interval"] = [
            "" if key not in entry else open_ended if entry[key] == [None, None] else interval(*entry[key])
            for entry in entries
        ]
    columns = {title: cells for title, cells in columns.items() if any(cells)}
    caption += " results.json has the rest." if len(quantities) > MOST_ROWS else ""
    return Table(caption, list(columns), list(zip(*columns.values(), strict=True)))


def _sentences(results: Results) -> list[Sentence]:
    for name in results.ranked:
        if symmetries := results.models[name]["identifiability"]["symmetries"]:
            claim = symmetries[0]["text"].split(". ")[0]
            ending = "" if symmetries[0]["kind"] == "unused" else ", however many counts are made"
            weight = Weight.MAJOR + 10 if name == results.ranked[0] else Weight.NOTABLE + 5
            return [Sentence(Topic.CAUTION, f"In {name}, {claim}{ending}.", weight)]
    return []

"""Each model's equations and fitted parameters."""

import re
from typing import Any

from popfit.report.figures.style import Colours
from popfit.report.page.blocks import Block, Caution, Cell, Equations, Folded, Heading, Table
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.report.sections.comparison import CLEAR
from popfit.report.text.names import column_labels, data_summary, time_unit
from popfit.results.saved import Results
from popfit.textfile import parse_toml
from popfit.wording import MISSING, estimate, interval, listed

MOST_INITIAL_VALUES = 12
_NO_ERROR = {"fixed": "fixed", "at-bound": "on bound", "unidentifiable": "not determined"}
_INTERVALS = {"profile": "Profile likelihood", "bootstrap": "Bootstrap"}


def build(results: Results, colours: Colours) -> Section:
    blocks: list[Block] = []
    beaten = [row["model"] for row in results.comparison if (row["delta_aicc"] or 0) >= CLEAR]
    for name in results.ranked:
        record = results.models[name]
        own = [*_equations(results, name), *_tables(name, record["parameters"], time_unit(results, name))]
        own += _intervals(name, record["parameters"])
        if doubts := _doubts(record, most=20):
            own.append(Caution(f"In this fit, {doubts}."))
        blocks += (
            [Folded(f"Equations and parameters of {name}", own)] if name in beaten else [Heading(name), *own]
        )
    return Section("Equations and parameters", blocks, _sentences(results))


def _equations(results: Results, name: str) -> list[Block]:
    model, labels = results.model(name), column_labels(results, name)
    measured = [series["quantity"] for series in data_summary(results, name)["series"]]
    typed = parse_toml(model.source, name).get("observe", {})
    observed = {quantity: str(typed[quantity]) for quantity in model.observables if quantity in measured}
    meanings = []
    for quantity in (*model.states, *observed):
        note = model.state_notes.get(quantity)
        meaning = note.meaning if note and note.meaning != quantity else ""
        source = f"“{labels[quantity]}” in the data" if quantity in measured else "not measured"
        if quantity not in measured or labels[quantity] != quantity:
            meanings.append(f"{quantity}{f' ({meaning})' * bool(meaning)} is {source}")
        elif meaning:
            meanings.append(f"{quantity} stands for the {meaning}")
    unit = time_unit(results, name)
    about = " ".join(
        filter(None, [model.description, model.reference and f"Source: {model.reference.rstrip('.')}."])
    )
    key = (f"Here {listed(meanings)}." if meanings else "") + (
        f" The unit of time is the {unit}." if unit else ""
    )
    equations = Equations(model.written_equations, {**model.definitions, **observed})
    return [block for block in (about, equations, key.strip()) if block]


def _tables(model: str, parameters: dict[str, dict[str, Any]], time: str) -> list[Block]:
    """A start for each of many replicates would bury the model's own parameters."""
    starts = {name: entry for name, entry in parameters.items() if entry["kind"] == "initial"}
    if len(starts) <= MOST_INITIAL_VALUES:
        return [_table(model, parameters, time)]
    others = {name: entry for name, entry in parameters.items() if name not in starts}
    return [
        _table(model, others, time),
        Folded(f"{len(starts):,} initial values", [_table(model, starts, time)]),
    ]


def _table(model: str, parameters: dict[str, dict[str, Any]], time: str) -> Table:
    kinds = ("model", "initial", "noise")
    names = sorted(parameters, key=lambda name: kinds.index(parameters[name]["kind"]))
    entries = [parameters[name] for name in names]
    columns: dict[str, list[Cell]] = {
        "Parameter": list(names),
        "Value": [estimate(entry["value"], entry["stderr"])[0] for entry in entries],
        "Standard error": [
            _NO_ERROR.get(e["status"]) or estimate(e["value"], e["stderr"])[1] for e in entries
        ],
    }
    columns["Unit"] = [re.sub(r"\btime\b", lambda word: time or word[0], entry["unit"]) for entry in entries]
    columns["Meaning"] = [entry["meaning"] for entry in entries]
    columns = {title: cells for title, cells in columns.items() if any(cells)}
    return Table(
        f"Maximum-likelihood parameters of {model}.", list(columns), list(zip(*columns.values(), strict=True))
    )


def _intervals(model: str, parameters: dict[str, dict[str, Any]]) -> list[Block]:
    methods = [method for method in _INTERVALS if any(entry.get(method) for entry in parameters.values())]
    rows = [
        [name, estimate(entry["value"], entry["stderr"])[0], *(_interval(entry.get(m), m) for m in methods)]
        for name, entry in parameters.items()
        if entry["status"] != "fixed"
    ]
    columns = ["Parameter", "Value", *map(_INTERVALS.__getitem__, methods)]
    return (
        [Table(f"95% confidence intervals for the parameters of {model}.", columns, rows)] if methods else []
    )


def _interval(ends: list[float | None] | None, method: str) -> str:
    if ends is None:
        return MISSING
    return "unlimited" if ends == [None, None] and method == "profile" else interval(ends[0], ends[1])


def _with_status(record: dict[str, Any], status: str) -> list[str]:
    return [name for name, entry in record["parameters"].items() if entry["status"] == status]


def _doubts(record: dict[str, Any], most: int) -> str:
    """'a and b ended on a bound and c is not determined by the data: do not quote their values'."""
    bound, vague = _with_status(record, "at-bound"), _with_status(record, "unidentifiable")
    parts = [f"{listed(bound, most=most)} ended on a bound"] if bound else []
    if vague:
        parts.append(
            f"{listed(vague, most=most)} {'is' if len(vague) == 1 else 'are'} not determined by the data"
        )
    whose = "its value" if len(bound + vague) == 1 else "their values"
    return f"{', and '.join(parts)}: do not quote {whose}" if parts else ""


def _only_symmetries(record: dict[str, Any]) -> bool:
    """Whether every doubt comes from an exact symmetry, which the section on those explains better."""
    symmetries = record.get("identifiability", {}).get("symmetries", ())
    explained = {name for symmetry in symmetries for name in symmetry["parameters"]}
    return not _with_status(record, "at-bound") and set(_with_status(record, "unidentifiable")) <= explained


def _sentences(results: Results) -> list[Sentence]:
    best, *others = results.ranked
    sentences = []
    if starved := [name for name, record in results.models.items() if record["aicc"] is None]:
        text = f"There are too few observations to fit {listed(starved, most=4)}: such a fit shows nothing."
        sentences.append(Sentence(Topic.CAUTION, text, Weight.CRITICAL))
    doubts = "" if _only_symmetries(results.models[best]) else _doubts(results.models[best], most=6)
    parts = [f"In {best}, {doubts}."] if doubts else []
    pinned = {name: bound for name in others if (bound := _with_status(results.models[name], "at-bound"))}
    if pinned:
        each = [f"{listed(bound, most=5)} in {name}" for name, bound in list(pinned.items())[:2]]
        more = [f"others in {listed(list(pinned)[2:], most=2)}"] if len(pinned) > 2 else []
        parts.append(f"{'Also' if doubts else 'Parameters that ended'} on a bound: {'; '.join(each + more)}.")
    if parts:
        sentences.append(
            Sentence(Topic.CAUTION, " ".join(parts), Weight.MAJOR + 15 if doubts else Weight.NOTABLE)
        )
    return sentences

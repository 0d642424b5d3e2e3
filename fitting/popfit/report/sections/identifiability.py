"""What cannot be determined, what can be instead, and the study's derived quantities."""

from collections.abc import Mapping, Sequence

from popfit.estimate.quantity import Estimate
from popfit.report.page.blocks import Block, Bullets, Cell, Heading, Table
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.report.text.estimates import bootstrap_interval, profile_interval, value_columns
from popfit.results.records.fit import DerivedRecord
from popfit.results.records.intervals import Beside, BesideRecord
from popfit.results.saved import Results
from popfit.wording import listed, with_verb

MOST_ROWS = 30
_NO_ERROR = {"fixed": "fixed", "at-bound": "set by a bound", "unidentifiable": "not determined"}


def build(results: Results) -> Section | None:
    blocks: list[Block] = []
    for name in results.ranked:
        if own := _findings(results, name):
            blocks += [Heading(name), *own]
    sentences = [*_on_symmetry(results), *_on_derived(results)]
    return Section("What the data can determine", blocks, sentences) if blocks else None


def _findings(results: Results, model: str) -> list[Block]:
    found, beside = results.fits[model].identifiability, results.require(BesideRecord, model)
    points = [symmetry.text for symmetry in found.symmetries]
    if vague := found.undetermined:
        points.append(
            f"These data do not determine {listed(vague, most=12)}. No symmetry of the equations was found to "
            "explain that, so more counts, a longer experiment or other starting numbers may."
        )
    blocks: list[Block] = [Bullets(points)] if points else []
    if found.combinations:
        caption = f"Combinations that stand in for the undetermined parameters of {model}."
        blocks.append(_table(caption, found.combinations, beside.identifiability.combinations, {}))
    if record := results.read(DerivedRecord, model):
        estimates = {name: own.estimate for name, own in record.derived.items() if own.estimate}
        formulas = {name: own.formula for name, own in record.derived.items()}
        caption = f"Derived quantities of {model}. Their standard errors were checked against the likelihood."
        blocks.append(_table(caption, estimates, beside.derived, formulas))
    return blocks


def _table(
    caption: str, estimates: Mapping[str, Estimate], beside: Mapping[str, Beside], formulas: Mapping[str, str]
) -> Table:
    names = list(estimates)[:MOST_ROWS]
    values, errors = value_columns([estimates[name] for name in names], _NO_ERROR)
    columns: dict[str, Sequence[Cell]] = {
        "Quantity": names,
        "Formula": [formulas.get(name, "") for name in names],
        "Value": values,
        "Standard error": errors,
        "95% profile interval": [profile_interval(beside[name], "") for name in names],
        "95% bootstrap interval": [bootstrap_interval(beside[name], "") for name in names],
    }
    if len(estimates) > MOST_ROWS:
        caption += " results.json has the rest."
    return Table.by_column(caption, {title: cells for title, cells in columns.items() if any(cells)})


def _on_derived(results: Results) -> list[Sentence]:
    best = results.ranked[0]
    derived = record.derived if (record := results.read(DerivedRecord, best)) else {}
    vague = [
        name for name, own in derived.items() if own.estimate and own.estimate.status == "unidentifiable"
    ]
    if not vague:
        return []
    text = f"In {best}, the derived {with_verb(vague, 'is', 'are', 4)} not determined by the data."
    return [Sentence(Topic.CAUTION, text, Weight.MAJOR + 16)]


def _on_symmetry(results: Results) -> list[Sentence]:
    for name in results.ranked:
        if symmetries := results.fits[name].identifiability.symmetries:
            claim = symmetries[0].text.split(". ")[0]
            ending = "" if symmetries[0].kind == "unused" else ", however many counts are made"
            weight = Weight.MAJOR + 10 if name == results.ranked[0] else Weight.NOTABLE + 5
            return [Sentence(Topic.CAUTION, f"In {name}, {claim}{ending}.", weight)]
    return []

"""For each parameter, the smallest change that alters the outcome."""

from collections.abc import Mapping, Sequence
from typing import Any

from popfit.report.figures.style import Colours
from popfit.report.page.blocks import Block, Cell, Folded, Table
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.report.text.names import species_names
from popfit.results.saved import Results
from popfit.wording import MISSING, listed, number

WITHIN_ERROR = 2.0  # standard errors

Ending = Mapping[str, Any]


def build(results: Results, colours: Colours) -> Section | None:
    analysed = [name for name in results.ranked if "tipping" in results.models[name]]
    if not analysed:
        return None
    first, *others = analysed
    blocks = _findings(results, first)
    blocks += [Folded(f"Tipping points of {name}", _findings(results, name)) for name in others]
    return Section("How far from a tipping point", blocks, _sentences(results, first))


def what_changes(before: Sequence[Ending], after: Sequence[Ending], names: Mapping[str, str]) -> str:
    """A clause such as "P is lost", from the endings on either side of a tipping point."""
    lost, gained = _without(before, after), _without(after, before)
    if any(ending["type"] == "undetermined" for ending in gained):
        what = f"{_phrase(lost, names)} is no longer stable" if lost else "the outcome changes"
        return f"{what}; what follows could not be determined"
    if len(lost + gained) == 1 and (lost + gained)[0] in (after if lost else before):
        species = listed(names[state] for state in (lost + gained)[0]["species"])
        return (
            f"one of the steady levels of {species} vanishes"
            if lost
            else f"another steady level of {species} appears"
        )
    if not gained:
        return f"{_phrase(lost, names)} is no longer possible, which leaves {_phrase(after, names)}"
    if not lost:
        return f"{_phrase(gained, names)} becomes possible too, depending on the start"
    if len(lost) == len(gained) == 1 and "unbounded" not in (lost[0]["type"], gained[0]["type"]):
        return ("from some starts, " if len(after) > 1 else "") + _step(lost[0], gained[0], names)
    return f"{_phrase(lost, names)} gives way to {_phrase(gained, names)}"


def _without(endings: Sequence[Ending], others: Sequence[Ending]) -> list[Ending]:
    """Counting repeats: two stable levels of the same species are two endings."""
    left = list(endings)
    for other in others:
        if other in left:
            left.remove(other)
    return left


def _step(old: Ending, new: Ending, names: Mapping[str, str]) -> str:
    gone = [names[state] for state in old["species"] if state not in new["species"]]
    come = [names[state] for state in new["species"] if state not in old["species"]]
    parts = [f"{listed(gone)} {'is' if len(gone) == 1 else 'are'} lost"] if gone else []
    parts += [f"{listed(come)} can persist"] if come else []
    if old["type"] != new["type"] and new["species"]:
        parts.append("lasting cycles begin" if new["type"] == "fluctuating" else "the fluctuations die away")
    return listed(parts)


def _phrase(endings: Sequence[Ending], names: Mapping[str, str]) -> str:
    def one(ending: Ending) -> str:
        species = listed((names[state] for state in ending["species"]), most=4)
        if ending["type"] == "unbounded" or not species:
            return "unbounded growth" if ending["type"] == "unbounded" else "extinction of all"
        alone = " alone" if len(ending["species"]) == 1 < len(names) else ""
        return f"{'a steady state' if ending['type'] == 'equilibrium' else 'fluctuation'} of {species}{alone}"

    return " or ".join(map(one, endings))


def _findings(results: Results, model: str) -> list[Block]:
    names = species_names(results, model)
    blocks: list[Block] = []
    if vague := _undetermined(results, model):
        blocks.append(
            f"The data do not determine {listed(vague, most=6)}, so other values that fit as well may have other "
            "tipping points."
        )
    for search in results.models[model]["tipping"]:
        whose = model + (f" in “{search['treatment']}”" if "treatment" in search else "")
        if search["note"]:
            blocks.append(f"No tipping points were sought for {whose}. {search['note']}")
            continue
        nearest = _nearest(search)
        reach = f"a factor of {search['farthest_factor']:g} either way, within its bounds"
        blocks.append(
            f"With every species introduced, the fitted {whose} ends in {_phrase(search['outcome'], names)}."
        )
        rows: list[list[Cell]] = [
            [
                point["parameter"],
                _change(point) + ("" if point["exact"] else " (by simulation)"),
                point["value"],
                _distance_text(results, model, search, point),
                what_changes(search["outcome"], point["outcome"], names),
            ]
            for point in nearest
        ]
        if rows:
            caption = (
                f"The smallest change in each parameter of {whose} that alters the outcome, with the others held "
                "still. Parameters that move together may tip it sooner."
            )
            blocks.append(
                Table(caption, ["Parameter", "Change", "To", "Standard errors away", "What happens"], rows)
            )
        tipping = {point["parameter"] for point in nearest}
        if robust := [name for name in search["varied"] if name not in tipping]:
            blocks.append(
                f"Nothing was seen to change when {listed(robust, 'or', most=20)} moved by up to {reach}."
            )
    return blocks


def _nearest(search: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Of each parameter's two directions, the one with the smaller factor; nearest first."""
    found: dict[str, dict[str, Any]] = {}
    for point in search["points"]:
        found.setdefault(point["parameter"], point)
    return list(found.values())


def _change(point: Mapping[str, Any]) -> str:
    size = 100 * point["change"]
    return ("+" if size > 0 else "") + number(size, 2) + "%"


def _estimate(results: Results, model: str, search: Mapping[str, Any], name: str) -> dict[str, Any]:
    parameters = results.models[model]["parameters"]
    return parameters.get(f"{name}[{search.get('treatment')}]") or parameters.get(name, {})


def _distance(estimate: Mapping[str, Any], point: Mapping[str, Any]) -> float | None:
    if estimate.get("status") != "estimated" or not estimate["stderr"]:
        return None
    return abs(point["value"] - estimate["value"]) / estimate["stderr"]


def _distance_text(results: Results, model: str, search: Mapping[str, Any], point: Mapping[str, Any]) -> str:
    estimate = _estimate(results, model, search, point["parameter"])
    distance = _distance(estimate, point)
    words = {"fixed": "not fitted", "at-bound": "on a bound", "unidentifiable": "not determined"}
    return words.get(estimate.get("status", ""), MISSING) if distance is None else number(distance, 2)


def _sentences(results: Results, model: str) -> list[Sentence]:
    pairs = [(search, point) for search in results.models[model]["tipping"] for point in search["points"][:1]]
    if not pairs or _undetermined(results, model):
        return []
    search, point = min(pairs, key=lambda pair: _factor(1 + pair[1]["change"]))
    what = what_changes(search["outcome"], point["outcome"], species_names(results, model))
    where = f" in “{search['treatment']}”" if "treatment" in search else ""
    text = f"The nearest tipping point of {model}{where} is {point['parameter']} {_change(point)}: {what}."
    distance = _distance(_estimate(results, model, search, point["parameter"]), point)
    close = distance is not None and distance < WITHIN_ERROR
    text += " That is within the estimate's uncertainty." if close else ""
    return [Sentence(Topic.FATE, text, Weight.NOTABLE + 10 * close, model)]


def _factor(ratio: float) -> float:
    """A change of sign is further than any factor."""
    return max(ratio, 1 / ratio) if ratio > 0 else float("inf")


def _undetermined(results: Results, model: str) -> list[str]:
    parameters = results.models[model]["parameters"].items()
    return [
        name for name, entry in parameters if entry["status"] == "unidentifiable" and entry["kind"] == "model"
    ]

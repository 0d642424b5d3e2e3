"""The long-run fate of each species, in words."""

from typing import Any

from popfit.report.page.section import Sentence, Topic, Weight
from popfit.report.text.names import species_names
from popfit.results.saved import Results
from popfit.wording import counted, listed, number

CLOSE_RIVAL = 6.0  # in AICc: a model this near the best has a say in the conclusion
USED_UP = 1e-12  # of its starting level: a resource on a line of equilibria can stop this near zero


def describe(fate: dict[str, Any], names: dict[str, str]) -> str:
    """A clause such as 'A settles at 120 and B at 30, while C dies out'."""
    if fate["outcome"] == "unbounded":
        return "a population or a running total grows without limit, so the model gives no long-run fate"
    if fate["outcome"] == "undetermined":
        return f"the outcome is undetermined: {fate['reason']}"
    if fate["outcome"] == "collapse":
        verb, them = ("collapses", "it") if len(fate["lost"]) == 1 else ("collapse", "them")
        return (
            f"{listed((names[s] for s in fate['lost']), most=5)} {verb}: the equations take {them} to zero and "
            "then below, where they no longer describe a population"
        )
    level, spent = fate["state"] or {}, _spent(fate)
    kept, lost = [s for s in fate["persisting"] if s not in spent], fate["lost"] + spent
    if not kept:
        return "every species dies out" if lost else "no species is present"
    if fate["outcome"] == "equilibrium" and len(kept) <= 4:
        levels = [
            f"{names[s]} {'at' if i else 'settles at'} "
            + (
                "a level that the data do not determine"
                if s in fate.get("open_levels", ())
                else number(level[s])
            )
            for i, s in enumerate(kept)
        ]
        clause = ("no species is lost: " if len(kept) > 1 and not lost else "") + listed(levels)
    else:
        how = "at steady levels" if fate["outcome"] == "equilibrium" else "in lasting fluctuations"
        clause = (
            f"{listed((names[s] for s in kept), most=5)} {'persists' if len(kept) == 1 else 'persist'} {how}"
        )
    gone = f", while {listed((names[s] for s in lost), most=5)} {'dies' if len(lost) == 1 else 'die'} out"
    return clause + (gone if lost else "")


def _spent(fate: dict[str, Any]) -> list[str]:
    level, start = fate["state"] or {}, fate["start"]
    return [s for s in fate["persisting"] if s in level and level[s] < USED_UP * (start[s] or 0)]


def fate_sentences(results: Results, model: str) -> list[Sentence]:
    """What becomes of the fullest community under `model`, and what could make it otherwise."""
    record, names = results.models[model], species_names(results, model)
    if not record.get("fates"):
        return []
    first = record["fates"][0]
    alike = [fate for fate in record["fates"] if fate["introduced"] == first["introduced"]]
    unlike = next((fate for fate in alike if _outcome(fate, names) != _outcome(first, names)), None)
    if unlike is None:
        where = ""
        if any(describe(fate, names) != describe(first, names) for fate in record["fates"]):
            whole = len(alike) == 1 and len(first["introduced"]) == len(first["start"])
            where = " with all species together" if whole else f" in {_culture(first)}"
        text = f"Under the fitted {model}{where}, {describe(first, names)}."
    else:
        text = (
            f"Under the fitted {model}, the outcome differs between cultures. In {_culture(first)}, "
            f"{describe(first, names)}; in {_culture(unlike)}, {describe(unlike, names)}."
        )
    if first["after"] is not None:
        text = f"If left alone after the last event (time {number(first['after'])}), u{text[1:]}"
    loose = open_rates(results, model)
    remarks = [
        f"That says nothing of the real population, since {loose}."
        if loose and first["outcome"] == "unbounded"
        else "",
        "The data do not settle this: other values that fit about as well give another outcome."
        if any(fate.get("disputed") for fate in alike)
        else "",
        "What would happen if the events went on was not analysed."
        if (results.drawing("fit", model) or {}).get("repeats_events", False)
        else "",
        near_extinction(results, model, first),
        "" if untouched_rates(results, model) else _other_states(record, first),
        _dissent(results, model),
    ]
    return [Sentence(Topic.FATE, " ".join(filter(None, [text, *remarks])), Weight.CRITICAL - 1, model)]


def open_rates(results: Results, model: str) -> str:
    """A clause that names the parameters of the equations that the data leave open; empty if there are none."""
    loose = results.models[model].get("undetermined_rates")
    return f"the data do not determine {listed(loose, most=4)}" if loose else ""


def rates_were_given(results: Results, model: str) -> bool:
    parameters = results.models[model]["parameters"].values()
    return all(entry["status"] == "fixed" for entry in parameters if entry["kind"] == "model")


def untouched_rates(results: Results, model: str) -> list[str]:
    """Those that no count bears on at all, such as the competition between species that were only grown alone."""
    record = results.models[model]
    symmetries = record.get("identifiability", {}).get("symmetries", ())
    unused = {name for each in symmetries if each["kind"] == "unused" for name in each["parameters"]}
    return [name for name in record.get("undetermined_rates", ()) if name in unused]


def _culture(fate: dict[str, Any]) -> str:
    return f"“{fate['cultures'][0]}”"


def _outcome(fate: dict[str, Any], names: dict[str, str]) -> tuple[str, frozenset[str]]:
    return fate["outcome"], frozenset(names[state] for state in fate["persisting"])


def near_extinction(results: Results, model: str, fate: dict[str, Any]) -> str:
    """Equations let a population recover from a fraction of an individual; a cage does not."""
    drawing = results.drawing("curves", model)
    if drawing is None or not drawing["whole_numbers"]:
        return ""
    lows = {
        s: low for s, low in (fate["lowest"] or {}).items() if s in drawing["quantities"] and low is not None
    }
    state = min(sorted(lows.keys() - _spent(fate)), key=lambda state: lows[state], default=None)
    if state is None or lows[state] >= 0.5:
        return ""
    name = species_names(results, model)[state]
    return f"But {name} falls to {number(lows[state], 1)} on the way, where a real population could be lost."


def _other_states(record: dict[str, Any], fate: dict[str, Any]) -> str:
    stable = [
        point
        for point in record["equilibria"]
        if point["stability"] == "stable" and point.get("treatment", fate["treatment"]) == fate["treatment"]
    ]
    if len(stable) < 2:
        return ""
    return f"That depends on the starting numbers: the fit has {counted(len(stable), 'stable state')}."


def _dissent(results: Results, model: str) -> str:
    own = _outcome(results.models[model]["fates"][0], species_names(results, model))
    gaps = {row["model"]: row["delta_aicc"] for row in results.comparison}
    for rival in results.ranked[1:] if model == results.ranked[0] else ():
        fates, names, gap = results.models[rival].get("fates"), species_names(results, rival), gaps.get(rival)
        if fates and (gap is None or gap < CLOSE_RIVAL) and _outcome(fates[0], names) != own:
            standing = "" if gap is None else ", which fits almost as well"
            return f"Under {rival}{standing}, {describe(fates[0], names)}."
    return ""

"""The long-run fate of each species, in words."""

from math import isnan, nan

from popfit.dynamics.fate.kinds import Fate
from popfit.estimate.compare import ComparisonRow
from popfit.long_run.result import CultureFate
from popfit.report.page.section import Sentence, Topic, Weight
from popfit.report.text.names import species_names
from popfit.results.records.checks import CurvesRecord
from popfit.results.records.fit import PointRecord
from popfit.results.records.long_run import EquilibriaRecord
from popfit.results.saved import Results
from popfit.wording import counted, listed, number, with_verb

CLOSE_RIVAL = 6.0  # in AICc: a model this near the best has a say in the conclusion


def in_treatment(treatment: str) -> str:
    return f" in “{treatment}”" if treatment else ""


def fates_of(results: Results, model: str) -> tuple[CultureFate, ...]:
    """Fullest community first; none if the stage failed."""
    record = results.read(EquilibriaRecord, model)
    return record.fates if record else ()


def describe(fate: CultureFate, names: dict[str, str]) -> str:
    """A clause such as 'A settles at 120 and B at 30, while C dies out'."""
    if fate.outcome == Fate.UNBOUNDED:
        return "a population or a running total grows without limit, so the model gives no long-run fate"
    if fate.outcome == Fate.UNDETERMINED:
        return f"the outcome is undetermined: {fate.reason}"
    kept, lost = [names[s] for s in fate.persisting], [names[s] for s in fate.lost]
    if fate.outcome == Fate.COLLAPSE:
        them = "it" if len(lost) == 1 else "them"
        return (
            f"{with_verb(lost, 'collapses', 'collapse', most=5)}: the equations take {them} to zero and "
            "then below, where they no longer describe a population"
        )
    if not kept:
        return "every species dies out" if lost else "no species is present"
    if fate.state and len(kept) <= 4:
        vague = "a level that the data do not determine"
        levels = [
            f"{names[s]} {'at' if i else 'settles at'} {vague if s in fate.open_levels else number(fate.state[s])}"
            for i, s in enumerate(fate.persisting)
        ]
        clause = ("no species is lost: " if len(kept) > 1 and not lost else "") + listed(levels)
    else:
        how = "at steady levels" if fate.outcome == Fate.EQUILIBRIUM else "in lasting fluctuations"
        clause = f"{with_verb(kept, 'persists', 'persist', most=5)} {how}"
    return f"{clause}, while {with_verb(lost, 'dies', 'die', most=5)} out" if lost else clause


def fate_sentences(results: Results, model: str) -> list[Sentence]:
    """What becomes of the fullest community under `model`, and what could make it otherwise."""
    record, names = results.read(EquilibriaRecord, model), species_names(results, model)
    if record is None or not record.fates:
        return []
    first = record.fates[0]
    alike = [fate for fate in record.fates if fate.introduced == first.introduced]
    unlike = next((fate for fate in alike if _survivors(fate, names) != _survivors(first, names)), None)
    if unlike is None:
        where = ""
        if any(describe(fate, names) != describe(first, names) for fate in record.fates):
            whole = len(alike) == 1 and len(first.introduced) == len(first.start)
            where = " with all species together" if whole else f" in {_culture(first)}"
        text = f"Under the fitted {model}{where}, {describe(first, names)}."
    else:
        text = (
            f"Under the fitted {model}, the outcome differs between cultures. In {_culture(first)}, "
            f"{describe(first, names)}; in {_culture(unlike)}, {describe(unlike, names)}."
        )
    if first.after is not None:
        text = f"If left alone after the last event (time {number(first.after)}), u{text[1:]}"
    loose = open_rates(results, model)
    if loose and first.outcome == Fate.UNBOUNDED:
        text += f" That says nothing of the real population, since {loose}."
    if any(fate.disputed for fate in alike):
        text += " The data do not settle this: other values that fit about as well give another outcome."
    if results.require(PointRecord, model).repeats_events:
        text += " What would happen if the events went on was not analysed."
    others = "" if untouched_rates(results, model) else _other_states(record, first)
    remarks = near_extinction(results, model, first), others, _dissent(results, model)
    return [Sentence(Topic.FATE, " ".join(filter(None, [text, *remarks])), Weight.CRITICAL - 1, model)]


def open_rates(results: Results, model: str) -> str:
    """A clause that names the parameters of the equations that the data leave open; empty if there are none."""
    record = results.read(EquilibriaRecord, model)
    loose = record.undetermined_rates if record else ()
    return f"the data do not determine {listed(loose, most=4)}" if loose else ""


def rates_were_given(results: Results, model: str) -> bool:
    parameters = results.fits[model].parameters.values()
    return all(entry.status == "fixed" for entry in parameters if entry.kind == "model")


def untouched_rates(results: Results, model: str) -> list[str]:
    """Those that no count bears on at all, such as the competition between species that were only grown alone."""
    record = results.read(EquilibriaRecord, model)
    symmetries = results.fits[model].identifiability.symmetries
    unused = {name for each in symmetries if each.kind == "unused" for name in each.parameters}
    return [name for name in record.undetermined_rates if name in unused] if record else []


def _culture(fate: CultureFate) -> str:
    return f"“{fate.cultures[0]}”"


def _survivors(fate: CultureFate, names: dict[str, str]) -> tuple[Fate, frozenset[str]]:
    return fate.outcome, frozenset(names[state] for state in fate.persisting)


def whole_counts(results: Results, model: str) -> set[str]:
    """The measured quantities, if they are numbers of individuals."""
    curves = results.read(CurvesRecord, model)
    return set(curves.quantities) if curves and curves.whole_numbers else set()


def near_extinction(results: Results, model: str, fate: CultureFate) -> str:
    """Equations let a population recover from a fraction of an individual; a cage does not."""
    counts = whole_counts(results, model)
    lows = [(low, state) for state, low in fate.lowest.items() if state in counts and low < 0.5]
    if not lows:
        return ""
    low, state = min(lows)
    name = species_names(results, model)[state]
    return f"But {name} falls to {number(low, 1)} on the way, where a real population could be lost."


def _other_states(record: EquilibriaRecord, fate: CultureFate) -> str:
    stable = [
        each for each in record.equilibria if each.found.stability == "stable" and each.covers(fate.treatment)
    ]
    if len(stable) < 2:
        return ""
    return f"That depends on the starting numbers: the fit has {counted(len(stable), 'stable state')}."


def _dissent(results: Results, model: str) -> str:
    own = _survivors(fates_of(results, model)[0], species_names(results, model))
    gaps = {name: row.delta_aicc for name, row in results.rows(ComparisonRow).items()}
    for rival in results.ranked[1:] if model == results.ranked[0] else ():
        fates, names, gap = fates_of(results, rival), species_names(results, rival), gaps.get(rival, nan)
        if fates and (isnan(gap) or gap < CLOSE_RIVAL) and _survivors(fates[0], names) != own:
            standing = "" if isnan(gap) else ", which fits almost as well"
            return f"Under {rival}{standing}, {describe(fates[0], names)}."
    return ""

"""How probable each long-run outcome is, given the posterior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from popfit.report.figures.odds import (
    community,
    cultures_label,
    end_label,
    fullest_fates,
    mixes_starts,
    odds_plot,
    outcome_label,
)
from popfit.report.page.blocks import Block, Caution, Cell, Folded, Table
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.report.text.fates import open_rates, rates_were_given, untouched_rates
from popfit.report.text.names import species_names, time_unit
from popfit.wording import counted, interval, listed, number, probability

if TYPE_CHECKING:
    from popfit.report.figures.style import Colours
    from popfit.results.saved import Results


MOST_ROWS = 12
_WORTH_SAYING = 0.05
_ALL = {2: "both species", 3: "all three species", 4: "all four species", 5: "all five species"}

Record = Mapping[str, Any]
Names = Mapping[str, str]


def build(results: Results, colours: Colours) -> Section | None:
    analysed = [name for name in results.ranked if "outcomes" in results.models[name]]
    if not analysed:
        return None
    first, *others = analysed
    blocks = _findings(results, first, drawn=True)
    blocks += [Folded(f"Outcome probabilities under {name}", _findings(results, name)) for name in others]
    record, summary = results.models[first]["outcomes"], _summary(results, first)
    # Sure coexistence, reached for sure, needs saying once.
    text = " ".join(summary[:1] if _foregone(record) and _sure_coexistence(record) else summary)
    text = " ".join(filter(None, [text, _under_one(results, first), _rests_on_priors(results, first)]))
    return Section("How sure is the outcome?", blocks, [Sentence(Topic.FATE, text, Weight.MAJOR + 5, first)])


def _findings(results: Results, model: str, drawn: bool = False) -> list[Block]:
    record, names = results.models[model]["outcomes"], species_names(results, model)
    blocks: list[Block] = [" ".join(_summary(results, model))]
    if not record["converged"]:
        blocks.append(
            Caution(f"Sampling of {model} did not converge, so every probability here may be far from right.")
        )
    if loose := open_rates(results, model):
        blocks.append(Caution(f"The probabilities here may rest on the priors, since {loose}."))
    blocks.append(
        f"Each probability is a share of {counted(record['draws'], 'posterior draw')}, with a Monte Carlo "
        f"standard error of at most {number(record['monte_carlo_error'], 1)}. It covers the uncertainty of the "
        f"parameters, and takes {model} itself to be right however long the community runs."
    )
    if drawn:
        plot = odds_plot(model, record, names)
        blocks.append(Folded("The probabilities as a figure", [plot]) if _foregone(record) else plot)
    for each in record["equilibria"]:
        blocks += _gaps(each)
        if each["communities"]:
            blocks += _tables(model, each, names, time_unit(results, model))
    blocks.append(_fates(model, record["fates"], names))
    return blocks


def _rests_on_priors(results: Results, model: str) -> str:
    loose = "" if untouched_rates(results, model) else open_rates(results, model)
    return f"That may rest on the priors, since {loose}." if loose else ""


def _under_one(results: Results, model: str) -> str:
    """An equilibrium at a fraction of an individual is extinction by another name."""
    curves, names = results.drawing("curves", model), species_names(results, model)
    levels = [
        (density["q50"], names[state])
        for each in results.models[model]["outcomes"]["equilibria"]
        for stable in each["communities"]
        for state, density in stable["densities"].items()
        if curves and curves["whole_numbers"] and state in curves["quantities"] and stable["stable"] > 0.5
    ]
    level, name = min(levels, default=(1, ""))
    return f"But {name} would settle near {number(level, 1)}, under one individual." if level < 1 else ""


def _sure_coexistence(record: Record) -> bool:
    chances = [fate["all_persist"] for fate in fullest_fates(record)]
    return min(record["equilibria"][0]["coexistence"], *chances) > 0.99


def _foregone(record: Record) -> bool:
    """Whether practically every draw gives the same answers."""
    answers = [each["outcomes"] for each in record["equilibria"]] + [fate["ends"] for fate in record["fates"]]
    return len(record["equilibria"]) == 1 and all(each and each[0]["probability"] > 0.99 for each in answers)


def _summary(results: Results, model: str) -> list[str]:
    record, names = results.models[model]["outcomes"], species_names(results, model)
    states = results.model(model).states
    whole = _together(
        states, names, (results.drawing("outcomes", model) or {}).get("states_are_species", False)
    )
    opening = "Allowing for uncertainty in the parameters"
    if rates_were_given(results, model):
        opening = "With the model's parameters taken as exact"
    if not record["converged"]:
        opening = "Provisionally, since sampling did not converge"
    sentences = []
    usable = [each for each in record["equilibria"] if each["unclassified"] <= each["draws"] / 2]
    if (untouched := untouched_rates(results, model)) and len(states) > 1:
        sentences.append(
            f"The data cannot tell whether {whole} coexist: no count bears on {listed(untouched, most=4)}"
        )
    elif usable and not all(_centre(each, states) for each in usable):
        chances = [probability(each["coexistence"]) + _in(each) for each in usable]
        verb = "coexist stably" if len(states) > 1 else "has a stable positive equilibrium"
        sentences.append(f"{opening}, {whole} {verb} with probability {listed(chances, most=4)}")
        if len(usable) == 1:
            sentences[0] += _alternative(usable[0])
    elif usable:
        sentences.append(f"{opening}, {whole} circle an equilibrium that neither attracts nor repels")
    fullest = fullest_fates(record)
    where, size = "from the experiment's own start", len(fullest[0]["introduced"])
    if size < len(states):
        where = "grown alone" if size == 1 else "in the fullest cultures, which lack some species"
    if any(fate["after"] is not None for fate in results.models[model].get("fates", ())):
        where += ", once left alone"
    introduced_before = sentences and (record["converged"] or not untouched)
    lead = where.capitalize() if introduced_before else f"{opening}, {where}"
    if len(fullest) == 1:
        sentences.append(
            f"{lead}, {_ends(fullest[0], names)}"
            + (", for a culture picked at random" if mixes_starts(fullest[0]) else "")
        )
    elif len(fullest) == 2 and _ends(fullest[0], names) != _ends(fullest[1], names):
        parts = [f"{_ends(fate, names)} in {cultures_label(fate, quoted=True)}" for fate in fullest]
        sentences.append(f"{lead}, {'; '.join(parts)}")
    else:
        chances = [probability(p) for p in sorted({fate["all_persist"] for fate in fullest})]
        span = chances[0] if chances[0] == chances[-1] else f"{chances[0]} to {chances[-1]}, by culture"
        sentences.append(f"{lead}, the probability that no species is lost is {span}")
    return [f"{sentence}." for sentence in sentences]


def _together(states: Sequence[str], names: Names, are_species: bool) -> str:
    if are_species and len(states) > 1:
        return _ALL.get(len(states), f"all {len(states)} species")
    return listed([names[state] for state in states], most=4)


def _centre(record: Record, states: Sequence[str]) -> bool:
    neutral = [o for o in record["outcomes"] if not o["stable"] and list(states) in o["neutral"]]
    return sum(outcome["probability"] for outcome in neutral) > 0.99


def _in(record: Record) -> str:
    return f" in {record['treatment']}" if "treatment" in record else ""


def _alternative(record: Record) -> str:
    """What a reader would otherwise take for granted: one stable end, and no draws left out."""
    clauses = [
        f"{text} with probability {probability(chance)}"
        for text, chance in (
            ("the outcome depends on the start", record["multistable"]),
            ("no equilibrium is stable", record["no_stable_equilibrium"]),
            ("the equilibria could not be classified", record["unclassified"] / record["draws"]),
        )
        if chance >= _WORTH_SAYING
    ]
    return f"; {listed(clauses)}" if clauses else ""


def _ends(fate: Record, names: Names) -> str:
    """The most probable sets of survivors, whether they settle or fluctuate."""
    chances: dict[str, float] = {}
    for end in fate["ends"]:
        kept = [names[state] for state in end["persisting"]]
        if end["outcome"] in ("undetermined", "unbounded"):
            text = "the fate is undetermined" if end["outcome"] == "undetermined" else "growth is unbounded"
        elif end["outcome"] == "collapse":
            text = "a population collapses to below zero"
        elif not kept:
            text = "everything dies out"
        elif len(kept) == len(fate["introduced"]):
            text = "no species is lost" if len(kept) > 1 else f"{kept[0]} persists"
        else:
            text = f"{listed(kept, most=3)} alone {'persists' if len(kept) == 1 else 'persist'}"
        chances[text] = chances.get(text, 0) + end["probability"]
    (first, chance), *rest = sorted(chances.items(), key=lambda item: -item[1])
    others = [f"{text} with {probability(p)}" for text, p in rest[:2] if p >= _WORTH_SAYING]
    return listed([f"{first} with probability {probability(chance)}", *others])


def _gaps(record: Record) -> list[Block]:
    blocks: list[Block] = []
    if record["unclassified"]:
        blocks.append(
            Caution(
                f"{record['unclassified']:,} of {record['draws']:,} draws{_in(record)} could not be classified, "
                "most often because their equilibria form a line. They count towards no outcome."
            )
        )
    if not record["complete"] and record["communities"]:
        blocks.append(
            f"The equilibria of the draws{_in(record)} were found by search, so some may be missing."
        )
    return blocks


def _tables(model: str, record: Record, names: Names, unit: str) -> list[Block]:
    ranked = sorted(record["communities"], key=lambda each: (-each["stable"], -len(each["species"])))
    shown = [each for each in ranked if each["species"] or each["stable"]][:MOST_ROWS]
    subject, per = model + _in(record), f" per {unit}" if unit else ""
    cut = f" The {MOST_ROWS} most often stable are shown." if len(ranked) > MOST_ROWS + 1 else ""
    rows: list[list[Cell]] = [
        [
            community(each["species"], names),
            probability(each["exists"]),
            probability(each["stable"]),
            "; ".join(
                (f"{names[state]} " if len(each["species"]) > 1 else "") + _spread(density)
                for state, density in each["densities"].items()
            ),
            _spread(each["leading_eigenvalue"]) if each["leading_eigenvalue"] else None,
        ]
        for each in shown
    ]
    caption = (
        f"Probability that {subject} has an equilibrium with exactly these species, and that it is stable. "
        f"Densities and the real part of the leading eigenvalue{per} are medians with 90% equal-tailed credible "
        f"intervals, among the draws that have the equilibrium.{cut}"
    )
    invasions: list[list[Cell]] = [
        [community(each["species"], names), names[state], _spread(rate), probability(rate["positive"])]
        for each in shown
        for state, rate in each["invasion_rates"].items()
    ]
    outcomes: list[list[Cell]] = [
        [outcome_label(each, names), probability(each["probability"])]
        for each in record["outcomes"][:MOST_ROWS]
    ]
    details: list[Block] = [
        Table(f"Which equilibria of {subject} are stable together.", ["Stable", "Probability"], outcomes)
    ]
    if invasions:
        about = (
            f"Growth rate{per} of a rare invader at each equilibrium of {subject}: median and 90% equal-tailed "
            "credible interval, among the draws that have the equilibrium."
        )
        columns = ["Residents", "Invader", "Growth rate", "Probability it grows"]
        details.append(Table(about, columns, invasions[: 4 * MOST_ROWS]))
    table = Table(caption, ["Species", "Exists", "Stable", "Densities", "Leading eigenvalue"], rows)
    return [*([table] if rows else []), Folded(f"Stable sets and invasion rates{_in(record)}", details)]


def _spread(spread: Record) -> str:
    return f"{number(spread['q50'])} ({interval(spread['q05'], spread['q95'])})"


def _fates(model: str, fates: Sequence[Record], names: Names) -> Block:
    rows: list[list[Cell]] = [
        [
            cultures_label(fate) if position == 0 else "",
            end_label(end, names),
            probability(end["probability"]),
        ]
        for fate in fates[:MOST_ROWS]
        for position, end in enumerate(fate["ends"][:6])
    ]
    caption = f"Where each culture ends under {model} if left alone after its last event."
    if len(fates) > MOST_ROWS or any(len(fate["ends"]) > 6 for fate in fates):
        caption += " The list is cut short; results.json has all of it."
    return Folded(
        "Fate of each culture", [Table(caption, ["Culture", "In the long run", "Probability"], rows)]
    )

"""How probable each long-run outcome is, given the posterior."""

from collections.abc import Mapping, Sequence

from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.outcomes.result import Odds, Spread
from popfit.long_run.result import CultureOdds, InTreatment, OutcomeOdds
from popfit.report.figures.odds import odds_plot
from popfit.report.page.blocks import Block, Caution, Cell, Folded, Table, best_in_full
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.report.text.fates import fates_of, open_rates, rates_were_given, untouched_rates, whole_counts
from popfit.report.text.names import species_names, time_unit
from popfit.report.text.outcomes import community, cultures_label, fate_rows, mixes_starts, stable_label
from popfit.results.records.long_run import OutcomesRecord
from popfit.results.saved import Results
from popfit.wording import counted, interval, listed, number, probability

MOST_ROWS = 12
_WORTH_SAYING = 0.05
_UNSETTLED = {
    Fate.UNDETERMINED: "the fate is undetermined",
    Fate.UNBOUNDED: "growth is unbounded",
    Fate.COLLAPSE: "a population collapses to below zero",
}
_ALL = {2: "both species", 3: "all three species", 4: "all four species", 5: "all five species"}


def build(results: Results) -> Section | None:
    if not (records := results.each(OutcomesRecord)):
        return None
    first = next(iter(records))
    findings = {name: _findings(results, name, own, drawn=name == first) for name, own in records.items()}
    blocks = best_in_full("Outcome probabilities under", findings)
    odds, summary = records[first].odds, _summary(results, first, records[first])
    # Sure coexistence, reached for sure, needs saying once.
    text = " ".join(summary[:1] if _foregone(odds) and _sure_coexistence(odds) else summary)
    text = " ".join(filter(None, [text, _under_one(results, first, odds), _rests_on_priors(results, first)]))
    return Section("How sure is the outcome?", blocks, [Sentence(Topic.FATE, text, Weight.MAJOR + 5, first)])


def _findings(results: Results, model: str, record: OutcomesRecord, *, drawn: bool) -> list[Block]:
    odds, names = record.odds, species_names(results, model)
    blocks: list[Block] = [" ".join(_summary(results, model, record))]
    if not record.converged:
        blocks.append(
            Caution(f"Sampling of {model} did not converge, so every probability here may be far from right.")
        )
    if loose := open_rates(results, model):
        blocks.append(Caution(f"The probabilities here may rest on the priors, since {loose}."))
    blocks.append(
        f"Each probability is a share of {counted(odds.draws, 'posterior draw')}, with a Monte Carlo "
        f"standard error of at most {number(record.monte_carlo_error, 1)}. It covers the uncertainty of the "
        f"parameters, and takes {model} itself to be right however long the community runs."
    )
    if drawn:
        plot = odds_plot(model, record, names)
        blocks.append(Folded("The probabilities as a figure", [plot]) if _foregone(odds) else plot)
    for each in odds.equilibria:
        blocks += _gaps(each.found, _in(each))
        if each.found.communities:
            blocks += _tables(model, each.found, _in(each), names, time_unit(results, model))
    blocks.append(_fates(model, odds.fates, names))
    return blocks


def _rests_on_priors(results: Results, model: str) -> str:
    loose = "" if untouched_rates(results, model) else open_rates(results, model)
    return f"That may rest on the priors, since {loose}." if loose else ""


def _under_one(results: Results, model: str, odds: OutcomeOdds) -> str:
    """An equilibrium at a fraction of an individual is extinction by another name."""
    counts, names = whole_counts(results, model), species_names(results, model)
    levels = [
        (density.q50, names[state])
        for each in odds.equilibria
        for stable in each.found.communities
        for state, density in stable.densities.items()
        if state in counts and stable.stable > 0.5
    ]
    level, name = min(levels, default=(1, ""))
    return f"But {name} would settle near {number(level, 1)}, under one individual." if level < 1 else ""


def _sure_coexistence(odds: OutcomeOdds) -> bool:
    chances = [fate.all_persist for fate in odds.fullest]
    return min(odds.equilibria[0].found.coexistence, *chances) > 0.99


def _foregone(odds: OutcomeOdds) -> bool:
    """Whether practically every draw gives the same answers."""
    answers = [each.found.outcomes for each in odds.equilibria] + [fate.ends for fate in odds.fates]
    return len(odds.equilibria) == 1 and all(each and each[0].probability > 0.99 for each in answers)


def _summary(results: Results, model: str, record: OutcomesRecord) -> list[str]:
    odds, names = record.odds, species_names(results, model)
    states = results.model(model).states
    whole = _together(states, names, record.states_are_species)
    opening = "Allowing for uncertainty in the parameters"
    if rates_were_given(results, model):
        opening = "With the model's parameters taken as exact"
    if not record.converged:
        opening = "Provisionally, since sampling did not converge"
    sentences = []
    usable = [each for each in odds.equilibria if each.found.unclassified <= each.found.draws / 2]
    if (untouched := untouched_rates(results, model)) and len(states) > 1:
        sentences.append(
            f"The data cannot tell whether {whole} coexist: no count bears on {listed(untouched, most=4)}"
        )
    elif usable and not all(_centre(each.found, states) for each in usable):
        chances = [probability(each.found.coexistence) + _in(each) for each in usable]
        verb = "coexist stably" if len(states) > 1 else "has a stable positive equilibrium"
        sentences.append(f"{opening}, {whole} {verb} with probability {listed(chances, most=4)}")
        if len(usable) == 1:
            sentences[0] += _alternative(usable[0].found)
    elif usable:
        sentences.append(f"{opening}, {whole} circle an equilibrium that neither attracts nor repels")
    fullest = odds.fullest
    where, size = "from the experiment's own start", len(fullest[0].introduced)
    if size < len(states):
        where = "grown alone" if size == 1 else "in the fullest cultures, which lack some species"
    if any(fate.after is not None for fate in fates_of(results, model)):
        where += ", once left alone"
    introduced_before = sentences and (record.converged or not untouched)
    lead = where.capitalize() if introduced_before else f"{opening}, {where}"
    if len(fullest) == 1:
        whose = ", for a culture picked at random" if mixes_starts(fullest[0]) else ""
        sentences.append(f"{lead}, {_survivors(fullest[0], names)}{whose}")
    elif len(fullest) == 2 and _survivors(fullest[0], names) != _survivors(fullest[1], names):
        parts = [f"{_survivors(fate, names)} in {cultures_label(fate, quoted=True)}" for fate in fullest]
        sentences.append(f"{lead}, {'; '.join(parts)}")
    else:
        chances = [probability(p) for p in sorted({fate.all_persist for fate in fullest})]
        span = chances[0] if chances[0] == chances[-1] else f"{chances[0]} to {chances[-1]}, by culture"
        sentences.append(f"{lead}, the probability that no species is lost is {span}")
    return [f"{sentence}." for sentence in sentences]


def _together(states: Sequence[str], names: Mapping[str, str], are_species: bool) -> str:
    if are_species and len(states) > 1:
        return _ALL.get(len(states), f"all {len(states)} species")
    return listed([names[state] for state in states], most=4)


def _centre(record: Odds, states: Sequence[str]) -> bool:
    neutral = [o for o in record.outcomes if not o.stable and tuple(states) in o.neutral]
    return sum(outcome.probability for outcome in neutral) > 0.99


def _in(each: InTreatment[Odds]) -> str:
    return f" in {each.treatment}" if each.treatment else ""


def _alternative(record: Odds) -> str:
    """What a reader would otherwise take for granted: one stable end, and no draws left out."""
    clauses = [
        f"{text} with probability {probability(chance)}"
        for text, chance in (
            ("the outcome depends on the start", record.multistable),
            ("no equilibrium is stable", record.no_stable_equilibrium),
            ("the equilibria could not be classified", record.unclassified / record.draws),
        )
        if chance >= _WORTH_SAYING
    ]
    return f"; {listed(clauses)}" if clauses else ""


def _survivors(fate: CultureOdds, names: Mapping[str, str]) -> str:
    """The most probable sets of survivors, whether they settle or fluctuate."""
    chances: dict[str, float] = {}
    for share in fate.ends:
        kept = [names[state] for state in share.persisting]
        if not share.outcome.settled:
            text = _UNSETTLED[share.outcome]
        elif not kept:
            text = "everything dies out"
        elif len(kept) == len(fate.introduced):
            text = "no species is lost" if len(kept) > 1 else f"{kept[0]} persists"
        else:
            text = f"{listed(kept, most=3)} alone {'persists' if len(kept) == 1 else 'persist'}"
        chances[text] = chances.get(text, 0) + share.probability
    (first, chance), *rest = sorted(chances.items(), key=lambda item: -item[1])
    others = [f"{text} with {probability(p)}" for text, p in rest[:2] if p >= _WORTH_SAYING]
    return listed([f"{first} with probability {probability(chance)}", *others])


def _gaps(record: Odds, where: str) -> list[Block]:
    blocks: list[Block] = []
    if record.unclassified:
        text = f"{record.unclassified:,} of {record.draws:,} draws{where} could not be classified, "
        text += "most often because their equilibria form a line. They count towards no outcome."
        blocks.append(Caution(text))
    if not record.complete and record.communities:
        blocks.append(f"The equilibria of the draws{where} were found by search, so some may be missing.")
    return blocks


def _tables(model: str, record: Odds, where: str, names: Mapping[str, str], unit: str) -> list[Block]:
    ranked = sorted(record.communities, key=lambda each: (-each.stable, -len(each.species)))
    shown = [each for each in ranked if each.species or each.stable][:MOST_ROWS]
    subject, per = model + where, f" per {unit}" if unit else ""
    cut = f" The {MOST_ROWS} most often stable are shown." if len(ranked) > MOST_ROWS + 1 else ""
    rows: list[list[Cell]] = [
        [
            community(each.species, names),
            probability(each.exists),
            probability(each.stable),
            "; ".join(
                (f"{names[state]} " if len(each.species) > 1 else "") + _spread(density)
                for state, density in each.densities.items()
            ),
            _spread(each.leading_eigenvalue) if each.leading_eigenvalue else None,
        ]
        for each in shown
    ]
    caption = (
        f"Probability that {subject} has an equilibrium with exactly these species, and that it is stable. "
        f"Densities and the real part of the leading eigenvalue{per} are medians with 90% equal-tailed credible "
        f"intervals, among the draws that have the equilibrium.{cut}"
    )
    invasions: list[list[Cell]] = [
        [community(each.species, names), names[state], _spread(rate), probability(rate.positive)]
        for each in shown
        for state, rate in each.invasion_rates.items()
    ]
    outcomes: list[list[Cell]] = [
        [stable_label(each, names), probability(each.probability)] for each in record.outcomes[:MOST_ROWS]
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
    return [*([table] if rows else []), Folded(f"Stable sets and invasion rates{where}", details)]


def _spread(spread: Spread) -> str:
    return f"{number(spread.q50)} ({interval(spread.q05, spread.q95)})"


def _fates(model: str, fates: Sequence[CultureOdds], names: Mapping[str, str]) -> Block:
    rows = fate_rows(fates[:MOST_ROWS], names, probability)
    caption = f"Where each culture ends under {model} if left alone after its last event."
    if len(rows) < sum(len(fate.ends) for fate in fates):
        caption += " The list is cut short; results.json has all of it."
    table = Table(caption, ["Culture", "In the long run", "Probability"], rows)
    return Folded("Fate of each culture", [table])

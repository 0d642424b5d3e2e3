"""The part of the bootstrap's section that counts the long-run outcomes of its refits."""

from popfit.long_run.result import OutcomeOdds
from popfit.report.page.blocks import Block, Cell, Folded, Table
from popfit.report.page.section import Sentence, Topic, Weight
from popfit.report.text.fates import rates_were_given
from popfit.report.text.names import species_names
from popfit.report.text.outcomes import cultures_label, fate_label
from popfit.results.records.long_run import RefitOutcomesRecord
from popfit.results.saved import Results
from popfit.wording import counted, listed, percent

MOST_ROWS = 24
SURE = 0.9


def refit_outcomes(results: Results, best: str) -> tuple[list[Block], list[Sentence]]:
    """Blocks for every model, and a sentence for the `best` of those that were refitted."""
    blocks, sentences = list[Block](), []
    for name, record in results.each(RefitOutcomesRecord).items():
        if loose := record.outcomes_withheld_for:
            blocks.append(
                f"The long-run outcomes of the refits of {name} are not counted. The data do not determine "
                f"{listed(loose, most=4)}, and refits that leave such values alone would seem to agree."
            )
        elif record.outcomes:
            table = _fates(results, name, record.outcomes)
            blocks.append(table if name == best else Folded(f"Long-run outcomes of {name}", [table]))
            if name == best and not rates_were_given(results, name):
                sentences.append(_sentence(results, name, record.outcomes))
    return blocks, sentences


def _fates(results: Results, model: str, outcomes: OutcomeOdds) -> Table:
    names = species_names(results, model)
    rows: list[list[Cell]] = [
        ["" if position else cultures_label(fate), fate_label(share, names), percent(share.probability)]
        for fate in outcomes.fates
        for position, share in enumerate(fate.ends[:6])
    ]
    refits = counted(outcomes.draws, "refit")
    caption = f"Where each culture ends if left alone after its last event, in {refits} of {model}."
    caption += " results.json has the rest." if len(rows) > MOST_ROWS else ""
    return Table(caption, ["Culture", "In the long run", "Share of refits"], rows[:MOST_ROWS])


def _sentence(results: Results, model: str, outcomes: OutcomeOdds) -> Sentence:
    fate, names = outcomes.fates[0], species_names(results, model)
    shares = [f"“{fate_label(share, names)}” in {percent(share.probability)}" for share in fate.ends[:2]]
    where = f" for “{fate.cultures[0]}”" if len(outcomes.fates) > 1 else ""
    text = f"Over {counted(outcomes.draws, 'bootstrap refit')}, the outcome{where} is {listed(shares)}."
    doubtful = fate.ends[0].probability < SURE
    return Sentence(Topic.FATE, text, Weight.MAJOR if doubtful else Weight.MINOR, model)

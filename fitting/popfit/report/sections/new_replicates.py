"""With random effects: the share of new replicates that meet each fate."""

from popfit.report.page.blocks import Block, Cell, Table, best_in_full
from popfit.report.page.section import Section
from popfit.report.text.effects import random_names
from popfit.report.text.names import species_names
from popfit.report.text.outcomes import MOST_ENDS, fate_label
from popfit.report.text.process import SKELETON, has_process
from popfit.report.verdicts.new_replicates import group_label, new_replicates_verdict, share_text, shares_kept
from popfit.results.records.replicates import ReplicatesRecord
from popfit.results.saved import Results
from popfit.wording import counted, listed, number

MOST_GROUPS = 12


def build(results: Results) -> Section | None:
    if not (records := results.each(ReplicatesRecord)):
        return None
    lead = (
        "Replicates that are set up alike can end differently, since each has values of its own. A share of new "
        "replicates is not a probability for the typical one: more data would settle what the typical one does, and "
        "narrow the intervals here, but would leave the replicates as different as they are."
    )
    findings = {name: _findings(results, name, own) for name, own in records.items()}
    verdict = new_replicates_verdict(results, next(iter(records)))
    blocks = [lead, *best_in_full("New replicates under", findings)]
    return Section("What share of new replicates?", blocks, [verdict] if verdict else [])


def _findings(results: Results, model: str, record: ReplicatesRecord) -> list[Block]:
    names, groups = species_names(results, model), record.new_replicates
    rows: list[list[Cell]] = [
        ["" if place else group_label(group, groups), fate_label(end, names), share_text(end)]
        for group in groups[:MOST_GROUPS]
        for place, end in enumerate(group.ends[:MOST_ENDS])
    ]
    caption = f"Where new replicates end under {model} if left alone, {record.replicates_over.scope}."
    noisiest = max(groups, key=lambda group: max(end.monte_carlo_error for end in group.ends))
    error = max(end.monte_carlo_error for end in noisiest.ends)
    if noisiest.draws > 1:
        caption += (
            f" In brackets are 90% intervals over {counted(noisiest.draws, 'draw')} of the medians and spreads, "
            f"with {noisiest.per_draw:,} new replicates for each."
        )
    if error:
        caption += (
            f" A share has a Monte Carlo standard error of up to {number(100 * error, 1)}% of the replicates"
        )
        caption += " in one draw, which can only widen the intervals." if noisiest.draws > 1 else "."
    if len(rows) < sum(len(group.ends) for group in groups):
        caption += " The list is cut short; results.json has all of it."
    scope = (
        f"In {model}, only {listed(random_names(results, model), most=10)} may differ between "
        f"replicates, {'each independently of the others and ' if len(random_names(results, model)) > 1 else ''}"
        "for good. If rates really rise and fall together, or other ones differ too, the shares would change."
    )
    if has_process(results, model):
        scope += f" These fates are those of {SKELETON}."
    table = Table(caption, ["Culture", "In the long run", "Share of new replicates"], rows)
    return [shares_kept(results, model, record), table, scope]

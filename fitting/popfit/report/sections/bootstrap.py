"""What the bootstrap says of the intervals, the choice of model and the long-run outcome."""

from popfit.estimate.bootstrap.intervals import BootstrapSummary, Wins
from popfit.report.figures.style import Colours
from popfit.report.page.blocks import Block, Caution, Cell, Folded, Table
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.report.sections.refit_outcomes import refit_outcomes
from popfit.report.text.names import data_summary
from popfit.results.records.intervals import BesideRecord, BootstrapRecord, WinsRecord
from popfit.results.saved import Results
from popfit.wording import counted, interval, listed, percent

SURE = 0.9
FEW_REPLICATES = 10
_HOW = {"replicates": "resamples of whole replicates", "parametric": "data sets simulated from the fit"}


def build(results: Results, colours: Colours) -> Section | None:
    done, skipped = results.each(BootstrapRecord), results.skipped(BootstrapRecord)
    blocks: list[Block] = [Caution(f"{name}: {why}") for name, why in skipped.items()]
    if not done:
        return Section("Bootstrap", blocks) if blocks else None
    best, record = next(iter(done.items()))
    blocks.append(_method(record))
    if record.method == "replicates" and (count := data_summary(results, best).replicates) < FEW_REPLICATES:
        text = (
            f"With only {count} replicates, an interval from resampling them can by chance be far too narrow. "
            "Compare it with the parametric one below, and quote the wider."
        )
        blocks.append(Caution(text))
    tally = results.read(WinsRecord)
    verdicts = [_verdict(tally.wins, tally.method)] if tally and tally.wins.compared else []
    blocks += [_refits(done, tally.wins if tally else None), *(verdict.text for verdict in verdicts)]
    if record.parametric:
        both = [_both(results, name, own.parametric) for name, own in done.items() if own.parametric]
        blocks.append(Folded("Both kinds of interval, side by side", both))
    outcomes, said = refit_outcomes(results, best)
    return Section("Bootstrap", blocks + outcomes, verdicts + said)


def _method(record: BootstrapRecord) -> str:
    text = f"Each model was refitted to {record.count:,} {_HOW[record.method]}. "
    if record.method == "replicates":
        text += "That allows for errors that are correlated within a replicate, and for a noise model that is wrong."
    else:
        text += (
            "That takes the model and its noise to be right. Whole replicates were not resampled: "
            f"{record.why_not_replicates}."
        )
    return (
        f"{text} A parameter that is on a bound or undetermined gets no interval this way; use its profile."
    )


def _refits(done: dict[str, BootstrapRecord], wins: Wins | None) -> Table:
    columns = ["Model", "Refits", "Failed"]
    rows: list[list[Cell]] = [[name, own.count, own.failed] for name, own in done.items()]
    caption = "Bootstrap refits. Those that failed are left out of the intervals."
    if wins:
        columns.append("Lowest AICc")
        rows = [[*row, percent(wins.shares.get(name))] for row, name in zip(rows, done, strict=True)]
        caption += (
            f" Wins are shares of the {counted(wins.compared, 'data set')} to which every model was refitted."
        )
    return Table(caption, columns, rows)


def _verdict(wins: Wins, method: str) -> Sentence:
    (best, share), *others = wins.shares.items()
    rivals = [
        f"{name} in {percent(own)}" for name, own in sorted(others, key=lambda item: -item[1])[:2] if own
    ]
    where = _HOW["replicates"] if method == "replicates" else "data sets simulated from it"
    text = listed([f"{best} comes first in {percent(share)} of {wins.compared:,} {where}", *rivals])
    if share < SURE:
        return Sentence(
            Topic.VERDICT, f"Another experiment could rank the models otherwise: {text}.", Weight.MAJOR + 10
        )
    return Sentence(Topic.VERDICT, f"{text}.", Weight.NOTABLE if method == "replicates" else Weight.MINOR - 1)


def _both(results: Results, model: str, parametric: BootstrapSummary) -> Table:
    rows = [
        [name, interval(*own.bootstrap), interval(*parametric.intervals[name])]
        for name, own in results.require(BesideRecord, model).parameters.items()
        if own.bootstrap
    ]
    caption = (
        f"95% bootstrap intervals of {model}. If those by replicates are much the wider, the replicates differ in "
        f"ways that the noise model lacks. Of the parametric refits, {parametric.failed:,} failed."
    )
    return Table(caption, ["Parameter", "By replicates", "Parametric"], rows)

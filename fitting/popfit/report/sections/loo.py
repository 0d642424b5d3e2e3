"""The models compared by their whole posteriors: leave-one-out cross-validation."""

from collections.abc import Mapping, Sequence

from popfit.estimate.compare import ComparisonRow
from popfit.estimate.posterior.summary import LooScore
from popfit.report.page.blocks import Block, Caution, Cell, Table
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.report.verdicts.ranking import clearly_worse
from popfit.results.records.posterior import PredictiveRecord
from popfit.results.saved import Results
from popfit.wording import counted, decimals, listed

_CAVEATS = {
    "observation": "The score treats observations as independent. Where those from one cage or series stray "
    "together, its differences are too confident, like those of AICc.",
    "replicate": "With process noise or random effects a replicate's counts inform one another, so whole "
    "replicates are left out, for every model, and each is predicted as a new one. The score of such a model rests "
    "on an approximation: its filter, or Laplace's.",
}


def build(results: Results) -> Section | None:
    ranking = results.rows(ComparisonRow)
    if len(ranking) < 2:
        return None
    blocks: list[Block] = [
        Caution(f"{name} has no leave-one-out score: {record.loo.skipped}.")
        for name in results.fits
        if (record := results.read(PredictiveRecord, name)) and record.loo.skipped
    ]
    scores = dict(sorted(results.rows(LooScore).items(), key=lambda item: -item[1].elpd_loo))
    sentences = []
    if len(scores) > 1:
        verdict, overturns = _verdict(scores, [row for name, row in ranking.items() if name in scores])
        whole = any(record.loo.by_replicate for record in results.each(PredictiveRecord).values())
        unit = "replicate" if whole else "observation"
        blocks += [f"{verdict} {_CAVEATS[unit]}", _table(scores, unit)]
        if doubtful := {name: own.high_pareto_k for name, own in scores.items() if own.high_pareto_k}:
            counts = (f"{counted(count, unit)} under {name}" for name, count in doubtful.items())
            blocks.append(
                Caution(f"Pareto k is too high for {listed(counts, most=4)}, which flatters the score.")
            )
        if overturns:
            sentences.append(Sentence(Topic.CAUTION, verdict, Weight.MAJOR))
    return Section("Leave-one-out comparison", blocks, sentences) if blocks else None


def _verdict(scores: Mapping[str, LooScore], by_aicc: Sequence[ComparisonRow]) -> tuple[str, bool]:
    """The sentence, and whether it goes against what AICc said."""
    best, second, *_ = scores
    tied = [name for name, score in scores.items() if not clearly_worse(score)]
    if len(tied) > 1:
        gap = _gap(scores[tied[1]])
        text = f"Leave-one-out prediction cannot tell {listed(tied, most=4)} apart (difference {gap})."
        lead = by_aicc[1].least_gap - by_aicc[0].delta_aicc
        return text, lead >= 10 or by_aicc[0].model not in tied
    disagrees = best != by_aicc[0].model
    who = "Leave-one-out prediction, unlike AICc," if disagrees else "Leave-one-out prediction"
    return f"{who} favours {best} over {second} (difference {_gap(scores[second])}).", disagrees


def _gap(row: LooScore) -> str:
    return f"{decimals(row.delta_elpd_loo)}, standard error {decimals(row.delta_elpd_loo_se)}"


def _table(scores: Mapping[str, LooScore], unit: str) -> Table:
    rows = list(scores.values())
    columns: dict[str, list[Cell]] = {
        "Model": list(scores),
        "ELPD": [decimals(row.elpd_loo) for row in rows],
        "SE": [decimals(row.elpd_loo_se) for row in rows],
        "Effective parameters": [decimals(row.p_loo) for row in rows],
        "Behind the best": [decimals(row.delta_elpd_loo) for row in rows],
        "SE of that": [decimals(row.delta_elpd_loo_se) for row in rows],
        "High Pareto k": [row.high_pareto_k for row in rows],
    }
    caption = (
        f"PSIS-LOO. ELPD sums the log probability given to each {unit} when it is left out; higher is "
        f"better. SE is one standard error. The last column counts {unit}s for which the estimate is unreliable."
    )
    return Table.by_column(caption, columns, [0] if all(map(clearly_worse, rows[1:])) else [])

"""The models compared by their whole posteriors: leave-one-out cross-validation."""

from typing import Any

from popfit.report.figures.style import Colours
from popfit.report.page.blocks import Block, Caution, Cell, Table
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.results.saved import Results
from popfit.wording import counted, decimals, listed

# The standard error of a small difference is itself unreliable, so a difference must be large both ways.
LEAST_DIFFERENCE, LEAST_ERRORS = 4.0, 2.0


def build(results: Results, colours: Colours) -> Section | None:
    if len(results.comparison) < 2 or not any("posterior" in record for record in results.models.values()):
        return None
    blocks: list[Block] = [
        Caution(f"{name} has no leave-one-out score: {reason}.")
        for name, record in results.models.items()
        if (reason := record.get("posterior", {}).get("loo", {}).get("skipped"))
    ]
    rows = sorted((row for row in results.comparison if "elpd_loo" in row), key=lambda row: -row["elpd_loo"])
    sentences = []
    if len(rows) > 1:
        verdict, overturns = _verdict(rows, [row for row in results.comparison if "elpd_loo" in row])
        blocks += [
            f"{verdict} The score treats observations as independent. Where those from one cage or series "
            "stray together, its differences are too confident, like those of AICc.",
            _table(rows),
        ]
        if doubtful := [row for row in rows if row["high_pareto_k"]]:
            counts = (
                f"{counted(row['high_pareto_k'], 'observation')} under {row['model']}" for row in doubtful
            )
            blocks.append(
                Caution(f"Pareto k is too high for {listed(counts, most=4)}, which flatters the score.")
            )
        if overturns:
            sentences.append(Sentence(Topic.CAUTION, verdict, Weight.MAJOR))
    return Section("Leave-one-out comparison", blocks, sentences) if blocks else None


def _verdict(rows: list[dict[str, Any]], by_aicc: list[dict[str, Any]]) -> tuple[str, bool]:
    """The sentence, and whether it goes against what AICc said."""
    best, second = rows[:2]
    tied = [row["model"] for row in rows if not _clearly_worse(row)]
    if len(tied) > 1:
        closest = next(row for row in rows[1:] if row["model"] in tied)
        text = (
            f"Leave-one-out prediction cannot tell {listed(tied, most=4)} apart (difference {_gap(closest)})."
        )
        lead = (by_aicc[1]["delta_aicc"] or 0) - (by_aicc[0]["delta_aicc"] or 0)
        return text, lead >= 10 or by_aicc[0]["model"] not in tied
    disagrees = best["model"] != by_aicc[0]["model"]
    text = f"Leave-one-out prediction{', unlike AICc,' * disagrees} favours {best['model']} over {second['model']}"
    return f"{text} (difference {_gap(second)}).", disagrees


def _clearly_worse(row: dict[str, Any]) -> bool:
    return row["delta_elpd_loo"] > max(LEAST_DIFFERENCE, LEAST_ERRORS * row["delta_elpd_loo_se"])


def _gap(row: dict[str, Any]) -> str:
    return f"{decimals(row['delta_elpd_loo'])}, standard error {decimals(row['delta_elpd_loo_se'])}"


def _table(rows: list[dict[str, Any]]) -> Table:
    keys = ("elpd_loo", "elpd_loo_se", "p_loo", "delta_elpd_loo", "delta_elpd_loo_se")
    cells: list[list[Cell]] = [
        [row["model"], *(decimals(row[key]) for key in keys), row["high_pareto_k"]] for row in rows
    ]
    caption = (
        "PSIS-LOO. ELPD sums the log probability given to each observation when it is left out; higher is "
        "better. SE is one standard error. The last column counts observations for which the estimate is unreliable."
    )
    columns = [
        "Model",
        "ELPD",
        "SE",
        "Effective parameters",
        "Behind the best",
        "SE of that",
        "High Pareto k",
    ]
    return Table(caption, columns, cells, [0] if all(map(_clearly_worse, rows[1:])) else [])

"""Saying which rises and falls in the data the fitted curves lack."""

from dataclasses import dataclass, field

from popfit.estimate.checks.trends import Trend
from popfit.report.page.blocks import Table
from popfit.report.page.section import Sentence, Topic, Weight
from popfit.report.text.fates import in_treatment
from popfit.report.text.names import species_names, time_unit
from popfit.results.records.checks import CurvesRecord
from popfit.results.saved import Results
from popfit.wording import listed, number, with_verb

MOST_ROWS = 30
MOST_GROUPS = 3


@dataclass(frozen=True)
class Move:
    species: str
    noun: str
    treatment: str
    trends: dict[str, Trend] = field(default_factory=dict)  # by each model that misses it


def missed_moves(results: Results) -> list[Move]:
    """Those that the best model misses come first."""
    moves: dict[tuple[str, str, str], Move] = {}
    for model, record in results.each(CurvesRecord).items():
        names = species_names(results, model)
        for missed in record.missed_trends:
            key = (names[missed.quantity], missed.trend.noun, missed.treatment)
            moves.setdefault(key, Move(*key)).trends[model] = missed.trend
    return list(moves.values())


def moves_table(results: Results, moves: list[Move]) -> Table:
    rows = [
        [
            move.species + (f" in {move.treatment}" if move.treatment else ""),
            _period(results, model, trend),
            " to ".join(map(number, trend.observed)),
            " to ".join(map(number, trend.fitted)),
            model,
        ]
        for move in moves
        for model, trend in move.trends.items()
    ]
    caption = "Rises and falls well beyond the noise, of which the fitted curve makes a fifth or less."
    if len(rows) > MOST_ROWS:
        caption += f" These are the first {MOST_ROWS}; results.json has all."
    return Table(caption, ["Series", "Period", "Observed mean", "Fitted", "Model"], rows[:MOST_ROWS])


def moves_sentences(results: Results, moves: list[Move]) -> list[Sentence]:
    """One for each of the first few groups of models that miss the same moves."""
    groups: dict[tuple[str, ...], dict[str, str]] = {}
    for move in moves:
        period = _period(results, *next(iter(move.trends.items())))
        named = f"the {move.noun} of {move.species}{in_treatment(move.treatment)} ({period})"
        groups.setdefault(tuple(move.trends), {}).setdefault(move.species, named)
    sentences: list[Sentence] = []
    for models, missed in list(groups.items())[:MOST_GROUPS]:
        who = with_verb(models, "fails", "fail", most=3)
        if len(models) == len(results.fits) > 1:
            who = "Every model fails"
        weight = Weight.MAJOR + (20 if results.ranked[0] in models else 14)
        weight = Weight.CRITICAL if results.ranked[0] in models and not sentences else weight
        sentences.append(
            Sentence(Topic.CAUTION, f"{who} to reproduce {listed(missed.values(), most=1)}.", weight)
        )
    return sentences


def _period(results: Results, model: str, trend: Trend) -> str:
    return f"{time_unit(results, model) or 'time'} {trend.start:.6g} to {trend.end:.6g}"

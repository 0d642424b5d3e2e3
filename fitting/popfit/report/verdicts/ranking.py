"""Which model is best: one verdict from AICc, the rival ways of ranking, and the checks."""

from collections.abc import Sequence
from dataclasses import replace
from math import isnan

from popfit.estimate.compare import ERRORS_APART, ComparisonRow, gap_error
from popfit.estimate.forecast.scores import Score
from popfit.estimate.posterior.summary import LooScore
from popfit.estimate.result import FitSummary
from popfit.report.page.section import Sentence, Topic, Weight
from popfit.report.text.process import addition, process_of
from popfit.report.verdicts.doubts import MISFIT, Doubt, despite, doubts, misfits
from popfit.results.records.fit import PointRecord
from popfit.results.records.forecast import ScoresRecord
from popfit.results.records.intervals import WinsRecord
from popfit.results.records.study import FailuresRecord
from popfit.results.saved import Results
from popfit.wording import decimals, listed, percent, probability

TIED = 2.0  # differences in AICc
CLEAR = 10.0
MOSTLY = 0.9  # of the bootstrap's data sets
# The standard error of a small leave-one-out difference is itself unreliable, so it must be large both ways.
LEAST_DIFFERENCE, LEAST_ERRORS = 4.0, 2.0
LEAST_LEAD = 1e-3  # in log score for each count: less is rounding, however steady
UNFITTED = "unfitted"  # the subject of a caution


def ranking_verdict(results: Results) -> Sentence:
    verdict = _of_those_fitted(results)
    if not (absent := unfitted(results)):
        return verdict
    text = f"{listed(absent, most=3)} could not be fitted, and {'is' if len(absent) == 1 else 'are'} not ruled out."
    return replace(verdict, text=f"{verdict.text} {text}", carries=verdict.carries | {UNFITTED})


def unfitted(results: Results) -> list[str]:
    failures = results.require(FailuresRecord).failures
    return [failure.model for failure in failures if failure.model and failure.model not in results.fits]


def _of_those_fitted(results: Results) -> Sentence:
    rows = [row for row in results.rows(ComparisonRow).values() if not isnan(row.delta_aicc)]
    best = results.ranked[0]
    if len(results.fits) == 1:
        if misfits(results, best):
            return _verdict(f"Only {best} was fitted, and it misfits: try other equations", [MISFIT])
        return _verdict(
            f"Only {best} was fitted, so this report cannot say whether another model does better"
        )
    if reason := _why_unranked(results, rows):
        return _verdict(reason)
    found = [_of_all(results, each) for each in doubts(results, best)]
    gap, dissent = rows[1].delta_aicc, _dissent(results, rows)
    lead = f"leads {rows[1].model} by {decimals(gap)} in AICc"
    tied = listed((row.model for row in rows if row.least_gap < TIED), most=4)
    if near := [row for row in rows[1:] if row.least_gap < TIED and row.delta_aicc_error]:
        margin = ERRORS_APART * near[0].delta_aicc_error
        text = (
            f"{tied} cannot be told apart: a gap of {decimals(near[0].delta_aicc)} in AICc, give or take "
            f"{decimals(margin)} of Monte Carlo error, is too small"
        )
    elif gap < TIED:
        text = f"The data cannot tell {tied} apart: {best} comes first, but by only {decimals(gap)} in AICc"
    elif dissent:
        text = f"The data do not settle which model is best: {best} {lead}, but {dissent}"
    else:
        return _winner(results, rows, lead, found)
    found = [each for each in found if each.subject == MISFIT]  # the rest could only make it less sure
    text += "".join(f"; and {each.fault}, so {each.remedy}" for each in found)
    return _verdict(text, [*(each.subject for each in found), "loo"])


def process_verdict(results: Results, model: str) -> Sentence | None:
    """Whether the data support [process], by AICc against the same model fitted without it."""
    fit, what = results.fits[model], addition(results, model)
    if fit.without_process is None or isnan(gain := fit.without_process.aicc - fit.aicc):
        return None
    margin = ERRORS_APART * gap_error(fit.loglik_error)
    by = decimals(abs(gain)) + (f", give or take {decimals(margin)}" if margin >= 0.05 else "")
    change = f"it {'lowers' if gain > 0 else 'raises'} AICc by {by}"
    if gain - margin >= TIED and process_of(results, model) == "both" and not _noise_is_clear(fit):
        text = (
            f"The data support [process] in {model}: {change}. But that may be down to loss alone, since no "
            "process noise is clearly above zero: try only `lost_below`."
        )
        weight: int = Weight.CRITICAL
    elif gain - margin >= CLEAR:
        text, weight = f"The data clearly support {what} in {model}: {change}.", 0
    elif gain - margin >= TIED:
        text, weight = f"The data support {what} in {model}, but not decisively: {change}.", 0
    elif gain + margin <= -TIED:
        text = f"The data do not support {what} in {model}: {change}. But few counts can miss it."
        weight = Weight.CRITICAL
    else:
        text, weight = f"With and without {what}, {model} cannot be told apart: {change}.", Weight.CRITICAL
    return Sentence(Topic.CAUTION, text, weight, model, "process")


def effects_verdict(results: Results, model: str) -> str:
    """Whether the data support random effects, by AICc against the same model fitted without; empty if it was not."""
    fit = results.fits[model]
    if fit.variation:  # then the section on the scatter has the only verdict
        return ""
    if fit.without_effects is None or isnan(gain := fit.without_effects.aicc - fit.aicc):
        return ""
    margin = ERRORS_APART * gap_error(fit.loglik_error)
    by = decimals(abs(gain)) + (f", give or take {decimals(margin)}" if margin >= 0.05 else "")
    change = f"they {'lower' if gain > 0 else 'raise'} AICc by {by}"
    if gain - margin >= CLEAR:
        return f"The data clearly support random effects in {model}: {change}."
    if gain - margin >= TIED:
        return f"The data support random effects in {model}, but not decisively: {change}."
    return (
        f"The data do not show that {model} needs random effects: {change}. But few replicates can miss real "
        "differences, and intervals that allow for them are the safer ones."
    )


def _noise_is_clear(fit: FitSummary) -> bool:
    """Four standard errors of a standard deviation are two of its variance."""
    return any(
        entry.stderr is not None and entry.value > 4 * entry.stderr
        for name, entry in fit.parameters.items()
        if entry.kind == "noise"
        and name.removeprefix("noise_").startswith(("environmental_", "demographic_"))
    )


def clearly_worse(row: LooScore) -> bool:
    return row.delta_elpd_loo > max(LEAST_DIFFERENCE, LEAST_ERRORS * row.delta_elpd_loo_se)


def clearly_behind(score: Score) -> bool:
    return isnan(score.log_score) or (score.behind > score.behind_margin and score.behind > LEAST_LEAD)


def _verdict(text: str, carries: Sequence[str] = ()) -> Sentence:
    return Sentence(Topic.VERDICT, f"{text.rstrip('.')}.", carries=frozenset(carries))


def _why_unranked(results: Results, rows: Sequence[ComparisonRow]) -> str:
    if not results.rows(ComparisonRow):
        reasons = [warning for warning in results.warnings if warning.startswith("The models are not ranked")]
        return reasons[0] if reasons else "The models are not ranked, because the comparison failed"
    if (point := results.read(PointRecord, results.ranked[0])) and point.all_constant:
        return "The data cannot tell which model is best: the counts never change"
    if len(rows) < 2:
        return (
            "The data cannot tell which model is best: there are too few observations for AICc to rank them"
        )
    return ""


def _of_all(results: Results, doubt: Doubt) -> Doubt:
    if doubt.subject != MISFIT:
        return doubt
    every = all(misfits(results, name) for name in results.fits)
    return replace(doubt, fault="every model misfits" if every else "it misfits")


def _winner(results: Results, rows: Sequence[ComparisonRow], lead: str, found: Sequence[Doubt]) -> Sentence:
    best, second = rows[:2]
    if (tally := results.read(WinsRecord)) and tally.method == "replicates" and tally.wins.compared:
        lead += f" and comes first in {percent(tally.wins.shares.get(best.model))} of bootstrap refits"
        found = [each for each in found if each.subject == MISFIT]
    only_misfit = [each.subject for each in found] == [MISFIT]
    doubted = despite(found, "it is only the least wrong" if only_misfit else "that lead is overstated")
    if min(row.least_gap for row in rows[1:]) >= CLEAR:
        text = f"{best.model} fits {'best' if found else 'clearly best'}: it {lead}{doubted}"
    elif found:
        text = f"{best.model} fits best, though not decisively: it {lead}{doubted}"
    else:
        weights = f"weight {probability(best.weight)} against {probability(second.weight)}"
        text = f"{best.model} fits best, but not decisively: it {lead} ({weights})"
    return _verdict(text, [each.subject for each in found])


def _dissent(results: Results, rows: Sequence[ComparisonRow]) -> str:
    """A clause on the first other way of ranking that goes against AICc; empty if none does."""
    best = rows[0].model
    tally = results.read(WinsRecord)
    if tally and tally.wins.compared and (share := tally.wins.shares.get(best, 0)) < MOSTLY:
        return f"comes first in only {percent(share)} of bootstrap refits"
    scores = results.rows(LooScore)
    if best in scores and len(scores) > 1:
        near = [name for name, own in scores.items() if not clearly_worse(own)]
        if best not in near:
            return f"leave-one-out prediction favours {max(near, key=lambda name: scores[name].elpd_loo)}"
        if len(near) > 1 and rows[1].least_gap >= CLEAR:
            return f"leave-one-out prediction cannot tell it from {next(n for n in near if n != best)}"
    record = results.read(ScoresRecord)
    for first, *others in record.forecasts.scores.values() if record and record.forecasts.ranked else ():
        if not isnan(first.log_score) and any(own.model == best and clearly_behind(own) for own in others):
            return f"{first.model} predicts held-out counts better"
    return _with_other_scatter(results, rows)


def _with_other_scatter(results: Results, rows: Sequence[ComparisonRow]) -> str:
    """Rivals are given the leader's sources of scatter, and one may come close with those that suit it best."""
    tried = {row.model: [own.aicc for own in results.fits[row.model].variation if own.aicc] for row in rows}
    for row in rows[1:]:
        if tried[rows[0].model] and tried[row.model]:
            gap = min(tried[row.model]) - min(tried[rows[0].model])
            if gap < min(CLEAR, row.delta_aicc - 2 * TIED):
                place = f"{decimals(gap)} behind" if gap > 0 else f"{decimals(-gap)} ahead"
                return f"{row.model} is {place} if each has the account of the scatter that suits it"
    return ""

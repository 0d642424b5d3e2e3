"""The chance of persisting to the last count. With process noise or a threshold, it stands for the long run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import nan

import numpy as np

from popfit.estimate.compare import ComparisonRow
from popfit.long_run.risk.result import CultureRisk, Risk, RiskBasis
from popfit.report.page.section import Sentence, Topic
from popfit.report.text.effects import has_effects
from popfit.report.text.fates import CLOSE_RIVAL, open_rates
from popfit.report.text.names import species_names, time_unit
from popfit.report.text.process import has_process
from popfit.report.verdicts.doubts import MISFIT, doubts
from popfit.results.records.posterior import PosteriorRecord
from popfit.results.records.risk import RiskRecord
from popfit.results.saved import Results
from popfit.wording import listed, number, probability, with_verb

MOST_FAILED = 0.01
MOST_SPECIES = 3
FALSE_ALARMS = 0.05  # over all of a model's tests
SMALLEST_P = 0.003  # which the simulated experiments can still reach
RESTOCKED = 0.02  # a share of the replicates
RIVAL_GAP = 0.2  # between two probabilities


@dataclass(frozen=True)
class MissedLoss:
    """Where the share of replicates without a species is furthest from what the model expects."""

    cultures: CultureRisk
    species: str
    place: int  # in the times
    gap: float  # observed less predicted
    beyond_chance: bool


def missed_losses(groups: Sequence[CultureRisk]) -> list[MissedLoss]:
    """One for each species that can be compared in each group, the worst first."""
    found, tests = [], sum(len(group.never_seen) for group in groups)
    for group in groups:
        for name, seen in group.never_seen.items():
            low, high, observed = seen.predicted_low, seen.predicted_high, group.observed[name]
            if seen.predicted is None or low is None or high is None or seen.p_value is None:
                continue
            gaps, outside = np.nan_to_num(observed - seen.predicted), (observed < low) | (observed > high)
            beyond = seen.p_value < max(FALSE_ALARMS / tests, SMALLEST_P)
            place = int(np.argmax(np.abs(gaps) + (outside & beyond)))
            found.append(MissedLoss(group, name, place, float(gaps[place]), beyond))
    return sorted(found, key=lambda miss: (not miss.beyond_chance, -abs(miss.gap)))


def moment(results: Results, model: str, time: float) -> str:
    """Such as "week 17"."""
    return f"{time_unit(results, model) or 'time'} {number(time, 4).replace(',', '')}"


def group_label(risk: Risk, groups: Sequence[CultureRisk]) -> str:
    """By their treatment, if that tells them from the others."""
    if risk.treatment and sum(group.risk.treatment == risk.treatment for group in groups) == 1:
        return risk.treatment
    return listed(risk.cultures, most=1)


def risk_answers(results: Results, model: str) -> bool:
    """Whether the risk of loss takes the place of the long run in the opening.

    It leaves the long run to random effects if [process] has no way to lose a species, since they have.
    """
    record = results.read(RiskRecord, model)
    harmless = record is not None and all(group.risk.safe == group.risk.species for group in record.risk)
    return has_process(results, model) and not (harmless and has_effects(results, model))


def risk_verdict(results: Results, model: str) -> Sentence | None:
    if not (record := results.read(RiskRecord, model)):
        return None
    fullest, names = _fullest(record), species_names(results, model)
    if (failed := max(risk.failed[-1] for risk in fullest)) > MOST_FAILED:
        text = f"No risk of loss is given for {model}: a share of {failed:.2f} of its paths could not be followed."
    elif all(risk.safe == risk.species for risk in fullest):
        text = (
            f"The fitted {model} cannot say whether a species will be lost: environmental noise alone never takes a "
            "population to zero. Add `lost_below` under `[process]`."
        )
    else:
        safe = list(dict.fromkeys(names[state] for risk in fullest for state in risk.safe))
        remark = f"It has no way to lose {listed(safe, 'or', most=2)}: add `lost_below`." if safe else ""
        chances = {label: risk.all_persist[-1] for risk in fullest for label in risk.cultures}
        rival = f"Yet {clause}." if (clause := rival_chance(results, model, chances)) else ""
        text = " ".join(
            filter(None, [_chances(results, model, record), remark, _hedge(results, model, record), rival])
        )
    return Sentence(Topic.RISK, text, model=model)


def _fullest(record: RiskRecord) -> list[Risk]:
    """The cultures with most species, from the least likely to keep them."""
    most = max(len(group.risk.species) for group in record.risk)
    risks = (group.risk for group in record.risk if len(group.risk.species) == most)
    return sorted(risks, key=lambda risk: risk.all_persist[-1])


def _chances(results: Results, model: str, record: RiskRecord) -> str:
    fullest, names = _fullest(record), species_names(results, model)
    worst, best, count = fullest[0], fullest[-1], len(fullest[0].species)
    whom = "both species" if count == 2 else "all its species"
    if count == 1:
        whom = names[worst.species[0]] if len({risk.species for risk in fullest}) == 1 else "its species"
    low, high = (probability(risk.all_persist[-1]) for risk in (worst, best))
    first, last = (f"“{group_label(risk, record.risk)}”" for risk in (worst, best))
    where = f" of {first}" if len(fullest) == 1 < len(record.risk) else ""
    # Where lost species are put back, to have them at the end is not to have kept them.
    restocked = any(np.diff(risk.all_persist).clip(min=0).sum() > RESTOCKED for risk in fullest)
    event = f"has {whom}, kept or brought back, at" if restocked else f"keeps {whom} to"
    text = (
        f"Under the fitted {model}, the probability that a new replicate{where} {event} "
        f"{moment(results, model, worst.times[-1])} "
    )
    if low != high:
        return f"{text}runs from {low} in {first} to {high} in {last}."
    likeliest = sorted(worst.species, key=lambda state: -worst.lost[state][-1])[:MOST_SPECIES]
    losses = [
        f"{names[state]} {probability(p)}" for state in likeliest if (p := worst.lost[state][-1]) >= 0.01
    ]
    detail = f" (risk of loss: {', '.join(losses)})" if losses and count > 1 == len(fullest) else ""
    return f"{text}is {low}{detail}."


def _hedge(results: Results, model: str, record: RiskRecord) -> str:
    """What the probability leaves out, and the weightiest reason to doubt it."""
    names, over = species_names(results, model), record.risk[0].risk.over
    missed = list(
        dict.fromkeys(names[miss.species] for miss in missed_losses(record.risk) if miss.beyond_chance)
    )
    faults = [f"the model misses the observed losses of {listed(missed, most=3)}"] if missed else []
    if unlike := list(
        dict.fromkeys(names[name] for group in record.risk for name in _unlike_the_zeros(group))
    ):
        faults.append(f"the counts suggest another risk for {listed(unlike, most=3)}")
    faults += [doubt.fault for doubt in doubts(results, model) if not (missed and doubt.subject == MISFIT)]
    # A rule of loss that the counts leave open decides the risk as much as any rate does.
    loose = [
        name for name in results.fits[model].with_status("unidentifiable") if name.startswith("lost_below_")
    ]
    if open_rates(results, model) or loose:
        faults.append(open_rates(results, model) or f"{with_verb(loose, 'is', 'are', most=2)} not determined")
    sampled = results.read(PosteriorRecord, model)
    if sampled and not sampled.summary.converged:
        faults.insert(len(missed[:1]), "sampling did not converge")
    free = any(entry.status != "fixed" for entry in results.fits[model].parameters.values())
    if over == RiskBasis.BEST_FIT and free:
        faults = ["this is for the best fit alone", *faults]
    return f"But {listed(faults[:2])}, so take it as a rough guide." if faults else ""


def _unlike_the_zeros(group: CultureRisk) -> list[str]:
    """Of the species without simulated counts, those whose last risk is outside the observed share's interval."""
    return [
        name
        for name, seen in group.never_seen.items()
        if seen.predicted is None and name in group.risk.lost and name not in group.risk.safe
        if (risk := group.risk.lost[name][-1]) > seen.high[-1] or risk < seen.low[-1]
    ]


def rival_chance(results: Results, model: str, chances: Mapping[str, float]) -> str:
    """A clause on a model that fits almost as well, and differs from these `chances` of persisting, by culture."""
    rows = results.rows(ComparisonRow)
    for rival, theirs in results.each(RiskRecord).items() if model == results.ranked[0] else ():
        if rival == model or (rows[rival].least_gap if rival in rows else nan) >= CLOSE_RIVAL:
            continue
        for risk in (group.risk for group in theirs.risk if group.risk.cultures[0] in chances):
            chance = risk.all_persist[-1]
            if not risk.safe and abs(chance - chances[risk.cultures[0]]) > RIVAL_GAP + risk.failed[-1]:
                where = f" of “{group_label(risk, theirs.risk)}”" if len(theirs.risk) > 1 else ""
                return (
                    f"under {rival}, which the data also allow, a replicate{where} keeps its species to "
                    f"{moment(results, rival, risk.times[-1])} with probability {probability(chance)}"
                )
    return ""

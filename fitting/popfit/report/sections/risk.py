"""The chance that a replicate loses each species, beside the losses that were seen."""

from collections.abc import Sequence

import numpy as np

from popfit.long_run.risk.result import CultureRisk, Sightings
from popfit.report.figures.risk import survival_curves
from popfit.report.figures.style import Colours
from popfit.report.page.blocks import Block, Caution, Cell, Folded, Plot, Table, best_in_full
from popfit.report.page.section import Section
from popfit.report.text.effects import has_effects
from popfit.report.text.names import species_names, time_label
from popfit.report.verdicts.risk import MissedLoss, group_label, missed_losses, moment, risk_verdict
from popfit.results.records.risk import RiskRecord
from popfit.results.saved import Results
from popfit.wording import counted, decimals, listed, number, percent, probability

OPEN_FIGURES, MOST_FIGURES = 2, 8
MOST_GROUPS = 20  # in the table
MOST_MISSES = 4


def build(results: Results) -> Section | None:
    if not (records := results.each(RiskRecord)):
        return None
    first = next(iter(records))
    findings = {
        name: _findings(results, name, own.risk, drawn=name == first) for name, own in records.items()
    }
    verdict = risk_verdict(results, first)
    return Section("Risk of loss", best_in_full("Risk of loss under", findings), [verdict] if verdict else [])


def _findings(results: Results, model: str, groups: Sequence[CultureRisk], *, drawn: bool) -> list[Block]:
    first, verdict = groups[0].risk, risk_verdict(results, model)
    error = max(
        own.max() for each in groups for own in (each.risk.error.all_persist, *each.risk.error.lost.values())
    )
    blocks: list[Block] = [verdict.text] if verdict else []
    blocks += map(Caution, dict.fromkeys(note for group in groups for note in group.risk.notes))
    blocks += [_against_the_counts(results, model, groups), _table(results, model, groups)]
    if drawn:
        plots = [_plot(results, model, group, groups) for group in groups[:MOST_FIGURES]]
        blocks += plots[:OPEN_FIGURES]
        blocks += (
            [Folded("The curves of further cultures", plots[OPEN_FIGURES:])] if plots[OPEN_FIGURES:] else []
        )
    precision = f", with a Monte Carlo standard error of at most {number(error, 1)}" if error else ""
    own = ", each with values of its own from the random effects" if has_effects(results, model) else ""
    blocks.append(
        f"Each probability is a share of {counted(first.paths, 'simulated replicate')}{precision}. They were started "
        f"and handled as the real ones were{own}, {first.over.scope}. A species is lost when it has been "
        "present and is now zero. One that is never seen again may yet be there in small numbers, so the counts are "
        "held against simulated counts. For a later time, use `popfit risk` with `--fit` and `--until`."
    )
    return blocks


def _against_the_counts(results: Results, model: str, groups: Sequence[CultureRisk]) -> str:
    def told(miss: MissedLoss) -> str:
        group, seen = miss.cultures, miss.cultures.never_seen[miss.species]
        where = f" of “{group_label(group.risk, groups)}”" if len(groups) > 1 else ""
        return (
            f"{percent(group.observed[miss.species][miss.place])} of the replicates{where} never show "
            f"{species_names(results, model)[miss.species]} from "
            f"{moment(results, model, group.risk.times[miss.place])} on, where the model expects "
            f"{_expected(seen, miss.place)}"
        )

    if not (misses := missed_losses(groups)):
        return (
            "The predicted losses could not be checked against the counts. That needs simulated counts that can be "
            "zero: use a noise model for counts, or give a `detection_limit`."
        )
    if beyond := [miss for miss in misses if miss.beyond_chance]:
        more = (
            f" There are {len(beyond) - MOST_MISSES} more such misses."
            if len(beyond) > MOST_MISSES + 1
            else ""
        )
        clauses = map(told, beyond[:MOST_MISSES] if more else beyond)
        return f"Prediction and observation still miss each other by more than chance: {'; '.join(clauses)}.{more}"
    if not any(np.nanmax(share) for group in groups for share in group.observed.values()):
        return "No real replicate lost a species, which agrees with the model but is only a weak test of these risks."
    return f"The observed losses agree with the predicted ones to within chance. At the widest gap, {told(misses[0])}."


def _expected(seen: Sightings, place: int) -> str:
    if seen.predicted is None or seen.predicted_low is None or seen.predicted_high is None:
        return ""
    share = np.clip(seen.predicted[place], 0.001, 0.999)  # simulation proves nothing impossible
    return _with_range(share, seen.predicted_low[place], seen.predicted_high[place])


def _with_range(share: float, low: float, high: float) -> str:
    ends = f" ({decimals(100 * low, 0)} to {decimals(100 * high, 0)}%)"
    return f"{percent(share)}{ends}" if np.isfinite(share) else ""


def _table(results: Results, model: str, groups: Sequence[CultureRisk]) -> Table:
    names, rows, strong = species_names(results, model), list[list[Cell]](), []
    for group in groups[:MOST_GROUPS]:
        risk, lead = group.risk, [group_label(group.risk, groups)] if len(groups) > 1 else []
        for name in dict.fromkeys([*risk.species, *group.observed]):
            lost = probability(risk.lost[name][-1]) if name in risk.species else None
            cells: list[Cell] = [
                *lead,
                names[name],
                "cannot be lost" if name in risk.safe else lost,
                None,
                None,
                None,
            ]
            if seen := group.never_seen.get(name):
                observed = _with_range(group.observed[name][-1], seen.low[-1], seen.high[-1])
                cells[-3:] = _expected(seen, -1) or None, observed or None, seen.replicates
            rows.append(cells)
        if len(risk.species) > 1 and not risk.safe:
            strong.append(len(rows))
            rows.append(
                [
                    *lead,
                    "Any of them",
                    probability(1 - risk.all_persist[-1] - risk.failed[-1]),
                    None,
                    None,
                    None,
                ]
            )
    caption = (
        f"Losses by {moment(results, model, groups[0].risk.times[-1])} under {model}. In brackets: the range of 95% of "
        "simulated experiments, and the 95% interval of the observed share."
    )
    early = dict.fromkeys(
        names[name] for group in groups for name, seen in group.never_seen.items() if seen.stopped
    )
    if early:
        caption += (
            f" Some replicates stopped being counted while {listed(early, 'or', most=3)} was still seen, and are left "
            "out from then on. If their blanks mean that it was lost, set `zero_after_loss = true` under `[data]`."
        )
    if len(groups) > MOST_GROUPS:
        caption += f" Only {MOST_GROUPS} of {len(groups)} sets of cultures are shown; results.json has all."
    columns = ["Species", "Probability of loss", "Not seen: predicted", "Not seen: observed", "Replicates"]
    return Table(caption, ["Cultures", *columns] if len(groups) > 1 else columns, rows, strong)


def _plot(results: Results, model: str, group: CultureRisk, groups: Sequence[CultureRisk]) -> Plot:
    label = group_label(group.risk, groups) if len(groups) > 1 else ""
    figure = survival_curves(
        group, species_names(results, model), time_label(results, model), Colours.of(results).model(model)
    )
    caption = (
        f"Survival of each species{f' in “{label}”' if label else ''}, under {model}. Points: the share of "
        "replicates in which it was seen at that time or later, with 95% intervals. Solid line and band: the same "
        "share in simulated experiments, and the range of 95% of them. Dashes: the probability that it is not lost."
    )
    return Plot("-".join(filter(None, ["risk", model, label])), figure, caption)

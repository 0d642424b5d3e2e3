"""With process noise or random effects: each replicate's path, new ones, and where the scatter comes from."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from popfit.estimate.paths.variance import Division
from popfit.report.figures.paths import cage_figures, fan_figure
from popfit.report.figures.style import Colours
from popfit.report.page.blocks import Block, Caution, Cell, Plot, Table, best_in_full
from popfit.report.page.section import Section
from popfit.report.text.effects import has_effects
from popfit.report.text.names import column_labels, species_names, time_label
from popfit.report.text.process import is_random, process_of
from popfit.results.records.checks import CurvesRecord
from popfit.results.records.paths import PathsRecord
from popfit.results.saved import Results
from popfit.wording import MISSING, counted, listed, number, percent

MOST_PANELS = 12
LONGEST_TITLE = 10  # letters of a treatment's name that a small panel has room for
WIDE = 0.4  # an interval of the process's share that leaves the division open
_LEADS = {
    has_effects: "With random effects, each replicate has values of its own, and so a curve of its own.",
    is_random: "With [process], chance acts on the populations themselves, so each replicate has a path of its own.",
}


def build(results: Results) -> Section | None:
    if not (records := results.each(PathsRecord)):
        return None
    first = next(iter(records))
    findings = {
        name: [*_fan(results, name, own), *_scatter(results, name, own)] for name, own in records.items()
    }
    findings[first][:0] = _cages(results, first, records[first])
    lead = [text for applies, text in _LEADS.items() if any(applies(results, name) for name in records)]
    lead.append(f"Its counts scatter about that {'path' if is_random(results, first) else 'curve'}.")
    return Section(
        "Paths of the replicates",
        [" ".join(lead), *best_in_full("New replicates and scatter under", findings)],
    )


def _cages(results: Results, model: str, record: PathsRecord) -> Iterator[Block]:
    labels, shown = column_labels(results, model), record.smoothed
    long = list(dict.fromkeys(cage.treatment for cage in shown if len(cage.treatment) > LONGEST_TITLE))
    key = {name: f"T{count}" for count, name in enumerate(long, 1)} if len(shown) > 3 else {}
    titled = [replace(cage, treatment=key.get(cage.treatment, cage.treatment)) for cage in shown]
    for names, figure in cage_figures(titled, labels, time_label(results, model), Colours.of(results)):
        caption = (
            f"True numbers of {listed(labels[name] for name in names)} in each replicate under {model}, given all of "
            "its counts: the median and a 90% band, at the best fit."
        )
        if any((series.lost > 0.5).any() for cage in shown for series in cage.series.values()):
            caption += (
                " A cross marks where a species becomes more likely lost than not; a line along zero is a species "
                "still there, but too rare to count."
            )
        if is_random(results, model):
            caption += " These paths follow the counts even under a poor model, so they are no test of it."
        else:
            caption += " Each curve solves the equations, so a run of counts to one side of it is a misfit."
        if key:
            caption += f" Treatments: {'; '.join(f'{short}, {name}' for name, short in key.items())}."
        if len(shown) < record.cages:
            stem = results.models[model]["file_stem"]
            caption += f" {len(shown)} of {record.cages:,} are drawn; paths-{stem}.csv holds all."
        yield Plot("paths", figure, caption)
    if pathless := [cage for cage in shown if any(np.isnan(own.band).any() for own in cage.series.values())]:
        yield Caution(
            f"No simulated path gave the counts of {counted(len(pathless), 'replicate')}, drawn here without a "
            "line. The model holds such counts to be next to impossible."
        )


def _fan(results: Results, model: str, record: PathsRecord) -> Iterator[Block]:
    curves, fans = results.read(CurvesRecord, model), {(f.treatment, f.quantity): f for f in record.fans}
    shown = [(fans[own.treatment, own.quantity], own.observed) for own in curves.in_order()] if curves else []
    if not shown:
        return
    labels, colours = column_labels(results, model), Colours.of(results)
    source = (
        "over the posterior"
        if record.over_posterior
        else "at the best fit, whose own uncertainty is left out"
    )
    caption = (
        f"The experiment run again under {model}, {source}. The bands hold 50% and 90% of the counts in new "
        "replicates, which share only the real ones' start and handling. The real counts should fill them in about "
        "those shares, though one replicate can stay outside for long."
    )
    if len(shown) > MOST_PANELS:
        caption += f" The first {MOST_PANELS} of {len(shown)} series are drawn."
    yield Plot(
        "new-replicates",
        fan_figure(shown[:MOST_PANELS], labels, time_label(results, model), colours),
        caption,
    )


def _scatter(results: Results, model: str, record: PathsRecord) -> Iterator[Block]:
    names = species_names(results, model)
    parts = [
        (names[name], when, own)
        for name, split in record.variance.items()
        for when, own in (("one count ahead", split.next_count), ("at the last count", split.at_end))
        if own
    ]
    noisy, effects = process_of(results, model) in ("noise", "both"), has_effects(results, model)
    if not noisy:  # loss alone makes no scatter among survivors
        parts = [part for part in parts if effects and part[1] == "at the last count"]
    if not parts:
        return
    source = "True differences" if effects else "Process"
    columns: dict[str, list[Cell]] = {
        "Species": [name for name, _, _ in parts],
        "When": [when for _, when, _ in parts],
        source: [number(own.process, 2) for *_, own in parts],
        "Counting": [number(own.counting, 2) for *_, own in parts],
        f"Share that is {'true' if effects else 'process'}": [percent(own.share) for *_, own in parts],
    }
    if record.over_posterior:
        columns["90% interval"] = [_ends(own) for *_, own in parts]
    whose = "the true differences'" if effects else "the process's"
    caption = (
        f"Where the scatter comes from under {model}: standard deviations of the natural log (0.1 is about 10%, and "
        f"0.7 a factor of two), and {whose} share of the variance. "
    )
    if noisy:
        caption += (
            "One count ahead is between replicates that were truly alike at the count before; at the last count, "
            "between those that were started alike. "
        )
    if noisy and effects:
        caption += "So the first is process noise alone, and the second holds the random effects too. "
    caption += "Replicates that have lost the species, or have too few to count, are left out."
    yield Table.by_column(caption, columns)
    if not noisy:
        return
    text = (
        "Process noise and counting error are often hard to tell apart: more of one and less of the other can fit "
        "about as well, yet only process noise puts a population at risk. Counting the same replicate twice at some "
        "times separates them."
    )
    vague = [name for name, _, own in parts if own.interval and own.interval[1] - own.interval[0] > WIDE]
    if vague:
        yield Caution(
            f"These data leave the division open for {listed(dict.fromkeys(vague), most=4)}. {text}"
        )
    elif record.over_posterior:
        yield text
    else:
        yield Caution(
            f"Without a converged posterior, how sure these shares are has not been assessed. {text}"
        )


def _ends(own: Division) -> str:
    return " to ".join(map(percent, own.interval)) if own.interval else MISSING

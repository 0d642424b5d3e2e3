"""For simulated data: do the intervals hold the values that generated the counts?"""

from collections.abc import Collection, Mapping

from popfit.estimate.bootstrap.intervals import Interval
from popfit.report.page.blocks import Block, Caution, Cell, Table
from popfit.report.page.section import Section
from popfit.results.records.intervals import BesideRecord
from popfit.results.records.posterior import PosteriorRecord
from popfit.results.saved import Results
from popfit.wording import interval, listed


def build(results: Results) -> Section | None:
    blocks: list[Block] = []
    for model, fit in results.fits.items():
        beside, fixed = results.require(BesideRecord, model).parameters, fit.with_status("fixed")
        truth = {
            name: own.truth for name, own in beside.items() if own.truth is not None and name not in fixed
        }
        if truth:
            blocks += _recovery(results, model, truth)
    return Section("Were the generating values recovered?", blocks) if blocks else None


def _recovery(results: Results, model: str, truth: Mapping[str, float]) -> list[Block]:
    posterior, fitted = results.read(PosteriorRecord, model), results.fits[model].parameters
    kinds = _intervals(results, model, truth)
    blocks: list[Block] = [
        f"These counts were simulated from {model}, so its true parameters are known. A 90% interval should "
        "miss about one time in ten, and a 95% interval one time in twenty; related parameters miss together."
    ]
    for kind, intervals in kinds.items():
        missed = [name for name, ends in intervals.items() if not _holds(ends, truth[name])]
        count = f"The {kind} holds the true value for {len(intervals) - len(missed)} of {len(intervals)} parameters"
        blocks.append(f"{count}; it misses {listed(missed)}." if missed else f"{count}.")
    if posterior and not posterior.summary.converged:
        blocks.append(Caution("The sampling did not converge, so its intervals are not reliable."))
    if posterior and (split := [name for name, own in posterior.summary.parameters.items() if own.by_mode]):
        blocks.append(
            Caution(f"For {listed(split, most=8)}, the posterior interval here spans separate modes.")
        )
    rows: list[list[Cell]] = [
        [name, value, fitted[name].value, *(_cell(kind.get(name), value) for kind in kinds.values())]
        for name, value in truth.items()
    ]
    caption = f"True and estimated parameters of {model}, from simulated data. A star marks a miss."
    return [
        *blocks,
        Table(caption, ["Parameter", "True value", "Best fit", *map(str.capitalize, kinds)], rows),
    ]


def _intervals(results: Results, model: str, names: Collection[str]) -> dict[str, dict[str, Interval]]:
    fitted, beside = results.fits[model].parameters, results.require(BesideRecord, model).parameters
    sampled = found.summary.parameters if (found := results.read(PosteriorRecord, model)) else {}
    kinds: dict[str, dict[str, Interval]] = {
        "range of 2 standard errors": {
            name: (own.value - 2 * own.stderr, own.value + 2 * own.stderr)
            for name in names
            if (own := fitted[name]).stderr is not None
        },
        "90% posterior interval": {name: (sampled[name].q05, sampled[name].q95) for name in names if sampled},
        "95% profile interval": {name: ends for name in names if (ends := beside[name].profile)},
        "95% bootstrap interval": {name: ends for name in names if (ends := beside[name].bootstrap)},
    }
    return {kind: intervals for kind, intervals in kinds.items() if intervals}


def _holds(ends: Interval, value: float) -> bool:
    low, high = ends
    return (low is None or low <= value) and (high is None or value <= high)


def _cell(ends: Interval | None, value: float) -> str | None:
    return None if ends is None else interval(*ends) + ("" if _holds(ends, value) else " *")

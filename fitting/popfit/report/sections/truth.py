"""For simulated data: do the intervals hold the values that generated the counts?"""

from collections.abc import Mapping
from typing import Any

from popfit.report.figures.style import Colours
from popfit.report.page.blocks import Block, Caution, Cell, Table
from popfit.report.page.section import Section
from popfit.results.saved import Results
from popfit.wording import interval, listed

Ends = tuple[float | None, float | None]  # None is an open end

_POSTERIOR = "90% posterior interval"


def build(results: Results, colours: Colours) -> Section | None:
    blocks: list[Block] = []
    for name, record in results.models.items():
        entries = record["parameters"].items()
        truth = {
            key: entry["truth"] for key, entry in entries if "truth" in entry and entry["status"] != "fixed"
        }
        if truth:
            blocks += _recovery(name, record, truth)
    return Section("Were the generating values recovered?", blocks) if blocks else None


def _recovery(model: str, record: Mapping[str, Any], truth: Mapping[str, float]) -> list[Block]:
    kinds = _intervals(record, truth)
    blocks: list[Block] = [
        f"These counts were simulated from {model}, so its true parameters are known. A 90% interval should "
        "miss about one time in ten, and a 95% interval one time in twenty; related parameters miss together."
    ]
    for kind, intervals in kinds.items():
        missed = [name for name, ends in intervals.items() if not _holds(ends, truth[name])]
        count = f"The {kind} holds the true value for {len(intervals) - len(missed)} of {len(intervals)} parameters"
        blocks.append(f"{count}; it misses {listed(missed)}." if missed else f"{count}.")
    if _POSTERIOR in kinds and not record["posterior"]["converged"]:
        blocks.append(Caution("The sampling did not converge, so its intervals are not reliable."))
    rows: list[list[Cell]] = [
        [
            name,
            value,
            record["parameters"][name]["value"],
            *(_cell(k.get(name), value) for k in kinds.values()),
        ]
        for name, value in truth.items()
    ]
    caption = f"True and estimated parameters of {model}, from simulated data. A star marks a miss."
    return [
        *blocks,
        Table(caption, ["Parameter", "True value", "Best fit", *map(str.capitalize, kinds)], rows),
    ]


def _intervals(record: Mapping[str, Any], truth: Mapping[str, float]) -> dict[str, dict[str, Ends]]:
    entries = {name: record["parameters"][name] for name in truth}
    sampled = (record.get("posterior") or {}).get("parameters", {})
    kinds: dict[str, dict[str, Ends]] = {
        "range of 2 standard errors": {
            name: (entry["value"] - 2 * entry["stderr"], entry["value"] + 2 * entry["stderr"])
            for name, entry in entries.items()
            if entry["stderr"] is not None
        },
        _POSTERIOR: {name: (sampled[name]["q05"], sampled[name]["q95"]) for name in truth if name in sampled},
    }
    for key in ("profile", "bootstrap"):
        found = {name: (entry[key][0], entry[key][1]) for name, entry in entries.items() if entry.get(key)}
        kinds[f"95% {key} interval"] = found
    return {kind: intervals for kind, intervals in kinds.items() if intervals}


def _holds(ends: Ends, value: float) -> bool:
    low, high = ends
    return (low is None or low <= value) and (high is None or value <= high)


def _cell(ends: Ends | None, value: float) -> str | None:
    return None if ends is None else interval(*ends) + ("" if _holds(ends, value) else " *")

"""Saying which findings leave out the noise and losses of [process], or the differences between replicates."""

from collections.abc import Iterable

from popfit.report.text.effects import TYPICAL, has_effects
from popfit.results.records.fit import PointRecord
from popfit.results.saved import Results
from popfit.wording import listed

SKELETON = "the skeleton: the fitted equations alone, with no process noise and no loss of rare populations"
_ADDED = {
    "threshold": "the threshold of loss",
    "chance loss": "chance loss",
    "noise": "process noise",
    "both": "process noise plus loss",
}


def process_of(results: Results, model: str) -> str:
    return point.process if (point := results.read(PointRecord, model)) else ""


def has_process(results: Results, model: str) -> bool:
    return process_of(results, model) != ""


def is_random(results: Results, model: str) -> bool:
    """Whether each replicate has a path of its own, so that residuals are one step ahead."""
    return process_of(results, model) not in ("", "threshold")


def addition(results: Results, model: str) -> str:
    """What [process] gave the model."""
    return _ADDED.get(process_of(results, model), "[process]")


def equations_of(results: Results, model: str) -> str:
    """For a sentence on the long run, which might be quoted without the note above it."""
    equations = f"the skeleton of {model}" if has_process(results, model) else f"the fitted {model}"
    return f"{equations}, in the typical replicate" if has_effects(results, model) else equations


def skeleton_note(results: Results, models: Iterable[str], what: str = "This section") -> list[str]:
    """Paragraphs to head findings on these models' equations; none without [process] or random effects."""
    models, notes = list(models), []
    for applies, text in (
        (has_process, f"{SKELETON}. A replicate can lose a species that persists here."),
        (has_effects, f"{TYPICAL}. Other replicates can end otherwise."),
    ):
        if own := [name for name in models if applies(results, name)]:
            some = f"For {listed(own, most=4)}, {what[0].lower()}{what[1:]}"
            notes.append(f"{what if len(own) == len(models) else some} describes {text}")
    return notes

"""Saying which findings on a model with [process] leave its noise and its threshold out."""

from collections.abc import Iterable

from popfit.results.records.fit import PointRecord
from popfit.results.saved import Results
from popfit.wording import listed


def has_process(results: Results, model: str) -> bool:
    point = results.read(PointRecord, model)
    return point is not None and point.process != ""


def is_random(results: Results, model: str) -> bool:
    """Whether each replicate has a path of its own, so that residuals are one step ahead."""
    point = results.read(PointRecord, model)
    return point is not None and point.process == "noise"


def addition(results: Results, model: str) -> str:
    """What [process] gave the model."""
    return "process noise" if is_random(results, model) else "the threshold of loss"


def skeleton_note(results: Results, models: Iterable[str], what: str = "This section") -> list[str]:
    """A paragraph to head findings on these models' equations; none if no model has [process]."""
    models = list(models)
    if not (own := [name for name in models if has_process(results, name)]):
        return []
    whose = "" if len(own) == len(models) else f"For {listed(own, most=4)}, "
    noise = "process noise or " if any(is_random(results, name) for name in own) else ""
    return [
        f"{whose}{what.lower() if whose else what} describes the skeleton: the fitted equations without {noise}a "
        "threshold of loss. A replicate can lose a species that persists here."
    ]

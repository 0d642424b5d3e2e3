"""The posterior draws that a run saved, for commands that take `--fit DIR`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from popfit.records import Array
from popfit.results.saved import load_results


@dataclass(frozen=True)
class Cloud:
    names: tuple[str, ...]  # the free parameters, spelled as in results.json
    draws: Array  # (draws, len(names)) on the natural scale
    converged: bool


def read_cloud(folder: str | Path, model: str) -> Cloud | None:
    """None if the run did not sample this model."""
    results = load_results(folder)
    saved = results.drawing("posterior", model)
    if saved is None:
        return None
    names = tuple(saved["names"])
    return Cloud(
        names, saved["chains"].reshape(-1, len(names)), results.models[model]["posterior"]["converged"]
    )

"""The sampler's state between rounds, as one file of plain arrays that is replaced atomically.

No random state is stored: each round's stream is made from the seed, the ensemble and the round's number.
"""

import io
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from popfit.estimate.posterior.ensemble import Walk
from popfit.estimate.posterior.mixture import Mixture
from popfit.estimate.posterior.surrogate import Surrogate
from popfit.estimate.posterior.transport import TransportMap
from popfit.estimate.posterior.warm_up import Knowledge
from popfit.progress import announce
from popfit.records import write_atomically


@dataclass(frozen=True)
class Progress:
    rounds: int  # finished so far
    knowledge: Knowledge
    run: Walk  # all ensembles side by side, since the moves last changed
    thin: int  # steps taken for each one kept
    new_ground: float  # share of the run that lies beyond the run before it
    evaluations: int
    warm_up_evaluations: int
    failures: int
    continued: bool = False  # whether the run has had more than one round


def save(path: Path, progress: Progress) -> None:
    content = io.BytesIO()
    np.savez(content, **_flatten(progress, ""))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content.getvalue())
    except OSError as error:
        announce(f"Cannot write the checkpoint {path} ({error}). Sampling goes on without it.")


def load(path: Path) -> Progress | None:
    """None if there is nothing to resume; starting again gives the same draws, so damage only costs time."""
    if not path.is_file():
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            progress = _rebuild(arrays)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        announce(f"The checkpoint {path} is damaged ({error}). Sampling starts again.")
        return None
    announce(f"Resuming the sampler after round {progress.rounds}.")
    return progress


def _flatten(record: Any, prefix: str) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if is_dataclass(value):
            arrays |= _flatten(value, f"{prefix}{field.name}.")
        elif value is not None:
            arrays[prefix + field.name] = np.asarray(value)
    return arrays


def _rebuild(arrays: Mapping[str, Any]) -> Progress:
    def read(kind: Any, prefix: str, **parts: Any) -> Any:
        stored = {f.name: arrays[prefix + f.name] for f in fields(kind) if f.name not in parts}
        return kind(
            **{name: value if value.ndim else value.item() for name, value in stored.items()}, **parts
        )

    mixtures = {name: read(Mixture, f"knowledge.{name}.") for name in ("fitted", "patches", "anchors")}
    transport = read(TransportMap, "knowledge.transport.") if arrays["knowledge.transport_share"] else None
    examples = arrays.get("knowledge.examples")
    surrogate = None if examples is None else read(Surrogate, "knowledge.surrogate.")
    knowledge = read(
        Knowledge, "knowledge.", transport=transport, surrogate=surrogate, examples=examples, **mixtures
    )
    return read(Progress, "", knowledge=knowledge, run=read(Walk, "run."))

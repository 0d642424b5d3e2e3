"""What a fit with `variation = "auto"` tried, and what it kept."""

from dataclasses import dataclass
from enum import StrEnum

from popfit.likelihood.additions import Additions

MARGIN = 4.0  # of AICc. By chance alone, one of the sources gains that much in about one experiment in fifty


class ScatterSource(StrEnum):
    COUNTING = "counting error"
    PROCESS = "process noise"
    REPLICATES = "differences between replicates"
    BOTH = "process noise and differences between replicates"


@dataclass(frozen=True, kw_only=True)
class ScatterTrial(Additions):
    """One account of the scatter. Counting error is part of every one."""

    source: ScatterSource
    noise: str  # of the counting
    loglik: float | None = None  # None where it could not be tried, as the note says
    k: int | None = None
    aicc: float | None = None
    kept: bool = False
    note: str = ""


@dataclass(frozen=True, eq=False)
class Variation:
    """How a fit came by its sources of scatter."""

    kept: ScatterSource
    trials: tuple[ScatterTrial, ...]
    sentence: str
    cautions: tuple[str, ...]

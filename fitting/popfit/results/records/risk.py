"""The risk of losing each species, beside the losses that were seen."""

from dataclasses import dataclass, field

from popfit.long_run.risk.result import CultureRisk
from popfit.records import BULKY, Array
from popfit.results.record import Record


@dataclass(frozen=True)
class RiskRecord(Record):
    file = "risk"

    risk: tuple[CultureRisk, ...]  # fullest community first
    names: tuple[str, ...] = field(metadata=BULKY)  # (k,) the free parameters
    draws: Array = field(metadata=BULKY)  # (S, k) those behind it, unless they are the posterior's

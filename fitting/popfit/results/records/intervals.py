"""Profiles and the bootstrap, and what stages put beside a fitted value."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from popfit.estimate.bootstrap.intervals import BootstrapSummary, Interval, Wins
from popfit.estimate.bootstrap.resample import BootstrapMethod
from popfit.estimate.result import PointEstimate
from popfit.records import BULKY, INLINE, SPARSE, Array
from popfit.results.record import Record


@dataclass(frozen=True)
class Beside:
    """A fitted value's 95% intervals and, for simulated data, the value that generated them."""

    profile: Interval | None = field(default=None, metadata=SPARSE)
    bootstrap: Interval | None = field(default=None, metadata=SPARSE)
    truth: float | None = field(default=None, metadata=SPARSE)


@dataclass(frozen=True)
class BesideCombinations:
    combinations: Mapping[str, Beside] = field(default_factory=dict)


@dataclass(frozen=True)
class BesideRecord(Record):
    parameters: Mapping[str, Beside]
    identifiability: BesideCombinations
    derived: Mapping[str, Beside] = field(default_factory=dict, metadata=SPARSE)


def beside_values(fit: PointEstimate, entries: Mapping[str, Beside]) -> BesideRecord:
    """Sorts `entries` into parameters, determined combinations and derived quantities."""
    rest = dict(entries)
    parameters = {name: rest.pop(name) for name in entries if name in fit.parameters}
    combinations = {name: rest.pop(name) for name in fit.identifiability.combinations if name in rest}
    return BesideRecord(parameters, BesideCombinations(combinations), rest)


@dataclass(frozen=True)
class ProfileTrace:
    value: float
    values: Array  # rising
    drops: Array  # the log-likelihood lost at each


@dataclass(frozen=True)
class ProfileRecord(Record):
    within = file = "profile"

    drop: float  # of log-likelihood, at which a 95% interval ends
    gain: float  # of log-likelihood over the search's fit
    ends: Mapping[str, tuple[str, str]]  # how each interval ends, below and above
    curves: Mapping[str, ProfileTrace] = field(metadata=BULKY)


@dataclass(frozen=True)
class BootstrapRecord(Record):
    """The parametric bootstrap is the main one only where whole replicates cannot be resampled."""

    within = "bootstrap"

    method: BootstrapMethod
    count: int
    failed: int
    why_not_replicates: str = field(default="", metadata=SPARSE)
    parametric: BootstrapSummary | None = field(default=None, metadata=SPARSE)


@dataclass(frozen=True)
class WinsRecord(Record):
    within = "bootstrap"

    method: BootstrapMethod
    source: str | None  # the model that parametric resamples were simulated from
    wins: Wins = field(metadata=INLINE)

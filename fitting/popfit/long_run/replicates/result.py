"""What is known of the replicates under random effects. docs/results.md explains each field."""

from collections.abc import Mapping
from dataclasses import dataclass

from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.outcomes.result import FateShare

ENDS = (0.05, 0.95)  # of every interval here

Ends = tuple[float, float]


@dataclass(frozen=True)
class DrawnValue:
    value: float  # at the best fit
    median: float  # of the draws
    interval: Ends | None  # None where the draws hold it still, which would pass for certainty


@dataclass(frozen=True)
class OwnValue(DrawnValue):
    shrinkage: float  # the share of the variance between replicates that its own counts leave open


@dataclass(frozen=True)
class RandomParameter:
    """The distribution that the replicates of some treatments have their values from."""

    name: str
    treatments: tuple[str, ...]
    lognormal: bool
    replicates: int  # whose counts it bears on
    typical: DrawnValue
    spread_name: str  # empty if the spread was given
    spread: DrawnValue


@dataclass(frozen=True)
class OwnFate:
    """The likeliest survivors, and their probability whether they settle or fluctuate."""

    outcome: Fate
    persisting: tuple[str, ...]
    lost: tuple[str, ...]
    probability: float
    all_persist: float
    ends: tuple[FateShare, ...]


@dataclass(frozen=True)
class ReplicateEstimate:
    replicate: str
    treatment: str
    culture: str
    parameters: Mapping[str, OwnValue]  # those that bear on its counts
    introduced: tuple[str, ...]
    fate: OwnFate


@dataclass(frozen=True)
class ShareOfNew:
    share: float  # the mean over the draws, and so the probability for one new replicate
    interval: Ends | None  # None from a single point
    monte_carlo_error: float  # of one draw's share. It widens the interval, and is averaged out of `share`


@dataclass(frozen=True)
class EndOfNew(ShareOfNew):
    outcome: Fate
    persisting: tuple[str, ...]


@dataclass(frozen=True)
class NewReplicates:
    """Of cultures that were set up alike."""

    cultures: tuple[str, ...]
    treatment: str
    introduced: tuple[str, ...]
    all_persist: ShareOfNew
    lost: Mapping[str, ShareOfNew]  # by species
    undetermined: float
    ends: tuple[EndOfNew, ...]  # exclusive, commonest first
    draws: int
    per_draw: int

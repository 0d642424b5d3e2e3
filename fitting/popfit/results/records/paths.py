"""The paths of cages under a fit with process noise or random effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from popfit.estimate.paths.fan import Fan
from popfit.estimate.paths.smoothed import CagePath
from popfit.estimate.paths.variance import VarianceSplit
from popfit.records import BULKY
from popfit.results.record import Record


@dataclass(frozen=True)
class PathsRecord(Record):
    within = file = "paths"

    cages: int  # of which `smoothed` may hold only some
    over_posterior: bool  # or else new cages are of the best fit alone
    variance: Mapping[str, VarianceSplit]  # by quantity
    smoothed: Sequence[CagePath] = field(metadata=BULKY)
    fans: Sequence[Fan] = field(metadata=BULKY)

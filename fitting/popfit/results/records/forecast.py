"""Each model's forecast past the last count, and the scores of all on held-out counts."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from popfit.estimate.bootstrap.projection import Band, ProjectionSummary
from popfit.estimate.forecast.scores import Forecasts
from popfit.records import BULKY, INLINE, Array
from popfit.results.record import Record


@dataclass(frozen=True)
class ProjectionRecord(Record):
    within = file = "forecast"

    summary: ProjectionSummary = field(metadata=INLINE)
    source: str  # of the draws: "posterior" or "bootstrap"
    times: Array = field(metadata=BULKY)
    last: float = field(metadata=BULKY)  # the time of the last count
    bands: Sequence[Band] = field(metadata=BULKY)


@dataclass(frozen=True)
class ScoresRecord(Record):
    within = "forecast"

    forecasts: Forecasts = field(metadata=INLINE)

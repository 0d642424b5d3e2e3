"""Each model's forecast past the last count, and the scores of all on held-out counts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby, islice
from operator import attrgetter
from typing import Self

from popfit.estimate.bootstrap.projection import Band, Projection, ProjectionSummary, ReplicateBand
from popfit.estimate.forecast.scores import Forecasts
from popfit.records import BULKY, INLINE, Array
from popfit.results.record import Record

MOST_REPLICATES = 8  # of one series, whose own bands are kept for the figure


@dataclass(frozen=True)
class ProjectionRecord(Record):
    within = file = "forecast"

    summary: ProjectionSummary = field(metadata=INLINE)
    source: str  # of the draws: "posterior" or "bootstrap"
    times: Array = field(metadata=BULKY)
    last: float = field(metadata=BULKY)  # the time of the last count
    bands: Sequence[Band] = field(metadata=BULKY)
    # With random effects:
    new_replicate: Sequence[Band] = field(default=(), metadata=BULKY)
    by_replicate: Sequence[ReplicateBand] = field(default=(), metadata=BULKY)

    @classmethod
    def of(cls, found: Projection, source: str) -> Self:
        series = attrgetter("treatment", "quantity")
        groups = groupby(sorted(found.by_replicate if found.new_replicate else (), key=series), series)
        own = [band for _, group in groups for band in islice(group, MOST_REPLICATES)]
        return cls(found.summary(), source, found.times, found.last, found.bands, found.new_replicate, own)


@dataclass(frozen=True)
class ScoresRecord(Record):
    within = "forecast"

    forecasts: Forecasts = field(metadata=INLINE)

"""Which source of scatter to keep, given what was tried."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from popfit.estimate.variation import MARGIN, ScatterSource, ScatterTrial
from popfit.likelihood.additions import Additions
from popfit.likelihood.likelihood import Likelihood

_HANDICAPS = dict(zip(ScatterSource, (0.0, MARGIN, MARGIN, 2 * MARGIN), strict=True))
_TIE = 2.0


@dataclass(frozen=True, eq=False)
class Exploration:
    declared: Likelihood
    trials: tuple[ScatterTrial, ...]
    scores: Mapping[ScatterSource, float]  # each source's best AICc
    starts: Mapping[ScatterSource, tuple[Additions, Mapping[str, float]]]  # what to fit, and from where
    clear: tuple[str, ...] = ()  # the parameters that differ between replicates whatever the others do
    doubts: tuple[str, ...] = ()

    @property
    def favourite(self) -> ScatterSource:
        """Each further source must earn its place by the margin."""
        best = min(self.scores, key=self._handicapped)
        tied = self.scores.get(ScatterSource.REPLICATES, math.inf) < self.scores[best] + _TIE
        # Differences between replicates do not average out over time, so in a tie their intervals are the safe ones.
        return ScatterSource.REPLICATES if best == ScatterSource.PROCESS and tied else best

    @property
    def score(self) -> float:
        return self._handicapped(self.favourite)

    def _handicapped(self, source: ScatterSource) -> float:
        return self.scores[source] + _HANDICAPS[source]

    def following(self, leader: "Exploration | None") -> ScatterSource:
        return leader.favourite if leader and leader.favourite in self.scores else self.favourite

    def without(self, source: ScatterSource, why: str) -> "Exploration":
        note = f"The data favour {source}, so intervals are too narrow, but that fit failed: {why}"
        scores = {other: score for other, score in self.scores.items() if other != source}
        return replace(self, scores=scores, doubts=(*self.doubts, note))

    def checked(self, without: "Exploration", count: str) -> "Exploration":
        """Against the same `without` one stray `count`."""
        if without.favourite == self.favourite:
            return replace(self, clear=tuple(name for name in self.clear if name in without.clear))
        other = f"Without it, {without.favourite} would be kept"
        note = f"The choice of scatter rests on one count, {count}. {other}. Check it."
        return replace(self, clear=(), doubts=(*self.doubts, note))

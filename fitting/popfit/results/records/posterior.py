"""The posterior, and its predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from popfit.estimate.posterior.bands import Coverage, PosteriorBand
from popfit.estimate.posterior.summary import LooScore, Marginal, PosteriorSummary
from popfit.records import BULKY, INLINE, SPARSE, Array, Mask
from popfit.results.record import Record


@dataclass(frozen=True)
class PosteriorRecord(Record):
    within = file = "posterior"

    summary: PosteriorSummary = field(metadata=INLINE)
    derived: Mapping[str, Marginal]
    names: tuple[str, ...] = field(metadata=BULKY)  # (k,) the free parameters
    chains: Array = field(metadata=BULKY)  # (ensembles, draws, k) on the natural scale
    logged: Mask = field(metadata=BULKY)  # (k,) which were sampled as logarithms
    prior_quantiles: Array = field(metadata=BULKY)  # (k, evenly spaced probabilities)

    @property
    def draws(self) -> Array:
        """(draws, k), all ensembles together."""
        return self.chains.reshape(-1, len(self.names))


@dataclass(frozen=True)
class LooAttempt:
    skipped: str | None  # why there is no score
    score: LooScore | None = field(metadata=INLINE)
    by_replicate: bool = field(default=False, metadata=SPARSE)  # whole replicates are left out


@dataclass(frozen=True)
class PredictiveRecord(Record):
    within, file = "posterior", "predictive"

    coverage: Coverage
    loo: LooAttempt
    series: Sequence[PosteriorBand] = field(metadata=BULKY)

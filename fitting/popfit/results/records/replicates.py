"""With random effects: each replicate's own values and fate, and the fates of new ones."""

from dataclasses import dataclass

from popfit.long_run.replicates.result import NewReplicates, RandomParameter, ReplicateEstimate
from popfit.long_run.risk.result import RiskBasis
from popfit.results.record import Record


@dataclass(frozen=True)
class ReplicatesRecord(Record):
    replicates: tuple[ReplicateEstimate, ...]
    new_replicates: tuple[NewReplicates, ...]  # fullest community first
    random_effects: tuple[RandomParameter, ...]
    replicates_over: RiskBasis  # where the medians and spreads behind all three were drawn from
    spreads_taken_as_known: bool = False  # fitted ones, which those draws hold at the best fit

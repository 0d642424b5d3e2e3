"""What sentences need to know of a model with random effects."""

from popfit.long_run.risk.result import RiskBasis
from popfit.results.records.fit import PointRecord
from popfit.results.records.replicates import ReplicatesRecord
from popfit.results.saved import Results

FEW_REPLICATES = 8  # behind a spread. With fewer, it is too poorly known for a standard error to do
TYPICAL = "the typical replicate, which has the median of every parameter that differs between replicates"


def random_names(results: Results, model: str) -> tuple[str, ...]:
    """The parameters that differ between replicates."""
    return tuple(point.random) if (point := results.read(PointRecord, model)) else ()


def has_effects(results: Results, model: str) -> bool:
    return bool(random_names(results, model))


def spreads_at_zero(results: Results, model: str) -> tuple[str, ...]:
    return tuple(point.spreads_at_zero) if (point := results.read(PointRecord, model)) else ()


def fewest_replicates(results: Results, model: str) -> int | None:
    """The fewest behind a fitted spread, if those are few."""
    record, behind = results.read(ReplicatesRecord, model), dict[str, int]()
    for each in record.random_effects if record else ():
        if each.spread_name:
            behind[each.spread_name] = behind.get(each.spread_name, 0) + each.replicates
    return min((count for count in behind.values() if count < FEW_REPLICATES), default=None)


def too_sure(results: Results, model: str) -> str:
    """A clause on why the replicates' intervals are too narrow for want of a posterior; empty if they are not."""
    record, fit = results.require(ReplicatesRecord, model), results.fits[model]
    if record.replicates_over == RiskBasis.POSTERIOR or len(fit.with_status("fixed")) == len(fit.parameters):
        return ""
    if record.replicates_over == RiskBasis.BEST_FIT:
        return "this is for the best fit alone"
    if record.spreads_taken_as_known:
        return "this takes the spreads as known"
    return "this rests on standard errors from few replicates" if fewest_replicates(results, model) else ""

"""Under `variation = "auto"`, giving all rival models the same sources of scatter."""

from collections.abc import Mapping

from popfit.estimate.fit import with_scatter
from popfit.estimate.scatter.choice import Exploration
from popfit.study.stage import Candidate, Output, Run


def find_leader(run: Run, explored: Mapping[str, Exploration]) -> Output[Exploration]:
    """The best model decides. A worse one would take up its own misfit as scatter, and seem the better for it."""
    return Output(product=min(explored.values(), key=lambda each: each.score))


def add_scatter(run: Run, candidate: Candidate, own: Exploration, leader: Exploration) -> Output[None]:
    return Output(fit=with_scatter(candidate.fit, own, run.settings.seed, run.settings.starts, leader))

"""For simulated data: record the generating values, so that each interval can be set beside its own."""

from popfit.study.stage import Candidate, Output, Run


def record_truth(run: Run, candidate: Candidate) -> Output[None] | None:
    if not candidate.truth:
        return None
    return Output([{"parameters": {name: {"truth": value} for name, value in candidate.truth.items()}}])

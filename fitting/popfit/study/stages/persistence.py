"""Whether the fitted community is permanent."""

from popfit.study.stage import Candidate, Output, Run


def judge_persistence(run: Run, candidate: Candidate) -> Output[None]:
    from popfit.dynamics.persistence.verdict import persistence

    records = [
        persistence(candidate.model, values).to_json() | ({"treatment": label} if label else {})
        for label, values in candidate.points().items()
    ]
    return Output([{"persistence": records}])

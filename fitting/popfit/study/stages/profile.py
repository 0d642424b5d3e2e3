"""Profile-likelihood intervals. A better fit that they come upon replaces the search's."""

from popfit.errors import InputError
from popfit.results.record import Skipped
from popfit.results.records.intervals import Beside, ProfileRecord, ProfileTrace, beside_values
from popfit.study.stage import Candidate, Output, Run


def profile_model(run: Run, candidate: Candidate) -> Output[None]:
    import pandas as pd

    from popfit.estimate.profile.intervals import profile

    try:
        found = profile(candidate.fit, derived=candidate.derived)
    except InputError as refusal:
        return Output([Skipped(ProfileRecord, str(refusal))], warnings=[str(refusal)])
    record = ProfileRecord(
        found.drop,
        found.gain,
        ends={name: curve.ends for name, curve in found.curves.items()},
        curves={
            name: ProfileTrace(curve.value, curve.values, curve.drops) for name, curve in found.curves.items()
        },
    )
    intervals = {name: Beside(profile=ends) for name, ends in found.intervals.items()}
    rows = [
        (name, *point) for name, c in found.curves.items() for point in zip(c.values, c.drops, strict=True)
    ]
    return Output(
        [beside_values(found.fit, intervals), record],
        tables={"profiles": pd.DataFrame(rows, columns=["parameter", "value", "loglik_lost"])},
        warnings=found.warnings,
        fit=found.fit,
    )

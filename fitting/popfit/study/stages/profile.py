"""Profile-likelihood intervals. A better fit that they come upon replaces the search's."""

from dataclasses import replace

from popfit.errors import InputError
from popfit.study.intervals import beside_values
from popfit.study.stage import Candidate, Output, Run, Stage


def profile_model(run: Run, candidate: Candidate) -> Output:
    import pandas as pd

    from popfit.estimate.profile.intervals import profile

    try:
        found = profile(candidate.fit, derived=candidate.derived)
    except InputError as refusal:  # a fact about the data, and no fault of the run
        return Output({"profile": {"skipped": str(refusal)}}, warnings=[str(refusal)])
    summary = found.to_json()
    record = beside_values(replace(candidate, best=found.fit), "profile", summary.pop("intervals"))
    curves = {
        name: {"value": c.value, "values": c.values, "drops": c.drops} for name, c in found.curves.items()
    }
    rows = [
        (name, *point) for name, c in found.curves.items() for point in zip(c.values, c.drops, strict=True)
    ]
    return Output(
        record | {"profile": summary},
        drawing={"curves": curves},
        tables={"profiles": pd.DataFrame(rows, columns=["parameter", "value", "loglik_lost"])},
        warnings=found.warnings,
        fit=found.fit,
    )


STAGE = Stage("profile", "Profiling", 24, each_model=profile_model, wanted=lambda settings: settings.profile)

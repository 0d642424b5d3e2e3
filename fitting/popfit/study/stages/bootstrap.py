"""The bootstrap: intervals, and how often each model wins."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from popfit.errors import InputError
from popfit.records import jsonable
from popfit.results.records.intervals import Beside, beside_values
from popfit.study.stage import Candidate, Output, Run

if TYPE_CHECKING:
    from popfit.estimate.bootstrap.intervals import Bootstrap
    from popfit.estimate.compare import Comparison


def resample_model(run: Run, candidate: Candidate) -> Output[Bootstrap]:
    import pandas as pd

    from popfit.estimate.bootstrap.intervals import bootstrap
    from popfit.estimate.bootstrap.resample import why_not_replicates

    obstacle = why_not_replicates(candidate.likelihood.data)
    count, seed = run.settings.bootstrap, run.settings.seed
    try:
        found = [
            bootstrap(candidate.fit, count, method=method, derived=candidate.derived, seed=seed)
            for method in (["parametric"] if obstacle else ["replicates", "parametric"])
        ]
    except InputError as refusal:  # a fact about the data, and no fault of the run
        return Output([{"bootstrap": {"skipped": str(refusal)}}], warnings=[str(refusal)])
    main, summary = found[0], found[0].to_json()
    del summary["intervals"]
    intervals = {name: Beside(bootstrap=ends) for name, ends in main.intervals.items()}
    summary |= {"why_not_replicates": obstacle} if obstacle else {"parametric": found[1].to_json()}
    return Output(
        [beside_values(candidate.fit, intervals), {"bootstrap": summary}],
        tables={"bootstrap": pd.DataFrame(main.draws, columns=candidate.likelihood.names)},
        warnings=[warning for each in found for warning in each.warnings],
        product=main,
    )


def tally_wins(run: Run, comparison: Comparison, resampled: Mapping[str, Bootstrap]) -> Output[None] | None:
    """All models meet the same resamples. Parametric ones are simulated from the best model."""
    from popfit.estimate.bootstrap.intervals import count_wins
    from popfit.estimate.bootstrap.resample import refit_versions

    own = {row.model: resampled[row.model] for row in comparison.rows if row.model in resampled}
    if len(own) < 2:
        return None
    best = next(iter(own.values()))
    source = best.fit.likelihood.data

    def shares_resamples(name: str) -> bool:
        data = own[name].fit.likelihood.data
        same_replicates = (
            own[name].method == best.method == "replicates" and data.replicates == source.replicates
        )
        return own[name] is best or same_replicates

    wins = count_wins(
        {
            name: each.aicc if shares_resamples(name) else refit_versions(each.fit, best.resampling).aicc
            for name, each in own.items()
        }
    )
    record = {"method": best.method, "source": best.fit.name if best.method == "parametric" else None}
    rows = {name: {"bootstrap_wins": share} for name, share in wins.shares.items()}
    return Output([{"bootstrap": record | jsonable(wins)}], comparison=rows)

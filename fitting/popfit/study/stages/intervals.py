"""Intervals from profiles and from the bootstrap, and how often each model wins among the resamples."""

from collections.abc import Mapping

import pandas as pd

from popfit.errors import InputError
from popfit.estimate.bootstrap.intervals import Bootstrap, bootstrap, wins_among
from popfit.estimate.bootstrap.resample import why_not_replicates
from popfit.estimate.compare import Comparison
from popfit.results.record import Skipped
from popfit.results.records import intervals as records
from popfit.study.stage import Candidate, Output, Run


def profile_model(run: Run, candidate: Candidate) -> Output[None]:
    """A better fit that the profiles come upon replaces the search's."""
    from popfit.estimate.profile.intervals import profile

    try:
        found = profile(candidate.fit, derived=candidate.derived)
    except InputError as refusal:
        return Output([Skipped(records.ProfileRecord, str(refusal))], warnings=[str(refusal)])
    curves = {
        name: records.ProfileTrace(own.value, own.values, own.drops) for name, own in found.curves.items()
    }
    record = records.ProfileRecord(
        found.drop, found.gain, {name: own.ends for name, own in found.curves.items()}, curves
    )
    intervals = {name: records.Beside(profile=ends) for name, ends in found.intervals.items()}
    rows = [(name, *point) for name, c in curves.items() for point in zip(c.values, c.drops, strict=True)]
    return Output(
        [records.beside_values(found.fit, intervals), record],
        tables={"profiles": pd.DataFrame(rows, columns=["parameter", "value", "loglik_lost"])},
        warnings=found.warnings,
        fit=found.fit,
    )


def resample_model(run: Run, candidate: Candidate) -> Output[Bootstrap]:
    obstacle = why_not_replicates(candidate.fit.likelihood.data)
    count, seed = run.settings.bootstrap, run.settings.seed
    try:
        found = [
            bootstrap(candidate.fit, count, method=method, derived=candidate.derived, seed=seed)
            for method in (["parametric"] if obstacle else ["replicates", "parametric"])
        ]
    except InputError as refusal:
        return Output([Skipped(records.BootstrapRecord, str(refusal))], warnings=[str(refusal)])
    main = found[0]
    record = records.BootstrapRecord(
        main.method, count, main.failed, obstacle, None if obstacle else found[1].summary()
    )
    intervals = {name: records.Beside(bootstrap=ends) for name, ends in main.intervals.items()}
    return Output(
        [records.beside_values(candidate.fit, intervals), record],
        tables={"bootstrap": pd.DataFrame(main.draws, columns=candidate.fit.likelihood.names)},
        warnings=[warning for each in found for warning in each.warnings],
        product=main,
    )


def tally_wins(run: Run, comparison: Comparison, resampled: Mapping[str, Bootstrap]) -> Output[None] | None:
    """All models meet the same resamples. Parametric ones are simulated from the best model."""
    ranked = {row.model: resampled[row.model] for row in comparison.rows if row.model in resampled}
    if len(ranked) < 2:
        return None
    best, wins = next(iter(ranked.values())), wins_among(ranked)
    record = records.WinsRecord(best.method, best.fit.name if best.method == "parametric" else None, wins)
    return Output([record], comparison={name: {"bootstrap_wins": own} for name, own in wins.shares.items()})

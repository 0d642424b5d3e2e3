"""Scores on held-out counts, and each model's forecast past the last one."""

import pandas as pd

from popfit.errors import InputError, NoResultError
from popfit.estimate.bootstrap.intervals import FEWEST_FOR_LIMITS, Bootstrap
from popfit.estimate.forecast.scores import Forecasts, forecast
from popfit.estimate.posterior.posterior import Posterior
from popfit.records import Array
from popfit.results.record import Skipped
from popfit.results.records.forecast import ProjectionRecord, ScoresRecord
from popfit.study.stage import Candidate, Output, Run


def project_model(
    run: Run, candidate: Candidate, posterior: Posterior | None, resampled: Bootstrap | None
) -> Output[None]:
    draws: Bootstrap | Array | None
    source, draws, by_replicates = "bootstrap", None, False
    if resampled is not None and len(resampled.draws) >= FEWEST_FOR_LIMITS:
        draws, by_replicates = resampled, resampled.method == "replicates"
    # Resampled replicates allow for correlated errors, which the posterior does only where replicates differ.
    by_replicates &= not candidate.fit.likelihood.replicates_differ
    if posterior is not None and posterior.converged and not by_replicates:
        source, draws = "posterior", posterior.draws
    try:
        found = candidate.fit.project(run.settings.forecast_horizon, draws=draws, seed=run.settings.seed)
    except (InputError, NoResultError) as obstacle:
        text = f"No forecast past the last count. {obstacle}"
        return Output([Skipped(ProjectionRecord, text)], warnings=[text])
    warning = (
        f"{found.unsolved:,} of {found.draws:,} draws could not be solved to the end of the forecast, most often "
        "because a population grows without limit. Its bands leave them out, and are too narrow."
    )
    return Output(
        [ProjectionRecord.of(found, source)],
        tables={"forecast": found.to_frame()} if found.bands else {},
        warnings=[warning] if found.unsolved > 0.01 * found.draws else [],
    )


def score_models(run: Run) -> Output[None]:
    fits = [candidate.fit for candidate in run.candidates.values()]
    try:
        found = forecast(fits, seed=run.settings.seed, starts=run.settings.starts)
    except InputError as refusal:
        nothing = Forecasts(scores={}, ranked=False, skipped={"all": str(refusal)})
        return Output([ScoresRecord(nothing)], warnings=[str(refusal)])
    rows: dict[str, dict[str, float]] = {name: {} for name in run.candidates}
    for scheme, scores in found.scores.items():
        for score in scores:
            rows[score.model] |= {
                f"{scheme}_log_score": score.log_score,
                f"{scheme}_relative_error": score.relative_error,
            }
    held_out = pd.concat(found.predictions(name).assign(model=name) for name in run.candidates)
    tables = {"forecast_scores": found.to_frame().reset_index(), "held_out": held_out}
    return Output([ScoresRecord(found)], comparison=rows, tables=tables)

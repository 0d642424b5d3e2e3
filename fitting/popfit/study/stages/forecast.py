"""Scores on held-out counts, and each model's forecast past the last one."""

from __future__ import annotations

from typing import TYPE_CHECKING

from popfit.errors import InputError, NoResultError
from popfit.study.stage import Candidate, Output, Run

if TYPE_CHECKING:
    from popfit.estimate.bootstrap.intervals import Bootstrap
    from popfit.estimate.posterior.posterior import Posterior
    from popfit.records import Array


def project_model(
    run: Run, candidate: Candidate, posterior: Posterior | None, resampled: Bootstrap | None
) -> Output[None]:
    from popfit.estimate.bootstrap.intervals import FEWEST_FOR_LIMITS

    draws: Bootstrap | Array | None
    source, draws, by_replicates = "bootstrap", None, False
    if resampled is not None and len(resampled.draws) >= FEWEST_FOR_LIMITS:
        draws, by_replicates = resampled, resampled.method == "replicates"
    # Resampled replicates allow for correlated errors, which the posterior does not.
    if posterior is not None and posterior.converged and not by_replicates:
        source, draws = "posterior", posterior.draws
    try:
        found = candidate.fit.project(run.settings.forecast_horizon, draws=draws, seed=run.settings.seed)
    except (
        InputError,
        NoResultError,
    ) as obstacle:  # a fact about the data or the model, and no fault of the run
        text = f"No forecast past the last count. {obstacle}"
        return Output([{"forecast": {"skipped": text}}], warnings=[text])
    warning = (
        f"{found.unsolved:,} of {found.draws:,} draws could not be solved to the end of the forecast, most often "
        "because a population grows without limit. Its bands leave them out, and are too narrow."
    )
    return Output(
        [{"forecast": found.to_json() | {"source": source}}],
        drawing={"times": found.times, "last": found.last, "bands": [vars(band) for band in found.bands]},
        tables={"forecast": found.to_frame()} if found.bands else {},
        warnings=[warning] if found.unsolved > 0.01 * found.draws else [],
    )


def score_models(run: Run) -> Output[None]:
    import pandas as pd

    from popfit.estimate.forecast.scores import forecast

    fits = [candidate.fit for candidate in run.candidates.values()]
    try:
        found = forecast(fits, seed=run.settings.seed, starts=run.settings.starts)
    except InputError as refusal:
        return Output(
            [{"forecast": {"scores": {}, "ranked": False, "skipped": {"all": str(refusal)}}}],
            warnings=[str(refusal)],
        )
    rows: dict[str, dict[str, float]] = {name: {} for name in run.candidates}
    for scheme, scores in found.scores.items():
        for score in scores:
            rows[score.model] |= {
                f"{scheme}_log_score": score.log_score,
                f"{scheme}_relative_error": score.relative_error,
            }
    held_out = pd.concat(found.predictions(name).assign(model=name) for name in run.candidates)
    tables = {"forecast_scores": found.to_frame().reset_index(), "held_out": held_out}
    return Output([{"forecast": found.to_json()}], comparison=rows, tables=tables)

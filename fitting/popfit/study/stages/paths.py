"""With process noise or random effects: the path that each cage took, and those that new cages might."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from popfit.estimate.paths.fan import fans
from popfit.estimate.paths.smoothed import smoothed_paths
from popfit.estimate.paths.variance import DRAWS, variance_split
from popfit.likelihood.latent import Latent
from popfit.progress import track
from popfit.results.records.paths import PathsRecord
from popfit.study.stage import Candidate, Output, Run

if TYPE_CHECKING:
    from popfit.estimate.posterior.posterior import Posterior


def trace_cages(run: Run, candidate: Candidate, posterior: Posterior | None) -> Output[None] | None:
    fit = candidate.fit
    likelihood, objective = fit.likelihood, fit.likelihood.objective
    if not (isinstance(objective, Latent) and objective.random):
        return None
    sample = posterior if posterior is not None and posterior.converged else None
    rng = np.random.default_rng(run.settings.seed)
    with track(f"Tracing each replicate's path under {candidate.name}"):
        smoothed, table = smoothed_paths(fit, rng)
        new = fans(likelihood, fit.x[None] if sample is None else sample.draws, rng)
        split = variance_split(fit, None if sample is None else sample.thinned(DRAWS), rng)
    record = PathsRecord(len(objective.cages), sample is not None, split, smoothed, new)
    return Output([record], tables={"paths": table})

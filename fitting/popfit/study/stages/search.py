"""Fit each model by maximum likelihood."""

from popfit.estimate.fit import fit
from popfit.study.stage import Candidate, Output, Run


def fit_model(run: Run, candidate: Candidate) -> Output[None]:
    return Output(fit=fit(candidate.likelihood, seed=run.settings.seed, starts=run.settings.starts))

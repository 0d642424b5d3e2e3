"""The chance that a replicate loses each species, for models with process noise or a threshold."""

import pandas as pd

from popfit.estimate.posterior.posterior import Posterior
from popfit.long_run.risk.cultures import culture_risks
from popfit.long_run.risk.draws import parameter_draws
from popfit.long_run.risk.result import CultureRisk, RiskBasis
from popfit.results.records.risk import RiskRecord
from popfit.study.stage import Candidate, Output, Run


def weigh_risk(run: Run, candidate: Candidate, posterior: Posterior | None) -> Output[None] | None:
    likelihood = candidate.fit.likelihood
    if not likelihood.settings.process:  # replicates that only differ in their values lose nothing
        return None
    draws = parameter_draws(candidate.fit, posterior, run.settings.seed)
    found = culture_risks(likelihood, draws, run.settings.seed)
    unsaved = draws.x[:0] if draws.source == RiskBasis.POSTERIOR else draws.x
    return Output(
        [RiskRecord(found, likelihood.names, unsaved)], tables={"risk": pd.concat(map(_table, found))}
    )


def _table(found: CultureRisk) -> pd.DataFrame:
    table = found.risk.to_frame()
    table.insert(0, "cultures", "; ".join(found.risk.cultures))
    table.insert(0, "treatment", found.risk.treatment)
    for name, seen in found.never_seen.items():
        columns = {
            "observed": found.observed[name],
            "low": seen.low,
            "high": seen.high,
            "predicted": seen.predicted,
        }
        for column, values in columns.items():
            table[f"never_seen_{name}_{column}"] = values
    return table

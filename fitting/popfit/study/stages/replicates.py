"""With random effects: each replicate's own values and fate, and the share of new ones with each fate."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from popfit.estimate.posterior.posterior import Posterior
from popfit.long_run.replicates.new import new_replicates
from popfit.long_run.replicates.own import affordable_draws, own_estimates
from popfit.long_run.replicates.result import NewReplicates, ReplicateEstimate
from popfit.long_run.risk.draws import draws_given_spreads, parameter_draws
from popfit.long_run.risk.result import RiskBasis
from popfit.progress import track
from popfit.results.records.replicates import ReplicatesRecord
from popfit.study.stage import Candidate, Output, Run


def tell_apart(run: Run, candidate: Candidate, posterior: Posterior | None) -> Output[None] | None:
    fit = candidate.fit
    if not fit.likelihood.effects:
        return None
    seed, count, rng = run.settings.seed, affordable_draws(fit), np.random.default_rng(run.settings.seed)
    with track(f"Each replicate's values and fate under {candidate.name}"):
        draws = parameter_draws(fit, posterior, seed, count)
        if draws.source == RiskBasis.BEST_FIT:
            draws = draws_given_spreads(fit, seed, count) or draws
        own, populations = own_estimates(fit, draws.x, rng)
        new = new_replicates(fit, draws.x, rng)
    known = any(each.spread_name and not each.spread.interval for each in populations)
    over = draws.source.value + (", spreads taken as known" if known else "")
    tables = {"replicates": _own_table(own), "new-replicates": _new_table(new)}
    return Output(
        [ReplicatesRecord(own, new, populations, draws.source, known)],
        tables={key: table.assign(over=over) for key, table in tables.items()},
    )


def _own_table(cages: Sequence[ReplicateEstimate]) -> pd.DataFrame:
    """A row for each replicate and parameter, so that no name of the user's becomes a column's."""
    rows = []
    for cage in cages:
        label, fate = {"treatment": cage.treatment, "replicate": cage.replicate}, cage.fate
        ending = {"outcome": fate.outcome.value, "persisting": " + ".join(fate.persisting)}
        chances = {
            "lost": " + ".join(fate.lost),
            "probability": fate.probability,
            "all_persist": fate.all_persist,
        }
        values = [
            {"parameter": name, "value": own.value, "median": own.median, **_ends(own.interval)}
            | {"shrinkage": own.shrinkage}
            for name, own in cage.parameters.items()
        ]
        blank = dict.fromkeys(["parameter", "value", "median", "q05", "q95", "shrinkage"])
        rows += [label | own | ending | chances for own in values or [blank]]
    return pd.DataFrame(rows)


def _new_table(groups: Sequence[NewReplicates]) -> pd.DataFrame:
    return pd.DataFrame(
        {"treatment": group.treatment, "cultures": "; ".join(group.cultures), "outcome": end.outcome.value}
        | {"persisting": " + ".join(end.persisting), "share": end.share, **_ends(end.interval)}
        | {"monte_carlo_error": end.monte_carlo_error}
        for group in groups
        for end in group.ends
    )


def _ends(interval: tuple[float, float] | None) -> dict[str, float]:
    return dict(zip(("q05", "q95"), interval or (np.nan, np.nan), strict=True))

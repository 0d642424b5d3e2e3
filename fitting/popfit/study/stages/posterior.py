"""Sample each model's posterior."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from popfit.errors import InputError
from popfit.study.stage import Candidate, Output, Run

if TYPE_CHECKING:
    from popfit.estimate.posterior.posterior import Posterior

MOST_TABLE_ROWS = 20_000
PRIOR_GRID = 200


def sample_posterior(run: Run, candidate: Candidate) -> Output[Posterior] | None:
    from popfit.estimate.posterior.sample import sample

    if not candidate.likelihood.names:
        return None
    settings = run.settings
    posterior = sample(
        candidate.fit,
        seed=settings.seed,
        draws=settings.sampling_draws,
        budget=settings.sampling_budget,
        checkpoints=run.checkpoints,
    )
    derived, warnings = {}, list(posterior.warnings)
    for name, formula in candidate.derived.items():
        try:
            derived[name] = posterior.derived(formula)
        except InputError as undefined:
            warnings.append(f"{name} = {undefined}")
    record = {"posterior": posterior.to_json() | {"derived": derived}}
    tables = {"draws": _table(posterior)}
    return Output([record], drawing=_drawing(posterior), tables=tables, warnings=warnings, product=posterior)


def _drawing(posterior: Posterior) -> dict[str, Any]:
    """The draws, and each prior as evenly spaced quantiles. `read_cloud` reads the draws from here too."""
    places = (np.arange(PRIOR_GRID) + 0.5) / PRIOR_GRID
    return {
        "names": posterior.names,
        "chains": posterior.chains,
        "logged": posterior.density.coordinates.log,
        "prior_quantiles": np.array([prior.quantile(places) for prior in posterior.priors.values()]),
    }


def _table(posterior: Posterior) -> Any:
    import pandas as pd

    return pd.DataFrame(posterior.thinned(MOST_TABLE_ROWS), columns=list(posterior.names))

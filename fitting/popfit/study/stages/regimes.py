"""The regimes that the fitted point falls in, and how probable each regime is."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from popfit.study.stage import Candidate, Output, Run
from popfit.study.stages.outcomes import DRAWS

if TYPE_CHECKING:
    from popfit.estimate.posterior.posterior import Posterior


def name_regimes(run: Run, candidate: Candidate, posterior: Posterior | None) -> Output[None] | None:
    import numpy as np
    import pandas as pd

    from popfit.dynamics.equilibria.find import equilibria
    from popfit.dynamics.regimes import all_regimes, regimes, regimes_hold
    from popfit.records import jsonable

    model = candidate.model
    if not all_regimes(model):
        return None
    records: list[dict[str, Any]] = []
    warnings = []
    for treatment, values in candidate.points().items():
        found = regimes(model, values, equilibria(model, values))
        cases = jsonable(found.cases)
        if posterior is not None:
            # The draws of the outcomes, so that one event never gets two probabilities.
            drawn = candidate.likelihood.model_values(posterior.thinned(DRAWS), treatment)
            shares = regimes_hold(model, drawn).mean(axis=0)
            errors = np.sqrt(shares * (1 - shares) / np.fmin(posterior.smallest_ess, len(drawn)))
            for case, share, error in zip(cases, shares.tolist(), errors.tolist(), strict=True):
                case |= {"probability": share, "monte_carlo_error": error}
        records.append(
            {
                **found.to_json(),
                "treatment": treatment or None,
                "cases": [case for case in cases if case["holds"] or case.get("probability")],
                "converged": None if posterior is None else posterior.converged,
            }
        )
        warnings += [
            f"The fit{f' for {treatment}' if treatment else ''} meets the condition of regime '{case.name}', "
            f"but {case.contradiction}. Do not rely on that regime; check it against the model's equations."
            for case in found.holding
            if case.contradiction
        ]
    rows = [
        {"treatment": record["treatment"], **{key: value for key, value in case.items() if key != "bounds"}}
        for record in records
        for case in record["cases"]
    ]
    return Output(
        [{"regimes": records}], tables={"regimes": pd.DataFrame(rows)} if rows else {}, warnings=warnings
    )

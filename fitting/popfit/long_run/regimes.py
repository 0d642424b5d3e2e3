"""The regimes that a fit falls in, and how probable each regime is."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from popfit.dynamics.equilibria.find import equilibria
from popfit.dynamics.regimes import regimes, regimes_hold
from popfit.estimate.fit import Fit
from popfit.long_run.communities import treatment_values
from popfit.long_run.odds import DRAWS
from popfit.long_run.result import CaseOdds, RegimeOdds

if TYPE_CHECKING:
    from popfit.estimate.posterior.posterior import Posterior


def regime_odds(fit: Fit, treatment: str, posterior: Posterior | None) -> RegimeOdds:
    """At the values of one treatment, or of "" if all have the same."""
    model, values = fit.likelihood.model, treatment_values(fit)[treatment]
    found = regimes(model, values, equilibria(model, values))
    cases = [CaseOdds(**vars(case)) for case in found.cases]
    if posterior is not None:
        # The draws of the outcomes, so that one event never gets two probabilities.
        drawn = fit.likelihood.model_values(posterior.thinned(DRAWS), treatment)
        shares = regimes_hold(model, drawn).mean(axis=0)
        errors = np.sqrt(shares * (1 - shares) / np.fmin(posterior.smallest_ess, len(drawn)))
        cases = [
            replace(case, probability=share, monte_carlo_error=error)
            for case, share, error in zip(cases, shares.tolist(), errors.tolist(), strict=True)
        ]
    possible = tuple(case for case in cases if case.holds or case.probability)
    converged = None if posterior is None else bool(posterior.converged)
    return RegimeOdds(possible, found.scaled, found.note, treatment or None, converged)

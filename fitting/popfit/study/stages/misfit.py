"""Tests of the residuals: lack of fit, correlation, and whether the noise model suits the data."""

import numpy as np

from popfit.errors import InputError
from popfit.study.stage import Candidate, Output, Run

MOST_POINTS = 300  # of a species, in the plot of residuals against normal quantiles


def check_residuals(run: Run, candidate: Candidate) -> Output[None]:
    from scipy import special

    try:
        found = candidate.fit.misfit(seed=run.settings.seed)
    except InputError as refusal:  # the fit's own warnings already give the cause
        return Output([{"misfit": {"skipped": str(refusal)}}])
    data, plots = candidate.likelihood.data, {}
    for name in (name for name in candidate.likelihood.curve_names if name in found.shapes):
        scores = found.residuals[data.quantity == data.quantities.index(name)]
        scores = np.sort(scores[np.isfinite(scores)])
        n, ranks = len(scores), np.arange(len(scores))
        if n > MOST_POINTS:  # evenly along the axis, which keeps the tails
            ranks = np.unique((special.ndtr(np.linspace(-5, 5, MOST_POINTS)) * n).astype(int))
        # The k-th smallest of n uniform numbers has a beta distribution.
        low, middle, high = special.ndtri(special.betaincinv(ranks + 1, n - ranks, [[0.025], [0.5], [0.975]]))
        plots[name] = {"observed": scores[ranks], "expected": middle, "low": low, "high": high}
    return Output(
        [{"misfit": found.to_json()}],
        drawing={"quantiles": plots},
        tables={"residuals": found.to_frame()},
        warnings=found.warnings,
    )

"""Parameters whose estimate is really zero or infinity, which a search on the log scale can only approach."""

import math

import numpy as np

from popfit.estimate.magnitudes import balanced_point
from popfit.estimate.result import PointEstimate
from popfit.estimate.search.polish import FINAL_ACCURACY
from popfit.records import UNLIMITED

NO_LOSS = 1e-3  # of log-likelihood: the limit is then within a twentieth of a standard error
CLEAR_LOSS = 2.0
_USUAL = 10.0 ** np.arange(-2, 3)  # times the size at which a parameter's term matters


def limits_reached(fit: PointEstimate) -> dict[int, float]:
    """By column of `fit.x`: 0 or UNLIMITED. All can be written in together at no cost in likelihood.

    Each is also pressed there: at some ordinary size it fits clearly worse. That leaves out a parameter on which
    no count bears.
    """
    likelihood, x, found = fit.likelihood, fit.x.copy(), dict[int, float]()
    # A value that is a standard error or more from zero is not at a limit, and needs no trial.
    suspects = np.flatnonzero(~(fit.errors.stderr < np.abs(x))[: likelihood.moving]).tolist()
    if not suspects:
        return found
    exact, usual = likelihood.objective.at(FINAL_ACCURACY), balanced_point(likelihood)
    for column in suspects:
        entry = likelihood.free[column]
        if entry.lower < 0:
            continue
        trials = np.tile(x, (2 + len(_USUAL), 1))
        trials[:, column] = [0, UNLIMITED, *(usual[column] * _USUAL)]
        if not (likelihood.objective.loglik(trials[2:]) < fit.loglik - CLEAR_LOSS).any():
            continue
        for trial, barred in zip(trials, (entry.lower > 0, math.isfinite(entry.upper)), strict=False):
            # A bound that the data cannot tell from the limit only stands in for it. Any other is meant.
            gain = exact.loglik(trial[None])[0] - fit.loglik
            if -NO_LOSS < gain < (NO_LOSS if barred else math.inf):
                x, found[column] = trial, float(trial[column])
                break
    return found

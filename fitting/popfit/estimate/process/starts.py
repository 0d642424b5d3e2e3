"""Where a search with process noise begins."""

import numpy as np

from popfit.estimate.result import PointEstimate
from popfit.likelihood.likelihood import Likelihood
from popfit.records import Array


def starts_with_process(likelihood: Likelihood, plain: PointEstimate | None) -> Array:
    """(s, k) the given values; then the rates of the fit without it, with the usual noise and with nearly none."""
    given = np.array([entry.value for entry in likelihood.free], dtype=float)
    if plain is None:
        return given[None]
    shared = [likelihood.names.index(name) for name in plain.likelihood.names]
    nearly_none, usual = 0.1 * given, given.copy()
    nearly_none[shared], usual[: likelihood.moving] = plain.x, plain.x[: likelihood.moving]
    return np.array([given, usual, nearly_none])

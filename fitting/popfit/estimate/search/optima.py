"""Where the starts of a search ended."""

from dataclasses import dataclass

import numpy as np

from popfit.estimate.search.multistart import SAME_OPTIMUM, Search
from popfit.likelihood.likelihood import Likelihood
from popfit.records import Array

_MOST_OPTIMA = 20


@dataclass(frozen=True)
class Optimum:
    x: Array  # (k,)
    loglik: float
    count: int  # starts that ended here


@dataclass(frozen=True)
class Multistart:
    starts: int
    reached_best: int
    failed: int
    logliks: Array  # (starts,) best first; minus infinity for a failed start


def tally(logliks: Array, best: float) -> Multistart:
    reached = int((logliks > best - SAME_OPTIMUM).sum())
    return Multistart(len(logliks), reached, int(np.isinf(logliks).sum()), logliks)


def distinct_optima(likelihood: Likelihood, found: Search) -> list[Optimum]:
    """Starts belong together if they fit alike and the point between them does too."""
    left = np.flatnonzero(np.isfinite(found.loglik))
    u, optima = found.coordinates.to_u(found.x), list[Optimum]()
    while len(left) and len(optima) < _MOST_OPTIMA:
        top = found.loglik[left[0]]
        alike = left[found.loglik[left] >= top - SAME_OPTIMUM]
        between = likelihood(found.coordinates.to_x((u[alike] + u[left[0]]) / 2))
        same = np.union1d(left[0], alike[between > top - 1])
        optima.append(Optimum(found.x[left[0]], float(top), len(same)))
        left = np.setdiff1d(left, same)
    return optima

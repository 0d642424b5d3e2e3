"""Which faces to look at when a community has too many to visit them all."""

import numpy as np

from popfit.dynamics.equilibria.system import System
from popfit.records import Array, Mask
from popfit.solve.ode import Accuracy, solve

_STARTS = 32


def likely_faces(system: System, values: Array) -> Mask:
    """(F, n): no species, each alone, all but each, all, and the communities that simulations end with.

    `values` is (B, m); a few of its rows are simulated.
    """
    n, rng = system.size, np.random.default_rng(0)
    alone = np.eye(n, dtype=bool)
    values = values[np.linspace(0, len(values) - 1, _STARTS).astype(int)]
    states = 10 ** rng.uniform(-2, 1, (_STARTS, n))
    jacobians = system.linearise(1e-6 * states, values)[1]
    speed = np.median(np.abs(np.diagonal(jacobians, axis1=1, axis2=2)))
    times = np.array([0, 1e2, 1e3, 1e4, 1e5]) / (speed if 0 < speed < np.inf else 1)
    path = solve(system.model, states, values, times, accuracy=Accuracy(1e-5, max_steps=20_000)).states
    survivors = path[:, 1:] > 1e-9 * np.fmax.reduce(path, axis=1, keepdims=True)
    whole = np.ones((1, n), dtype=bool)
    return np.unique(np.vstack([~whole, alone, ~alone, whole, survivors.reshape(-1, n)]), axis=0)

"""Starts chosen to reveal the attractors that a list of equilibria cannot."""

import numpy as np

from popfit.dynamics.equilibria.batch import Classified
from popfit.dynamics.equilibria.stability import Stability
from popfit.records import Array, Indices, Mask

NUDGE = 0.05
INOCULUM = 1e-6
"""Of a species' usual size: so few that the residents reach their cycle before the invader matters."""
TRACE = 1e-70
"""The density at which a species that underflowed is put back, to see whether it regrows."""


def usual_sizes(known: Classified) -> Array:
    """(B, n): each state's largest equilibrium density; without one, the least of the others', or 1."""
    largest = np.where(known.states > 0, known.states, 0).max(axis=1)
    fallback = np.where(largest > 0, largest, np.inf).min(axis=1, keepdims=True)
    return np.where(largest > 0, largest, np.where(np.isfinite(fallback), fallback, 1))


def beside_foci(known: Classified) -> tuple[Indices, Array]:
    """The (R,) parameter sets and (R, n) starts beside each equilibrium that orbits spiral away from."""
    spiralling = ((known.eigenvalues.real >= 0) & (known.eigenvalues.imag != 0)).any(axis=2)
    return _beside(known, spiralling)


def beside_unstable(known: Classified) -> tuple[Indices, Array]:
    return _beside(known, known.exists & (known.stability != Stability.STABLE))


def scattered(known: Classified, count: int) -> tuple[Indices, Array]:
    """`count` starts for each set, evenly scattered up to the usual sizes, alike from one set to the next."""
    sizes = usual_sizes(known)
    n = sizes.shape[1]
    root = 2.0
    for _ in range(30):  # the generalised golden ratio, whose powers make an even sequence in n dimensions
        root = (1 + root) ** (1 / (n + 1))
    shares = 0.02 + (0.5 + np.outer(np.arange(1, count + 1), root ** -np.arange(1.0, n + 1))) % 1
    return np.repeat(np.arange(len(sizes)), count), (sizes[:, None] * shares).reshape(-1, n)


def _beside(known: Classified, chosen: Mask) -> tuple[Indices, Array]:
    owner, slot = np.nonzero(chosen)
    states = known.states[owner, slot]
    nudges = 1 + NUDGE * np.cos(2.4 * np.arange(states.shape[1]))
    return owner, np.where(states > 0, states * nudges, INOCULUM * usual_sizes(known)[owner])

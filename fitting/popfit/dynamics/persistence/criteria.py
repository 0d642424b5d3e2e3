"""Conditions for permanence, from the growth rates of the species on each invariant set of the boundary.

See Hofbauer & Schreiber 2022, Permanence via invasion graphs, arXiv:2204.03773.
"""

import numpy as np

from popfit.dynamics.equilibria.elimination import planner
from popfit.dynamics.equilibria.polynomials import constant_values, rational_form
from popfit.dynamics.equilibria.system import System
from popfit.records import Array, Indices, Mask


def invasion_links(present: Mask, rates: Array) -> Mask:
    """(K, K) whether one set can lead to another: all that arrive can invade, and all that leave stay out.

    `present` and `rates` are (K, n). A rate of exactly zero is given the benefit of the doubt both ways.
    """
    cannot_invade = (~present & (rates < 0)).astype(np.float32)
    can_invade = (~present & (rates > 0)).astype(np.float32)
    members = present.astype(np.float32)
    links = (cannot_invade @ members.T == 0) & (members @ can_invade.T == 0)
    shared, size = members @ members.T, members.sum(axis=1)
    return links & ~((shared == size) & (shared == size[:, None]))


def loops(links: Mask) -> list[Indices]:
    """The groups of sets that lead round to each other, as rock, paper and scissors do."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(links, connection="strong")[1]
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]


def grows_on_average(rates: Array) -> bool:
    """Whether positive weights on the species make the weighted growth rate positive on each of (K, n) sets."""
    from scipy.optimize import linprog

    if not (rates > 0).any(axis=1).all():
        return False
    for axis in (1, 0):
        largest = np.abs(rates).max(axis=axis, keepdims=True)
        rates = rates / np.where(largest > 0, largest, 1)
    found = linprog(np.ones(rates.shape[1]), A_ub=-rates, b_ub=-np.ones(len(rates)), bounds=(1, None))
    return bool(found.success and (rates @ found.x > 1e-9 * (np.abs(rates) @ found.x)).all())


def lotka_volterra(system: System, values: Array) -> tuple[Array, Array] | None:
    """b (n,) and A (n, n) if the per-capita rates are b + A x.

    Their averages over any cycle or chaos are then their values at an equilibrium with the same species.
    """
    form = rational_form(system)
    made = None if form is None else planner(system, form, (None,) * len(form.constants))
    if form is None or made is None or made.linear is None:
        return None
    constants = np.append(constant_values(system, form, values), 1)[:, None]
    # Clearing the denominators multiplied each row by some number, which the rates at a state reveal.
    entries = made.linear.entries(constants)[0][0]
    state = np.sqrt(2 + np.arange(system.size))
    scale = system.linearise(state[None], values[None])[0][0] / state / (entries @ np.r_[1, state] + 1e-300)
    return scale * entries[:, 0], scale[:, None] * entries[:, 1:]


def bounded(b: Array, a: Array) -> bool:
    """A proof, where there is a simple one, that all orbits of a Lotka-Volterra system enter one bounded region.

    Every species limits itself or declines alone, and some measure of biomass, c @ x, gains from no encounter.
    """
    own, others = a.diagonal(), a - np.diag(a.diagonal())
    gains = others > 0
    if not ((own < 0) | ((own == 0) & (b < 0))).all() or (others.T[gains] >= 0).any():
        return False
    # c[i] a[i, j] <= c[j] |a[j, i]| for each gain has a solution unless some food loop multiplies biomass.
    room = np.full(a.shape, np.inf)
    room[gains] = np.log(-others.T[gains] / others[gains])
    for via in range(len(a)):
        room = np.minimum(room, room[:, via, None] + room[via])
    return bool((room.diagonal() >= 0).all())

"""States that the equations can take to zero in a finite time, or through it."""

from functools import lru_cache

import numpy as np
import sympy

from popfit.dynamics.equilibria.batch import Classified
from popfit.dynamics.equilibria.signs import ANY, NEGATIVE, POSITIVE, ZERO, sign_reader
from popfit.dynamics.equilibria.system import System, names_present, systems
from popfit.dynamics.fate.probes import TRACE, scattered, usual_sizes
from popfit.model.model import Model
from popfit.records import Array, Indices, Mask
from popfit.solve.formulas import rates


def collapsible(model: Model, sets: Array) -> Mask:
    """(B, n) the states for which going below zero is a collapse, under each of the (B, m) `sets`."""
    found = np.zeros((len(sets), len(model.states)), bool)
    for system, rows in systems(model, sets):
        found[rows] = _collapsible(system)
    return found


@lru_cache(maxsize=256)
def _collapsible(system: System) -> list[bool]:
    """Those with a removal that goes on when none is left, unless they are coordinates rather than populations.

    The mark of coordinates, as in the Lorenz system, is that one state pushes another below zero and may also
    bring it back. Following the orbit would not tell: theirs can rest below zero, as a harvested stock's can.
    """
    states = system.model.state_symbols
    at_zero = {x: _without(x, rate) for x, rate in zip(states, system.rates, strict=True)}
    positive = dict.fromkeys(states, POSITIVE)

    def can_be(sign: int, formula: sympy.Expr, x: sympy.Symbol, others: dict[sympy.Symbol, int]) -> bool:
        return bool(sign_reader(system.signs | others | {x: ZERO})(formula) & sign)

    removed = [x for x in states if can_be(NEGATIVE, at_zero[x], x, positive)]
    reached = positive
    for _ in states if removed else ():  # a negative state can take others with it
        reached = {x: ANY if can_be(NEGATIVE, at_zero[x], x, reached) else POSITIVE for x in states}
    returning = [x for x in removed if can_be(POSITIVE, at_zero[x], x, reached)]
    coordinates = any(
        term.has(*states) and can_be(NEGATIVE, term, x, positive)
        for x in returning
        for term in sympy.Add.make_args(sympy.expand_mul(at_zero[x]))
    )
    # A readout of the others, such as their excess over some level, acts on none of them.
    acting = {y for x, rate in zip(states, system.rates, strict=True) for y in rate.free_symbols - {x}}
    signed = [x for x in returning if coordinates or (x not in acting and at_zero[x].has(*states))]
    return [x in removed and x not in signed for x in states]


def _without(state: sympy.Symbol, rate: sympy.Expr) -> sympy.Expr:
    """The rate with the state at zero, or as it stands where that would be undefined, as N*log(N) is."""
    plain = rate.xreplace({state: sympy.S.Zero})
    return rate if plain.has(sympy.nan, sympy.zoo) else plain


def rates_at_zero(model: Model, states: Array, values: Array, time: Array | float = 0.0) -> Array:
    """(B, n) the rate of each of the (B, n) `states` if it alone were all but gone."""
    own = np.eye(len(model.states), dtype=bool)
    probes = np.where(own, TRACE, states[:, None])
    return rates(model, probes, values[:, None], np.reshape(time, (-1, 1)))[:, own]


def near_collapse(model: Model, sets: Array, known: Classified) -> tuple[Indices, Array]:
    """The (R,) sets and (R, n) starts with a state so rare that its removal wins: alone, and with all as rare.

    Under a light harvest few scattered starts collapse, and chance would decide which sets seem to allow it.
    """
    owner, state = np.nonzero(collapsible(model, sets))
    if not len(owner):
        return owner, np.empty((0, len(model.states)))
    sizes, own = usual_sizes(known)[owner], np.eye(len(model.states), dtype=bool)[state]
    owner, starts = np.tile(owner, 2), np.vstack([np.where(own, TRACE, sizes), np.full(sizes.shape, TRACE)])
    falling = rates_at_zero(model, starts, sets[owner])[np.vstack([own, own])] < 0
    return owner[falling], starts[falling]


def far_from_collapse(model: Model, sets: Array, known: Classified) -> tuple[Indices, Array]:
    """The (R,) sets that allow a collapse, and (R, n) starts above any threshold, from which orbits may escape it."""
    owner = np.flatnonzero(collapsible(model, sets).any(axis=1))
    return np.tile(owner, 2), np.vstack([factor * usual_sizes(known)[owner] for factor in (1.5, 100)])


def drained(model: Model, values: Array, states: Array) -> Mask:
    """(n,) species that reach zero in a finite time, once rare enough among the others of some (S, n) `states`.

    Their loss per head grows as a power of their rarity, as under a fixed harvest or a predation of sqrt(N)*P.
    Solvers stall at such a zero, so it is read from the rates. `values` are (m,) or (S, m).
    """
    own, traces = np.eye(len(model.states), dtype=bool), np.array([1e-40, 1e-80, 1e-120])[:, None, None]
    probes = np.where(own, traces[..., None], states[:, None])
    per_head = rates(model, probes, values[..., None, :])[..., own] / traces
    first, second = -np.diff(per_head, axis=0)
    # A logarithm falls by equal steps, and never brings a population to zero.
    return ((first > 0) & (second > 1.01 * first) & (second > 1e-6 * np.abs(per_head[-1]))).any(axis=0)


def draining_notes(model: Model, sets: Array, known: Classified) -> tuple[list[str], bool]:
    """Cautions if a state can reach zero under any of the (B, m) `sets`, and whether it may do so unseen."""
    owner, starts = scattered(known, 8)
    with np.errstate(all="ignore"):
        emptied, collapsing = drained(model, sets[owner], starts), collapsible(model, sets).any(axis=0)
    notes = []
    if names := names_present(model, emptied & collapsing):
        notes.append(
            f"In a collapse the equations take {' or '.join(names)} to zero and then below, as a fixed harvest "
            "does. `popfit attractors` gives the share of starts that collapse."
        )
    if unseen := names_present(model, emptied & ~collapsing):
        notes.append(
            f"The equations can take {', '.join(unseen)} to zero in a finite time, or below it, as a fixed harvest "
            "does. Such orbits are followed no further, so not every start may reach what is shown. "
            "`popfit attractors` gives the share that does."
        )
    return notes, bool(unseen)

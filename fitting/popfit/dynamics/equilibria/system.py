"""A model's equations as they stand for some parameter values, and the faces that can hold an equilibrium.

A face is the part of state space where some species are present and the rest are exactly absent.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import sympy

from popfit.dynamics.equilibria.signs import NEGATIVE, POSITIVE, ZERO, gain_and_loss, sign_reader
from popfit.model.model import Model
from popfit.records import UNLIMITED, VANISHING, Array, Indices, Mask
from popfit.solve.formulas import Formulas, compile_formulas, partial_derivatives

MOST_FACES = 4096  # twelve species that can all live without each other
HIGHEST_EXACT_POWER = 6  # a parameter used as an exponent is written in when it is a whole number up to this
_KEPT, _INFINITE, _VANISHING = -1, -2, -3  # how a parameter is written in, if not as a whole number


@dataclass(frozen=True, eq=False)
class System:
    """`rates` have the parameters that are zero, VANISHING or UNLIMITED, and whole-number exponents, written in."""

    model: Model
    rates: tuple[sympy.Expr, ...]
    signs: dict[sympy.Symbol, int]  # of each parameter

    @property
    def size(self) -> int:
        return len(self.rates)

    def defined(self, values: Array) -> Mask:
        """(B,) False where the (B, m) parameters alone make a rate undefined, as K = 0 does in N/K."""
        if self._risky is None:
            return np.zeros(len(values), dtype=bool)
        if not self._risky:
            return np.ones(len(values), dtype=bool)
        pieces = compile_formulas(self._risky, self.model.parameter_symbols)(values)
        return np.all(np.isfinite(pieces), axis=1)

    @cached_property
    def _risky(self) -> list[sympy.Expr] | None:
        """The pieces made of parameters that may have no value; None if one certainly has none."""
        if any(rate.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo) for rate in self.rates):
            return None
        nodes = {node for rate in self.rates for node in rate.atoms(sympy.Pow, sympy.log, sympy.exp)}
        return sorted((node for node in nodes if node.free_symbols <= set(self.signs)), key=str)

    @cached_property
    def states_are_species(self) -> bool:
        """Whether no state can arise from the others, as a life stage or a supplied nutrient does."""
        states = self.model.state_symbols
        present = self.signs | dict.fromkeys(states, POSITIVE)
        return all(
            sign_reader(present | {x: ZERO})(f) == ZERO for x, f in zip(states, self.rates, strict=True)
        )

    @cached_property
    def faces(self) -> Mask | None:
        """(F, n) the species present on each face where no rate has a fixed sign; None if too many."""
        undecided = ZERO | POSITIVE
        faces = np.full((1, self.size), undecided, dtype=np.uint8)
        for state in range(self.size):
            faces = np.repeat(faces, 2, axis=0)
            faces[::2, state], faces[1::2, state] = ZERO, POSITIVE
            signs = sign_reader(self.signs | dict(zip(self.model.state_symbols, faces.T, strict=True)))
            possible = np.ones(len(faces), dtype=bool)
            for rate in self.rates:
                possible &= signs(rate) & ZERO > 0
            faces = faces[possible]
            if len(faces) > MOST_FACES:
                return None
        return faces == POSITIVE

    def singular(self, present: Mask) -> Mask:
        """(P,) whether a rate divides by zero, or takes the log of it, on each of the (P, n) faces."""
        states = np.where(present, POSITIVE, ZERO).T
        signs = sign_reader(self.signs | dict(zip(self.model.state_symbols, states, strict=True)))
        found = np.zeros(len(present), dtype=bool)
        for pole in self._poles:
            found |= signs(pole) == ZERO
        return found

    def kinked(self, states: Array, values: Array, jacobian: Array) -> Mask:
        """(P,) whether the Jacobian has no bound close by, as that of sqrt(N)*P has none near N = P = 0."""
        found = np.zeros(len(states), dtype=bool)
        for state in self._under_roots:
            rows = np.flatnonzero(states[:, state] == 0)
            nearby = np.where(states[rows] > 0, states[rows], 1e-30)
            nearby[:, state] = 1e-280
            slope = np.abs(self.linearise(nearby, values[rows])[1][:, state, state])
            found[rows] |= slope > 1e6 * (1 + np.abs(jacobian[rows]).max(axis=(1, 2)))
        return found

    def linearise(self, states: Array, values: Array) -> tuple[Array, Array]:
        """At (P, n) states and (P, m) values: (P, n) rates and their (P, n, n) Jacobians."""
        result = self._linearisation(np.hstack([states, values])).reshape(-1, self.size + 1, self.size)
        return result[:, 0], result[:, 1:]

    def turnover(self, states: Array, values: Array) -> tuple[Array, Array, Array, Array]:
        """The (P, n) gains and losses whose difference is the rates, and the (P, n, n) Jacobians of both."""
        n = self.size
        result = self._turnover(np.hstack([states, values])).reshape(-1, 2 * n + 2, n)
        return result[:, 0], result[:, 1], result[:, 2 : 2 + n], result[:, 2 + n :]

    @cached_property
    def _poles(self) -> set[sympy.Expr]:
        signs = sign_reader(self.signs)
        nodes = {node for rate in self.rates for node in rate.atoms(sympy.Pow, sympy.log)}
        return {node.args[0] for node in nodes if not node.is_Pow or signs(node.exp) == NEGATIVE}

    @cached_property
    def _under_roots(self) -> list[int]:
        roots = [node for rate in self.rates for node in rate.atoms(sympy.Pow) if not node.exp.is_Integer]
        return [i for i, x in enumerate(self.model.state_symbols) if any(root.base.has(x) for root in roots)]

    @cached_property
    def _linearisation(self) -> Formulas:
        return self._with_derivatives(self.rates)

    @cached_property
    def _turnover(self) -> Formulas:
        signs = sign_reader(self.signs | dict.fromkeys(self.model.state_symbols, POSITIVE))
        gains, losses = zip(*(gain_and_loss(rate, signs) for rate in self.rates), strict=True)
        return self._with_derivatives((*gains, *losses))

    def _with_derivatives(self, formulas: tuple[sympy.Expr, ...]) -> Formulas:
        states = self.model.state_symbols
        inputs = (*states, *self.model.parameter_symbols)
        return compile_formulas([*formulas, *partial_derivatives(formulas, states)], inputs)


def system_at(model: Model, values: Array) -> System:
    """The system for one (m,) set of values."""
    return next(systems(model, values[None]))[0]


def systems(model: Model, values: Array) -> Iterator[tuple[System, Indices]]:
    """The systems that (B, m) finite `values` give, each with its rows. Most batches need only one."""
    written = np.select(
        [values == 0, values == UNLIMITED, np.abs(values) < VANISHING], [0, _INFINITE, _VANISHING], _KEPT
    ).astype(np.int8)
    for column in _exponents(model):
        whole = np.isin(values[:, column], np.arange(HIGHEST_EXACT_POWER + 1))
        written[whole, column] = values[whole, column]
    for rows in groups(written):
        signs = NEGATIVE * (values[rows] < 0).any(axis=0) + POSITIVE * (values[rows] > 0).any(axis=0)
        yield _system(model, tuple(written[rows[0]].tolist()), tuple(np.ravel(signs).tolist())), rows


def names_present(model: Model, present: Mask) -> tuple[str, ...]:
    return tuple(name for name, here in zip(model.states, present, strict=True) if here)


def by_state(model: Model, state: Array) -> dict[str, float]:
    return dict(zip(model.states, state.tolist(), strict=True))


def ranges_by_state(model: Model, low: Array, high: Array) -> dict[str, tuple[float, float]]:
    return dict(zip(model.states, zip(low.tolist(), high.tolist(), strict=True), strict=True))


def groups(keys: np.ndarray) -> list[Indices]:
    """The numbers of the rows of (P, k) `keys`, gathered by equal rows."""
    keys = keys[:, (keys != keys[:1]).any(axis=0)]
    if not keys.size:
        return [np.arange(len(keys))] if len(keys) else []
    order = np.lexsort(keys.T)
    return np.split(order, np.flatnonzero((keys[order[1:]] != keys[order[:-1]]).any(axis=1)) + 1)


@lru_cache(maxsize=256)
def _exponents(model: Model) -> list[int]:
    powers = {power for rate in model.equations for power in rate.atoms(sympy.Pow)}
    used = {name for power in powers for name in power.exp.free_symbols}
    return [column for column, name in enumerate(model.parameter_symbols) if name in used]


@lru_cache(maxsize=256)
def _system(model: Model, written: tuple[int, ...], signs: tuple[int, ...]) -> System:
    names = model.parameter_symbols
    numbers = {name: sympy.Integer(value) for name, value in zip(names, written, strict=True) if value >= 0}
    states = set(model.state_symbols)
    rates = tuple(_unguarded(rate.xreplace(numbers), states) for rate in model.equations)
    small = sympy.Dummy(positive=True)
    scales = {_INFINITE: 1 / small, _VANISHING: small}
    if scaled := {
        name: name * scales[how] for name, how in zip(names, written, strict=True) if how in scales
    }:
        rates = tuple(_limit(rate.xreplace(scaled), small) for rate in rates)
    return System(model, rates, {name: sign or ZERO for name, sign in zip(names, signs, strict=True)})


def _limit(rate: sympy.Expr, small: sympy.Symbol) -> sympy.Expr:
    """As `small` goes to zero; not finite if there is none, or none that cancelling shows, as in (K - N)/K."""
    terms = [sympy.together(term) if term.has(small) else term for term in sympy.Add.make_args(rate)]
    return sympy.Add(*terms).xreplace({small: sympy.S.Zero})


def _unguarded(rate: sympy.Expr, states: set[sympy.Symbol]) -> sympy.Expr:
    """Write max(N, 0) and abs(N) as N, which they are wherever N is a density."""

    def guards(node: sympy.Expr) -> bool:
        inside = set(node.args) - {0}
        return isinstance(node, sympy.Max | sympy.Abs) and len(inside) == 1 and inside <= states

    return rate.replace(guards, lambda node: node.free_symbols.pop())

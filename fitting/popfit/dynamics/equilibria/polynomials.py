"""Rational rates as polynomial equations.

Each denominator D becomes a new unknown u with the equation u*D = 1. That keeps degrees low, and leaves out
the false roots that clearing denominators would add where they vanish.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, lru_cache, reduce
from operator import add

import numpy as np
import sympy
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from popfit.dynamics.equilibria.groebner import Budget
from popfit.dynamics.equilibria.system import System
from popfit.records import Array, Mask
from popfit.solve.formulas import compile_formulas


@dataclass(frozen=True)
class Form:
    """What a rational system is made of, besides its states."""

    denominators: tuple[sympy.Expr, ...]  # inner ones first
    constants: tuple[sympy.Expr, ...]  # the parameters, then formulas in them such as exp(-mu*tau)


@dataclass(frozen=True)
class Polynomials:
    """In a ring whose variables are the denominators' unknowns, then the states, then any others."""

    rates: Sequence[fmpq_mpoly]
    denominators: Sequence[fmpq_mpoly]

    def on_face(self, present: Mask) -> tuple[list[fmpq_mpoly], dict[int, fmpq_mpoly]] | None:
        """The equations to solve on a face, and by variable the denominators that they use.

        None if a rate is infinite there. As in the solver, 0/0 is 0.
        """
        first = len(self.denominators)
        absent: dict[str | int, int] = dict.fromkeys((first + np.flatnonzero(~present)).tolist(), 0)
        rates = [restricted for rate in self.rates if (restricted := rate.subs(absent))]
        needed = set().union(*(_uses(rate, first) for rate in rates))
        used = {}
        for variable in reversed(range(first)):
            if variable in needed:
                used[variable] = self.denominators[variable].subs(absent)
                needed |= _uses(used[variable], first)
        return (rates, used) if all(used.values()) else None


def _uses(polynomial: fmpq_mpoly, count: int) -> set[int]:
    return {variable for variable, degree in enumerate(polynomial.degrees()[:count]) if degree > 0}


@lru_cache(maxsize=256)
def rational_form(system: System) -> Form | None:
    """None unless every rate is a ratio of polynomials in the states."""
    states = set(system.model.state_symbols)
    denominators: dict[sympy.Expr, None] = {}
    constants = dict.fromkeys(system.model.parameter_symbols)

    @cache
    def rational(node: sympy.Expr) -> bool:
        if node.is_Symbol or node.is_Rational:
            return True
        if node.is_Add or node.is_Mul:
            return all(map(rational, node.args))
        if node.is_Pow and node.exp.is_Integer:
            answer = rational(node.base)
            if node.exp < 0:
                denominators[node.base] = None
            return answer
        constants[node] = None
        return not node.free_symbols & states

    return Form(tuple(denominators), tuple(constants)) if all(map(rational, system.rates)) else None


def constant_values(system: System, form: Form, values: Array) -> Array:
    """(..., len(form.constants)) from (..., m) parameter values."""
    formulas = form.constants[values.shape[-1] :]
    if not formulas:
        return values
    return np.concatenate(
        [values, compile_formulas(formulas, system.model.parameter_symbols)(values)], axis=-1
    )


def exact(value: float) -> fmpq:
    """The number as it would be typed, so that 0.1*3 and 0.3 are equal, as their author meant."""
    return fmpq(*Fraction(repr(float(value))).as_integer_ratio())


def polynomials(
    system: System, form: Form, ring: fmpq_mpoly_ctx, constants: Sequence[fmpq_mpoly], budget: Budget
) -> Polynomials:
    """The rates in `ring`, with `constants` standing for those of `form`: numbers, or variables."""
    variables = ring.gens()
    leaves = dict(zip(form.constants, constants, strict=True))
    leaves |= zip(system.model.state_symbols, variables[len(form.denominators) :], strict=False)

    def times(left: fmpq_mpoly, right: fmpq_mpoly) -> fmpq_mpoly:
        budget.spend(len(left) * len(right))
        return left * right

    @cache
    def convert(node: sympy.Expr) -> fmpq_mpoly:
        if node in leaves:
            return leaves[node]
        if node.is_Rational:
            return ring.constant(fmpq(node.p, node.q))
        if node.is_Add:
            return reduce(add, map(convert, node.args))
        if node.is_Mul:
            return reduce(times, map(convert, node.args))
        base = convert(node.base)
        if node.exp < 0:
            unknown = variables[form.denominators.index(node.base)]
            base = ring.constant(1 / base.leading_coefficient()) if base and base.is_constant() else unknown
        return reduce(times, [base] * abs(int(node.exp)))

    return Polynomials([convert(rate) for rate in system.rates], [convert(d) for d in form.denominators])

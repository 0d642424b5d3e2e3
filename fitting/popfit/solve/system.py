"""A model's equations as the steppers see them, alone or with one sensitivity direction beside them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy

from popfit.model.derivative import directional_derivative
from popfit.model.expression import TIME
from popfit.model.model import Model
from popfit.solve.lanes import Lanes
from popfit.solve.translate import translate


@dataclass(frozen=True)
class OdeSystem:
    """With tangents, the variables are the n states and then their n derivatives along one direction.

    Each direction is a solve of its own in a lane of its own, so one parameter set fills the lanes too.
    """

    variables: tuple[sympy.Symbol, ...]
    constants: tuple[sympy.Symbol, ...]  # the parameters, then their changes along the direction
    equations: tuple[sympy.Expr, ...]
    stays_absent: tuple[bool, ...]  # per state: its rate is zero whenever it is
    stays_positive: tuple[bool, ...]  # per state: its rate at zero is never negative

    @property
    def states(self) -> int:
        return len(self.stays_absent)

    def evaluate(
        self, formulas: Sequence[sympy.Expr], t: Lanes, y: Sequence[Lanes], p: Sequence[Lanes]
    ) -> list[Lanes]:
        values = dict(zip((TIME, *self.variables, *self.constants), (t, *y, *p), strict=True))
        return translate(t.program, formulas, values)

    def rates(self, t: Lanes, y: Sequence[Lanes], p: Sequence[Lanes]) -> list[Lanes]:
        rates = self.evaluate(self.equations, t, y, p)
        for i, equation in enumerate(self.equations):
            state = i % self.states
            if self.stays_absent[state] and _can_be_undefined(equation):
                rates[i] = (y[state].is_zero() & y[i].is_zero()).choose(0.0, rates[i])
        return rates


@lru_cache(maxsize=256)
def build_system(model: Model, tangents: bool) -> OdeSystem:
    variables, constants, equations = model.state_symbols, model.parameter_symbols, model.equations
    at_zero = [_rate_at_zero(rate, state) for rate, state in zip(equations, variables, strict=True)]
    if tangents:
        # No name of the user's can hold a quote.
        change = {old: sympy.Symbol(f"{old.name}'", real=True) for old in (*variables, *constants)}
        equations += tuple(directional_derivative(rate, change) for rate in equations)
        variables += tuple(change[old] for old in variables)
        constants += tuple(change[old] for old in constants)
    return OdeSystem(
        variables,
        constants,
        equations,
        stays_absent=tuple(rate == 0 for rate in at_zero),
        stays_positive=tuple(bool(rate.is_nonnegative) for rate in at_zero),
    )


def _rate_at_zero(rate: sympy.Expr, state: sympy.Symbol) -> sympy.Expr:
    plain = rate.xreplace({state: sympy.S.Zero})
    if plain.has(sympy.nan, sympy.zoo):
        # Logarithms grow more slowly than any power, as in Gompertz growth N*log(K/N), so hold them finite.
        plain = rate.replace(sympy.log, lambda _: sympy.Dummy(real=True)).xreplace({state: sympy.S.Zero})
    # Only exponents are taken as positive before the test for zero: a rate such as max(0, -a) must not vanish.
    plain = plain.replace(lambda node: node.is_Pow and node.base == 0, lambda _: sympy.S.Zero)
    if plain == 0 or plain.has(sympy.Min, sympy.Max, sympy.Abs):
        return plain
    return plain.xreplace({name: sympy.Dummy(positive=True) for name in plain.free_symbols})


@lru_cache(maxsize=4096)
def _can_be_undefined(equation: sympy.Expr) -> bool:
    powers = equation.atoms(sympy.Pow)
    return equation.has(sympy.log) or any(not (power.exp.is_Integer and power.exp > 0) for power in powers)

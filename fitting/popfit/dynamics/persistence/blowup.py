"""The flow near a singular equilibrium, such as the origin of a ratio-dependent model.

There the rates of the rare species depend on their ratios. Keeping the terms of first order, F(x), splits the
flow into a change of the shares u = x/sum(x) and a growth of the total at the rate sum(F(u)). The equilibria of
the shares are the directions along which the community leaves the point or falls into it. One simplex covers
all the charts (x/y, y) that are used by hand.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import sympy

from popfit.dynamics.equilibria.find import equilibria
from popfit.dynamics.equilibria.result import Equilibrium
from popfit.dynamics.equilibria.system import System
from popfit.dynamics.persistence.result import BlowUp, Direction
from popfit.model.definition import Parameter
from popfit.records import Array
from popfit.solve.formulas import compile_formulas

_NEUTRAL = 1e-12  # of the fastest rate along a direction


class _NoLeadingTermError(Exception):
    pass


def blow_up(system: System, values: Array, point: Equilibrium) -> BlowUp:
    model = system.model
    rare = {x: f for x, f in zip(model.state_symbols, system.rates, strict=True) if point.state[x.name] == 0}
    try:
        first_order = [_first_order(state, rate, frozenset(rare)) for state, rate in rare.items()]
    except _NoLeadingTermError:
        first_order = []
    if not any(first_order):
        note = "Growth rates per head have no finite limit there, so whether it attracts or repels is not judged."
        return BlowUp(point.state, {}, (), False, (note,))

    total, growth = sum(rare), sum(first_order)
    known = dict(zip(model.parameters, values.tolist(), strict=True))
    known |= {name: point.state[name] for name in point.species}
    shares = replace(
        model,
        name=f"{model.name} near {point.species}, with {first_order}",
        states=tuple(x.name for x in rare),
        # The last term holds the total at 1, and adds the eigenvalue -1.
        equations=tuple(
            f - x * growth / total + x * (1 - total) for x, f in zip(rare, first_order, strict=True)
        ),
        parameters={name: Parameter(value) for name, value in known.items()},
    )
    found = equilibria(shares)
    evaluate = compile_formulas(first_order, (*rare, *shares.parameter_symbols))
    directions = []
    for ray in found:
        if ray.species:
            rate = float(evaluate(np.array([*ray.state.values(), *known.values()])).sum())
            fastest = max((abs(value) for value in ray.eigenvalues or () if abs(value + 1) > 1e-9), default=0)
            rate = rate if abs(rate) > _NEUTRAL * fastest else 0.0
            directions.append(Direction(ray.state, rate, ray.stability == "stable", ray.invasion_rates))
    notes = [
        f"Every mixture of {' + '.join(each.species)} along a line keeps its shares."
        for each in found.continua
    ]
    if not found.complete and not notes:
        notes = ["The directions were found by search, and some may be missing."]
    formulas = {x.name: str(f).replace("**", "^") for x, f in zip(rare, first_order, strict=True)}
    return BlowUp(point.state, formulas, tuple(directions), found.complete, tuple(notes))


def _first_order(state: sympy.Symbol, rate: sympy.Expr, rare: frozenset[sympy.Symbol]) -> sympy.Expr:
    """The limit of rate(s*x)/s as s goes to 0, for x the rare states. `rate` is that of `state`."""
    order, term = _leading_term(rate, rare)
    if order < 1 and term != 0:
        raise _NoLeadingTermError
    # sqrt(N)*P is of higher order along every ray, yet per head of N it has no limit where N is the rarer.
    try:
        order_alone = _leading_term(rate, frozenset({state}))[0]
    except _NoLeadingTermError:  # such as N*exp(-P/N), which has no power of N but is harmless
        order_alone = sympy.S.One
    if 0 < order_alone < 1:
        raise _NoLeadingTermError
    return term if order == 1 else sympy.S.Zero


def _leading_term(formula: sympy.Expr, rare: frozenset[sympy.Symbol]) -> tuple[sympy.Expr, sympy.Expr]:
    """The lowest power of s in a formula whose `rare` states are multiplied by s, and its coefficient."""

    @cache
    def lead(node: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
        if not node.free_symbols & rare:
            return sympy.S.Zero, node
        if node.is_Symbol:
            return sympy.S.One, node
        orders, parts = zip(*map(lead, node.args), strict=True)
        if node.is_Mul:
            return sum(orders), sympy.Mul(*parts)
        if node.is_Pow and node.exp.is_Number:
            return orders[0] * node.exp, parts[0] ** node.exp
        if node.is_Add:
            order = min(orders)
            result = sympy.Add(*(part for own, part in zip(orders, parts, strict=True) if own == order))
        elif min(orders) >= 0:
            order = sympy.S.Zero
            result = node.func(*(0 if own else part for own, part in zip(orders, parts, strict=True)))
        else:
            raise _NoLeadingTermError
        if result == 0 or result.has(sympy.zoo, sympy.nan) or (node.is_Pow and orders[0]):
            raise _NoLeadingTermError
        return order, result

    return lead(formula)

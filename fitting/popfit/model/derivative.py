"""Derivatives of real-valued formulas."""

from collections.abc import Mapping
from functools import cache

import sympy


def directional_derivative(
    expression: sympy.Expr, direction: Mapping[sympy.Symbol, sympy.Expr]
) -> sympy.Expr:
    """The sum over `direction` of d(expression)/d(symbol) times its entry; `{x: 1}` gives d/dx.

    The chain rule is applied node by node. SymPy's `diff` would allow for complex values in `abs(a/x)`, and
    takes a pass for each symbol.
    """

    @cache
    def change(node: sympy.Expr) -> sympy.Expr:
        if not node.args or isinstance(node, sympy.Heaviside | sympy.sign):
            return sympy.S(direction.get(node, 0))
        return sympy.Add(
            *(
                _partial(node, position) * change(argument)
                for position, argument in enumerate(node.args)
                if change(argument) != 0
            )
        )

    return change(expression)


def _partial(node: sympy.Expr, position: int) -> sympy.Expr:
    if node.is_Add:
        return sympy.S.One
    if node.is_Mul:
        return sympy.Mul(*node.args[:position], *node.args[position + 1 :])
    if node.is_Pow:
        base, exponent = node.args
        return node * sympy.log(base) if position else exponent * base ** (exponent - 1)
    return node.fdiff(position + 1)

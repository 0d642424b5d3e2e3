"""Rewriting fractions so that they stay defined where a species is absent."""

import sympy


def flatten_ratios(rate: sympy.Expr, states: frozenset[sympy.Symbol]) -> sympy.Expr:
    """Write 1/(1 + N/P) as P/(P + N), which has a value and a derivative at P = 0."""

    def divides(node: sympy.Expr) -> bool:
        return bool(node.is_Pow and node.exp.is_Integer and node.exp < 0 and node.free_symbols & states)

    def flatten(node: sympy.Expr) -> sympy.Expr:
        top, bottom = node.base.as_numer_denom()
        return top**node.exp / bottom**node.exp

    return rate.replace(lambda node: divides(node) and any(map(divides, node.base.atoms(sympy.Pow))), flatten)

"""Which signs a formula can take, read from the signs of its ingredients.

A set of signs is a bit mask, or an array of masks. The answer may hold too many signs, never too few.
"""

from collections.abc import Callable, Mapping
from functools import cache, reduce
from itertools import product
from typing import Any

import numpy as np
import sympy

NEGATIVE, ZERO, POSITIVE = 1, 2, 4
ANY = NEGATIVE | ZERO | POSITIVE

Signs = Any  # an int, or an array of them


def _table(operation: Callable[..., float], arity: int) -> np.ndarray:
    """The signs that `operation` gives for every combination of masks, by trial on small and large values."""
    examples = {NEGATIVE: (-2.0, -1.0), ZERO: (0.0,), POSITIVE: (1.0, 2.0)}
    members = [[v for sign, values in examples.items() if mask & sign for v in values] for mask in range(8)]
    table = np.zeros((8,) * arity, dtype=np.uint8)
    for masks in np.ndindex(table.shape):
        table[masks] = sum({sign_of(operation(*values)) for values in product(*(members[m] for m in masks))})
    return table


def sign_of(value: float) -> int:
    return POSITIVE if value > 0 else NEGATIVE if value < 0 else ZERO


_PAIRWISE = {
    sympy.Add: _table(lambda a, b: a + b, 2),
    sympy.Mul: _table(lambda a, b: a * b, 2),
    sympy.Min: _table(min, 2),
    sympy.Max: _table(max, 2),
}
_ABSOLUTE = _table(abs, 1)


def sign_reader(known: Mapping[sympy.Symbol, Signs]) -> Callable[[sympy.Expr], Signs]:
    """The signs of formulas in the `known` symbols. As in the solver, zero times anything is zero."""

    @cache
    def signs(node: sympy.Expr) -> Signs:
        if node.is_Symbol:
            return known.get(node, ANY)
        if node.is_number:
            return sign_of(float(node)) if node.is_real else ANY
        if node.func in _PAIRWISE:
            return reduce(lambda a, b: _PAIRWISE[node.func][a, b], map(signs, node.args))
        inner = signs(node.args[0])
        if node.is_Pow:
            return _power(inner, signs(node.exp), node.exp)
        if node.func is sympy.exp:
            return POSITIVE
        if node.func is sympy.Heaviside:
            return ZERO | POSITIVE
        if node.func is sympy.Abs:
            return _ABSOLUTE[inner]
        if node.func is sympy.tanh:
            return inner
        return np.where(inner == ZERO, ZERO, ANY)[()] if node.func is sympy.sin else ANY

    return signs


def _power(base: Signs, exponent: Signs, written: sympy.Expr) -> Signs:
    if written.is_Integer:
        signs = base if written.is_odd else _ABSOLUTE[base]
        return signs if written > 0 else np.where(signs == ZERO, ANY, signs & (ANY - ZERO))[()]
    plain = (base == POSITIVE) | ((base & NEGATIVE == 0) & (exponent == POSITIVE))
    return np.where(plain, base, ANY)[()]


def gain_and_loss(rate: sympy.Expr, signs: Callable[[sympy.Expr], Signs]) -> tuple[sympy.Expr, sympy.Expr]:
    """Two non-negative formulas whose difference is `rate`. Their sum is the scale of its rounding error."""

    @cache
    def split(node: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
        if signs(node) in (POSITIVE, ZERO):
            return node, sympy.S.Zero
        if signs(node) == NEGATIVE:
            return sympy.S.Zero, -node
        if node.is_Mul:
            return reduce(_multiplied, map(split, node.args))
        if node.is_Pow and node.exp.is_Integer:
            (gain, loss), power = split(node.base), abs(node.exp)
            whole, net = (gain + loss) ** power, node.base**power
            parts = (gain, loss) if power == 1 else ((whole + net) / 2, (whole - net) / 2)
            return _multiplied(parts, (node.base ** (node.exp - power), sympy.S.Zero))
        if node.is_Add or node.func in (sympy.Min, sympy.Max):
            gains, losses = zip(*map(split, node.args), strict=True)
            loss = sympy.Add(*losses)
            if node.is_Add:
                return sympy.Add(*gains), loss
            raised = (gain + (loss - own) for gain, own in zip(gains, losses, strict=True))
            return node.func(*raised, evaluate=False), loss
        if node.is_Symbol:
            return sympy.Max(node, 0, evaluate=False), sympy.Max(-node, 0, evaluate=False)
        # Both parts stay positive, so that their ratio still tells a search which way to go.
        envelope = sympy.sqrt(node**2 + 1)
        return envelope + node, envelope

    return split(rate)


def _multiplied(a: tuple[sympy.Expr, ...], b: tuple[sympy.Expr, ...]) -> tuple[sympy.Expr, sympy.Expr]:
    return a[0] * b[0] + a[1] * b[1], a[0] * b[1] + a[1] * b[0]

"""Where a rate can change faster than a step would notice, read from the form of the equations.

Error control sees the rates only at a step's stages, so from a quiet stretch it strides over a short pulse.
Any such pulse is built from a few functions, and each of those does its turning where its argument passes zero.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import sympy

from popfit.model.derivative import directional_derivative
from popfit.model.expression import TIME

States = frozenset[sympy.Symbol]

_ROUNDING = sympy.Float(1e-15)
_NEAR_CORNER = sympy.Float(1e-6)  # of a corner in the states; error control does the rest
LEAST_WIDTH = sympy.Float(1e-20)  # for a threshold of zero
_OVERFLOW = 710  # of exp


@dataclass(frozen=True)
class ZeroCrossing:
    """No step may carry `level` through zero, unless it starts or ends within `margin` of it."""

    level: sympy.Expr
    margin: sympy.Expr
    monotone: bool = True  # otherwise the level may only rise to zero and turn back, as in a Gaussian

    @property
    def smooth(self) -> bool:
        """The rate turns while the level goes from -1 to 1, rather than at a corner."""
        return bool(self.margin == 1)


@dataclass(frozen=True)
class Landmarks:
    crossings: tuple[ZeroCrossing, ...]
    squared_frequencies: tuple[sympy.Expr, ...]  # no step is longer than one over their roots


def find_landmarks(equations: Sequence[sympy.Expr], states: States) -> Landmarks:
    nodes = dict.fromkeys(node for rate in equations for node in sympy.preorder_traversal(rate))
    moving = [node for node in nodes if node.args and not (node.is_Add or node.is_Mul)]
    crossings = {
        frozenset([found.level, -found.level]): found
        for node in moving
        for found in _crossings(node, states)
        if found.level.free_symbols & {TIME, *states}
    }
    frequencies = (_squared_frequency(node) for node in moving if node.has(TIME))
    return Landmarks(
        tuple(crossings.values()), tuple(dict.fromkeys(each for each in frequencies if each != 0))
    )


def _crossings(node: sympy.Expr, states: States) -> Iterator[ZeroCrossing]:
    first = node.args[0]
    if isinstance(node, sympy.tanh | sympy.exp):
        yield ZeroCrossing(first, sympy.S.One, monotone=node.func is sympy.tanh)
    elif isinstance(node, sympy.Min | sympy.Max):
        yield from (_corner(left - right, states) for left, right in combinations(node.args, 2))
    elif is_switch(node) or isinstance(node, sympy.Abs):
        yield _corner(first, states)
    elif divides_by_sum(node) and first.has(TIME):
        # As in t^n/(a^n + t^n), which turns where the two terms are equal.
        steady, varying = first.as_independent(TIME, as_Add=True)
        if steady != 0:
            yield ZeroCrossing(_log_size(varying / steady), sympy.S.One)


def _log_size(formula: sympy.Expr) -> sympy.Expr:
    """Taken factor by factor, so that it cannot overflow."""
    if formula.is_Mul:
        return sympy.Add(*map(_log_size, formula.args))
    if formula.is_Pow:
        return formula.exp * _log_size(formula.base)
    return formula.args[0] if formula.func is sympy.exp else sympy.log(_absolute(formula))


def _corner(level: sympy.Expr, states: States) -> ZeroCrossing:
    if level.free_symbols & states:
        return ZeroCrossing(level, _NEAR_CORNER * magnitude(level) + LEAST_WIDTH)
    return ZeroCrossing(level, _ROUNDING * magnitude(level))


def _squared_frequency(node: sympy.Expr) -> sympy.Expr:
    """Of a wave, or of the curvature in the logarithm of a hump. Where it is negative it sets no limit."""
    first = node.args[0]
    slope = in_time(first)
    bend = in_time(slope)
    if isinstance(node, sympy.sin | sympy.cos):
        return slope**2 + _absolute(bend)
    if isinstance(node, sympy.exp):  # below zero its crossing leads to the peak
        return -bend * sympy.Heaviside(first) * sympy.Heaviside(_OVERFLOW - first)
    if divides_by_sum(node) and slope != 0:
        return _absolute(node.exp * (bend / first - (slope / first) ** 2))
    if node.is_Pow and not (node.exp.is_number and node.exp <= 4):
        return -node.exp * bend / first
    return sympy.S.Zero


def in_time(formula: sympy.Expr) -> sympy.Expr:
    """Its rate of change while the states are held."""
    return directional_derivative(formula, {TIME: 1})


def divides_by_sum(node: sympy.Expr) -> bool:
    return bool(node.is_Pow and node.base.is_Add and node.exp.could_extract_minus_sign())


@cache
def magnitude(formula: sympy.Expr) -> sympy.Expr:
    """Its size if none of its terms cancelled, which is the scale of its rounding error."""
    if formula.is_Add or formula.is_Mul:
        return formula.func(*map(magnitude, formula.args))
    if isinstance(formula, sympy.Min | sympy.Max | sympy.Abs):
        return sympy.Add(*map(magnitude, formula.args))
    return _absolute(formula)


def _absolute(formula: sympy.Expr) -> sympy.Expr:
    return abs(formula) if formula.is_number else sympy.Abs(formula, evaluate=False)


def is_switch(node: sympy.Basic) -> bool:
    return isinstance(node, sympy.Heaviside | sympy.sign)

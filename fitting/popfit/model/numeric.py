"""Formulas evaluated with NumPy, for those used too seldom to be worth compiling."""

from collections.abc import Callable, Mapping
from functools import cache, reduce

import numpy as np
import sympy

from popfit.records import Array

_OF_SEVERAL: dict[type, Callable[[Array, Array], Array]] = {
    sympy.Add: np.add,
    sympy.Mul: np.multiply,
    sympy.Pow: np.power,
    sympy.Min: np.minimum,
    sympy.Max: np.maximum,
    sympy.Heaviside: np.heaviside,  # its second argument is its value at zero
}
_OF_ONE: dict[type, Callable[[Array], Array]] = {
    sympy.exp: np.exp,
    sympy.log: np.log,
    sympy.sin: np.sin,
    sympy.cos: np.cos,
    sympy.tanh: np.tanh,
    sympy.Abs: np.abs,
    sympy.re: np.real,  # SymPy writes abs(exp(x)) as exp(re(x))
}


def computable(node: sympy.Expr) -> bool:
    """Whether this one step is real arithmetic. SymPy writes sqrt(-x^2) with i, for one."""
    return node.func in _OF_ONE or node.func in _OF_SEVERAL or bool(node.is_Atom and node.is_real)


def evaluate(expression: sympy.Expr, values: Mapping[str, Array]) -> Array:
    """A parsed formula at `values`, which broadcast together. NaN where it is undefined."""

    @cache
    def value(node: sympy.Expr) -> Array:
        if node.is_Symbol:
            return values[node.name]
        if not node.args:
            return np.array(float(node))
        if node.func in _OF_ONE:
            return _OF_ONE[node.func](value(node.args[0]))
        return reduce(_OF_SEVERAL[node.func], map(value, node.args))

    with np.errstate(all="ignore"):
        return value(expression)

"""Users' switches, rewritten in the forms that the solver can follow and differentiate."""

import sympy

from popfit.solve.landmarks import LEAST_WIDTH, States, divides_by_sum, is_switch, magnitude

_RAMP = sympy.Float(1e-9)  # narrower, and rounding in the states would make the ramp ragged
_LARGEST_EXPONENT = 300  # the square of its exp is still a number
_SATURATED = 10  # the ramp is moved so far aside that step(0) is 1, to eight digits


def with_signs(rate: sympy.Expr) -> sympy.Expr:
    """u/abs(u) as the sign of u, which has a derivative beside zero that is more than rounding error."""

    def cancel(product: sympy.Expr) -> sympy.Expr:
        powers = product.as_powers_dict()
        for size in [base for base in powers if isinstance(base, sympy.Abs) and powers[base] in (1, -1)]:
            for inside in (size.args[0], -size.args[0]):
                if powers.get(inside) == -powers[size]:
                    others = (
                        factor for factor in product.args if factor.as_base_exp()[0] not in (size, inside)
                    )
                    return sympy.Mul(*others, sympy.sign(inside, evaluate=False))
        return product

    return rate.replace(lambda node: node.is_Mul, cancel) if rate.has(sympy.Abs) else rate


def with_ramps(rate: sympy.Expr, states: States) -> sympy.Expr:
    """Each switch in the states as a very steep ramp.

    A state that is driven into its threshold from both sides then stays on it, as in Filippov's sliding motion,
    and the sensitivities gain their jump. Landing on the threshold, as is done in time, would chatter for ever.
    """

    def ramp(switch: sympy.Expr) -> sympy.Expr:
        level = switch.args[0]
        scaled = level / (_RAMP * magnitude(level) + LEAST_WIDTH)
        if isinstance(switch, sympy.sign):
            return sympy.tanh(scaled)
        return (1 + sympy.tanh(scaled + (2 * switch.args[1] - 1) * _SATURATED)) / 2

    return rate.replace(lambda node: is_switch(node) and bool(node.free_symbols & states), ramp)


def without_overflow(formula: sympy.Expr) -> sympy.Expr:
    """Far from its turn, the exp(u) of 1/(1 + exp(u)) or exp(-exp(u)) overflows, though its value no longer matters."""
    held, sums = {}, [node.base for node in formula.atoms(sympy.Pow) if divides_by_sum(node)]
    for total in [*sums, *(node.args[0] for node in formula.atoms(sympy.exp))]:
        growing = [
            factor
            for term in sympy.Add.make_args(total)
            for factor in sympy.Mul.make_args(term)
            if factor.func is sympy.exp
        ]
        if len(growing) == 1:
            held[growing[0]] = sympy.exp(sympy.Min(growing[0].args[0], _LARGEST_EXPONENT, evaluate=False))
    return formula.xreplace(held)

"""A model's change of units into a library model, whose regimes it then shares."""

from collections.abc import Collection, Mapping

import numpy as np
import sympy

from popfit.errors import InputError, require_known
from popfit.model.definition import Definition, Scaling
from popfit.model.expression import parse_expression, symbol
from popfit.model.numeric import evaluate
from popfit.model.schema import ScaledEntry

_TRIAL_POINTS = 16


def parse_scaling(
    entry: ScaledEntry,
    scaled: Definition,
    rates: Mapping[str, sympy.Expr],
    constants: Mapping[str, sympy.Expr],
    where: str,
) -> Scaling:
    """`rates` are the model's equations by state; `constants` its parameters and pieces made only of them."""
    where = f"{where}, [scaled]"
    _require_all("state", entry.states, scaled.states, where)
    _require_all("parameter", entry.parameters, scaled.parameters, where)
    scaling = Scaling(
        model=scaled,
        time=_multiple(entry.time, ["t"], constants, f"{where} time")[1],
        states={
            name: _multiple(entry.states[name], rates, constants, f"{where} states.{name}")
            for name in scaled.states
        },
        parameters={
            name: parse_expression(entry.parameters[name], constants, f"{where} parameters.{name}")
            for name in scaled.parameters
        },
    )
    if sorted(state for state, _ in scaling.states.values()) != sorted(rates):
        raise InputError(f"{where}: each state must match one state of {scaled.name}. Use each once.")
    _require_same_rates(scaling, rates, constants, where)
    return scaling


def _require_all(kind: str, given: Collection[str], needed: Collection[str], where: str) -> None:
    require_known(f"scaled {kind}", given, needed, where)
    if missing := [name for name in needed if name not in given]:
        raise InputError(f"{where}: there is no formula for {', '.join(missing)}. Add one to `{kind}s`.")


def _multiple(
    text: str, variables: Collection[str], constants: Mapping[str, sympy.Expr], where: str
) -> tuple[str, sympy.Expr]:
    symbols = {name: symbol(name) for name in variables}
    formula = parse_expression(text, {**constants, **symbols}, where)
    factor, variable = formula.as_independent(*symbols.values(), as_Add=False)
    if variable not in symbols.values():
        example = next(iter(variables))
        raise InputError(f"{where}: a change of units only multiplies. Write it like k*{example}.")
    return variable.name, factor


def _require_same_rates(
    scaling: Scaling, rates: Mapping[str, sympy.Expr], constants: Collection[str], where: str
) -> None:
    """A copied file whose equations were then edited must not keep the original's conclusions."""
    generator = np.random.default_rng(0)
    own = {name: generator.uniform(0.5, 2, _TRIAL_POINTS) for name in (*constants, *rates, "t")}
    pace = evaluate(scaling.time, own)
    mapped = {name: evaluate(formula, own) for name, formula in scaling.parameters.items()}
    mapped |= {name: own[state] * evaluate(factor, own) for name, (state, factor) in scaling.states.items()}
    mapped["t"] = pace * own["t"]
    for (name, (state, factor)), rate in zip(scaling.states.items(), scaling.model.equations, strict=True):
        expected = pace * evaluate(rate, mapped) / evaluate(factor, own)
        if not np.allclose(evaluate(rates[state], own), expected, rtol=1e-9, atol=0):
            raise InputError(
                f"{where}: the equation for {state} does not become that for {name} in {scaling.model.name}. "
                "Correct the formulas, or delete the [scaled] tables if you have changed the model."
            )

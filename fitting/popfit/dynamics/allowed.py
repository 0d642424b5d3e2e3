"""Which long-run analyses a model allows. Every analysis asks here, and none looks at the equations for itself."""

import enum
from functools import lru_cache
from itertools import compress

import sympy

from popfit.model.expression import TIME
from popfit.model.model import Model
from popfit.records import Array


class Analysis(enum.Enum):
    EQUILIBRIA = enum.auto()
    ATTRACTORS = enum.auto()  # and what rests on them: bifurcations, maps and tipping points
    LYAPUNOV = enum.auto()
    PERMANENCE = enum.auto()
    PHASE_PLOT = enum.auto()


def refusal(analysis: Analysis, model: Model, values: Array | None = None) -> str | None:
    """Why the analysis does not apply at the (m,) `values`, or at some values if none are given; None if it does."""
    if not (model.forced if values is None else forced(model, values)):
        return None
    if analysis == Analysis.EQUILIBRIA:
        return (
            "Time appears in the equations, so the community is driven from outside and equilibria do not describe "
            "it. Simulate it, or set the strength of the forcing to 0 to see the equilibria without it."
        )
    if analysis == Analysis.PERMANENCE:
        return "The test needs equations in which time does not appear."
    return (
        f"Time appears in the equations of {model.name}, so it is driven from outside and has no "
        "equilibria or free cycles. Simulate it, or set the strength of the forcing to 0."
    )


def allows(analysis: Analysis, model: Model, values: Array | None = None) -> bool:
    return refusal(analysis, model, values) is None


def forced(model: Model, values: Array) -> bool:
    """Whether time is left in the equations once the (m,) `values` that are zero are written in."""
    return _forced(model, tuple((values == 0).tolist()))


@lru_cache(maxsize=256)
def _forced(model: Model, zero: tuple[bool, ...]) -> bool:
    zeros = dict.fromkeys(compress(model.parameter_symbols, zero), sympy.S.Zero)
    return any(rate.xreplace(zeros).has(TIME) for rate in model.equations)

"""The ranges over which parameters are varied."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from popfit.dynamics.allowed import Analysis, refusal
from popfit.dynamics.equilibria.find import defined_system
from popfit.dynamics.equilibria.system import system_at
from popfit.errors import InputError, unknown
from popfit.model.model import Model
from popfit.records import Array

Ranges = Mapping[str, tuple[float, float]]

LOG_RATIO = 100
"""A positive range this wide is spaced by ratios: even steps would skip its lower decades."""


@dataclass(frozen=True)
class Sweep:
    """A parameter's range. A *position* runs from 0 at `low` to 1 at `high`."""

    name: str
    index: int
    low: float
    high: float

    @property
    def log(self) -> bool:
        return self.low > 0 and self.high >= LOG_RATIO * self.low

    def value(self, position: ArrayLike) -> Array:
        s = np.asarray(position, dtype=float)
        return self.low * (self.high / self.low) ** s if self.log else self.low + s * (self.high - self.low)

    def slope(self, value: float) -> float:
        """d(value)/d(position) at `value`."""
        return value * math.log(self.high / self.low) if self.log else self.high - self.low

    def applied(self, values: Array, positions: Array) -> Array:
        """(B, m): `values`, (m,) or (B, m), with this parameter at each of `positions` (B,)."""
        sets = np.array(np.broadcast_to(values, (len(positions), values.shape[-1])))
        sets[:, self.index] = self.value(positions)
        return sets

    def to_json(self) -> dict[str, object]:
        return {"name": self.name, "low": self.low, "high": self.high, "log": self.log}


def centres(count: int) -> Array:
    """(count,) positions of the middles of equal cells. Ends, such as 0, are often degenerate."""
    return (np.arange(count) + 0.5) / count


def sweeps(model: Model, values: Array, vary: Ranges, count: int) -> list[Sweep]:
    """The `count` checked ranges of `vary`, whose ends may come in either order."""
    if not isinstance(vary, Mapping):
        raise InputError('Give vary as {name: (low, high)}, as in vary={"r": (0.1, 2)}.')
    if len(vary) != count:
        wanted, other = (
            ("one parameter", "map takes two") if count == 1 else ("two parameters", "bifurcate takes one")
        )
        raise InputError(f"Give a range to vary for {wanted}, not for {len(vary)} ({other}).")
    found = [_sweep(model, name, span) for name, span in vary.items()]
    inside = values.copy()
    for each in found:
        inside[each.index] = each.value(np.pi / 6)  # a value that is special in no model
    require_attractors(model, inside)
    for each in found:
        _refuse_pole(model, inside, each)
    return found


def checked_resolution(resolution: int, most: int) -> int:
    if not (isinstance(resolution, int | np.integer) and 2 <= resolution <= most):
        raise InputError(f"The resolution must be a whole number from 2 to {most:,}, not {resolution!r}.")
    return int(resolution)


def require_attractors(model: Model, values: Array) -> None:
    defined_system(model, values)
    if reason := refusal(Analysis.ATTRACTORS, model, values):
        raise InputError(reason)


def _refuse_pole(model: Model, values: Array, sweep: Sweep) -> None:
    """Eigenvalues change sign through infinity at a pole, which would pass for a bifurcation."""
    at_zero = np.where(np.arange(len(values)) == sweep.index, 0, values)
    if sweep.low < 0 < sweep.high and not system_at(model, at_zero).defined(at_zero[None])[0]:
        raise InputError(
            f"The range of {sweep.name}, {sweep.low:g} to {sweep.high:g}, passes through 0, where the equations "
            f"of {model.name} are undefined. Keep to one side of it, as in {sweep.name}=0:{sweep.high:g}."
        )


def _sweep(model: Model, name: str, span: tuple[float, float]) -> Sweep:
    if name not in model.parameters:
        raise unknown("parameter", name, model.parameters, f"model {model.name}")
    try:
        low, high = sorted(map(float, span))
    except (TypeError, ValueError) as error:
        raise InputError(f"The range of {name} must be two numbers, low and high, not {span!r}.") from error
    if not math.isfinite(high - low):
        raise InputError(f"The range of {name}, {low:g} to {high:g}, is not finite. Give two finite numbers.")
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        raise InputError(f"The range of {name}, {low:g} to {high:g}, is empty. Give two different ends.")
    index = list(model.parameters).index(name)
    if not any(equation.has(model.parameter_symbols[index]) for equation in model.equations):
        raise InputError(
            f"{name} is in none of the equations of {model.name}, so varying it changes nothing. "
            "Choose another parameter."
        )
    return Sweep(name, index, low, high)

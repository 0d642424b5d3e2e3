"""The bifurcation diagram of a model over one parameter."""

import os
from dataclasses import dataclass
from typing import Any

from popfit.dynamics.bifurcation.branches import Branch, SpecialPoint, trace
from popfit.dynamics.bifurcation.orbits import Fluctuation, fluctuations
from popfit.dynamics.equilibria.find import Parameters, parameter_values
from popfit.dynamics.sweep import Ranges, Sweep, checked_resolution, sweeps
from popfit.model.model import Model, load_model
from popfit.records import Frame, Tabular, as_frame, jsonable

MOST_VALUES = 5000


@dataclass(frozen=True, repr=False)
class Diagram(Tabular):
    """`points` are in order of the parameter. Only cycles that attract are in `cycles`."""

    model: str
    states: tuple[str, ...]
    parameter: Sweep
    resolution: int  # values at which cycles were sought
    points: tuple[SpecialPoint, ...]
    branches: tuple[Branch, ...]
    cycles: tuple[Fluctuation, ...]
    notes: tuple[str, ...]

    def to_json(self) -> dict[str, Any]:
        return jsonable(self) | {"parameter": self.parameter.to_json()}

    def to_frame(self) -> Frame:
        """One row per special point."""
        rows = [
            [p.type, p.value, *p.state.values(), p.frequency, p.criticality, p.changes_stability]
            for p in self.points
        ]
        details = ["frequency", "criticality", "changes stability"]
        return as_frame(rows, columns=["type", self.parameter.name, *self.states, *details])

    def _heading(self) -> str:
        span = f"{self.parameter.name} from {self.parameter.low:g} to {self.parameter.high:g}"
        return "\n".join([f"{self.model}: {span}", *self.notes])


def bifurcate(
    model: str | os.PathLike[str] | Model,
    parameters: Parameters = None,
    *,
    vary: Ranges,
    preset: str | None = None,
    resolution: int = 200,
) -> Diagram:
    """Follow equilibria and cycles over one parameter, as in `vary={"delta": (0.25, 1)}`.

    `resolution` is the number of values at which cycles are sought. It does not affect the equilibria or the
    accuracy of the special points.
    """
    model = load_model(model)
    values = parameter_values(model, parameters, preset)
    (sweep,) = sweeps(model, values, vary, 1)
    resolution = checked_resolution(resolution, MOST_VALUES)
    branches, points, notes = trace(model, values, sweep)
    cycles, remarks = fluctuations(model, values, sweep, resolution)
    notes += remarks
    return Diagram(
        model.name, model.states, sweep, resolution, tuple(points), tuple(branches), cycles, tuple(notes)
    )

"""The map of a model's long-run outcome over two parameters."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from popfit.dynamics.equilibria.batch import classify
from popfit.dynamics.equilibria.find import Parameters, parameter_values
from popfit.dynamics.fate.collapse import draining_notes
from popfit.dynamics.map.boundaries import Boundary, boundaries
from popfit.dynamics.map.census import census
from popfit.dynamics.map.refine import simulated_grid
from popfit.dynamics.outcomes.attractor_sets import AttractorBatch, outcomes
from popfit.dynamics.outcomes.result import UNDETERMINED, Outcome, outcome_label
from popfit.dynamics.sweep import Ranges, Sweep, centres, checked_resolution, sweeps
from popfit.model.model import Model, load_model
from popfit.records import Array, Frame, Indices, Tabular, as_frame, jsonable

MOST_CELLS = 1000  # along a side
SAMPLED_CELLS = 32  # checked for states that can fall to zero


@dataclass(frozen=True, repr=False, eq=False)
class OutcomeMap(Tabular):
    model: str
    x: Sweep
    y: Sweep
    outcomes: tuple[Outcome, ...]  # the commonest first
    grid: Indices  # (Y, X) places in `outcomes`
    boundaries: tuple[Boundary, ...]
    notes: tuple[str, ...]

    @property
    def x_values(self) -> Array:
        """(X,) at the middles of the cells."""
        return self.x.value(centres(self.grid.shape[1]))

    @property
    def y_values(self) -> Array:
        return self.y.value(centres(self.grid.shape[0]))

    @property
    def area_fractions(self) -> dict[Outcome, float]:
        return {outcome: float((self.grid == i).mean()) for i, outcome in enumerate(self.outcomes)}

    def to_json(self) -> dict[str, Any]:
        listed = [
            {"label": outcome_label(outcome), "attractors": outcome, "area_fraction": share}
            for outcome, share in self.area_fractions.items()
        ]
        return jsonable(
            {
                "model": self.model,
                "x": self.x.to_json() | {"values": self.x_values},
                "y": self.y.to_json() | {"values": self.y_values},
                "outcomes": listed,
                "grid": self.grid,
                "boundaries": self.boundaries,
                "notes": self.notes,
            }
        )

    def to_frame(self) -> Frame:
        """One row per cell."""
        x, y = np.meshgrid(self.x_values, self.y_values)
        labels = np.array([outcome_label(outcome) for outcome in self.outcomes], dtype=object)
        cells = zip(x.flat, y.flat, labels[self.grid.ravel()], strict=True)
        return as_frame(cells, columns=[self.x.name, self.y.name, "outcome"])

    def _heading(self) -> str:
        shares = [f"{share:6.1%}  {outcome_label(each)}" for each, share in self.area_fractions.items()]
        return "\n".join(
            [f"{self.model}: outcomes over {self.x.name} and {self.y.name}", *shares, *self.notes]
        )


def outcome_map(
    model: str | os.PathLike[str] | Model,
    parameters: Parameters = None,
    *,
    vary: Ranges,
    preset: str | None = None,
    resolution: int = 200,
) -> OutcomeMap:
    """The attractors in each cell of a grid, as in `vary={"gamma": (0, 3), "delta": (0, 3)}`: x, then y."""
    model = load_model(model)
    values = parameter_values(model, parameters, preset)
    x, y = sweeps(model, values, vary, 2)
    side = checked_resolution(resolution, MOST_CELLS)
    column, row = (each.ravel() for each in np.meshgrid(centres(side), centres(side)))
    sets = y.applied(x.applied(values, column), row)

    counted = census(model, sets)
    signature = np.zeros(len(sets), np.int64)
    for tally in counted.tallies.values():
        signature = np.unique(signature * 2**16 + tally[:, :2] @ np.array([2**8, 1]), return_inverse=True)[1]
    simulated = simulated_grid(model, sets, signature.reshape(side, side))
    distinct, index = outcomes(model, AttractorBatch.joined([counted.stable, simulated]), len(sets))
    order = np.argsort(-np.bincount(index), kind="stable")

    spread = sets[np.random.default_rng(0).permutation(len(sets))[:SAMPLED_CELLS]]
    draining, unseen = draining_notes(model, spread, classify(model, spread))
    notes = []
    if any(UNDETERMINED in outcome for outcome in distinct):
        what = "fell to zero or did not settle" if unseen else "did not settle"
        notes.append(
            f"Undetermined cells have orbits that {what}, as happens beside a bifurcation or on ever closer "
            "passes to extinction. `popfit attractors` looks at one point for longer."
        )
    notes += draining
    if counted.complete.mean() < 0.99:
        notes.append("Not all equilibria could be found by algebra, so an outcome may lack a stable one.")
    return OutcomeMap(
        model=model.name,
        x=x,
        y=y,
        outcomes=tuple(distinct[i] for i in order),
        grid=np.argsort(order)[index].reshape(side, side),
        boundaries=tuple(boundaries(model, values, x, y, counted, side)),
        notes=tuple(notes),
    )

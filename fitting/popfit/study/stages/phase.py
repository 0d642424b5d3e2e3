"""What a phase plot shows: each culture's path, during the experiment and after it, and the flow around it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from popfit.likelihood.schedule import curve_times
from popfit.records import Array
from popfit.solve.formulas import rates
from popfit.study.stage import Candidate, Output, Run

if TYPE_CHECKING:
    from popfit.dynamics.equilibria.result import Equilibria

MOST_PLOTS = 4  # treatments with parameters of their own
MOST_PATHS = 8
LENGTHS_AHEAD = 4  # how far paths are followed past the last count, in lengths of the experiment
_REACH = 2.5  # an equilibrium is in view within this many times the paths' extent
_GRID = 60


def trace_paths(run: Run, candidate: Candidate, found: dict[str, Equilibria]) -> Output[None] | None:
    if candidate.model.forced:
        return None
    plots = []
    for treatment, values in list(candidate.points().items())[:MOST_PLOTS]:
        states = np.array([list(point.state.values()) for point in found[treatment]])
        plots.append(_plot(candidate, treatment, values, states.reshape(-1, len(candidate.model.states))))
    return Output(drawing={"plots": plots, "lengths_ahead": LENGTHS_AHEAD})


def _plot(candidate: Candidate, treatment: str, values: Array, equilibria: Array) -> dict[str, Any]:
    """`values` (m,) are the treatment's parameters and `equilibria` (E, n) its equilibrium states."""
    model = candidate.model
    paths = _paths(candidate, treatment)
    visited = np.vstack([path[part] for path in paths for part in ("during", "after")])
    during = np.vstack([path["during"] for path in paths])
    # An orbit that runs away would shrink everything else to a dot.
    usual = np.fmax(np.nanmax(np.abs(during), axis=0), 1e-300)
    visited = visited[(np.abs(visited) <= 1e6 * usual).all(axis=1)]
    reach = _REACH * np.abs(visited).max(axis=0)
    in_view = np.vstack([visited, equilibria[((equilibria <= reach) | (reach == 0)).all(axis=1)]])
    low, high = np.minimum(in_view.min(axis=0), 0), np.maximum(in_view.max(axis=0), 0)
    high = np.where(high > low, 1.06 * high, 1.0)
    # Where the future dwarfs the experiment, the axis turns logarithmic above the experiment's range.
    linear_to = np.where((high > 20 * usual) & (usual > 1e-300), usual, np.nan)
    plot = {"treatment": treatment, "paths": paths, "low": low, "high": high, "linear_to": linear_to}
    if len(model.states) <= 2:
        grid = [_axis(*limits) for limits in zip(low, high, linear_to, strict=True)]
        plot |= {"grid": grid, "rates": rates(model, np.stack(np.meshgrid(*grid), axis=-1), values)}
    return plot


def _paths(candidate: Candidate, treatment: str) -> list[dict[str, Any]]:
    """Paths of the cultures with the most species first, as (T, n) states."""
    likelihood, data, x = candidate.likelihood, candidate.likelihood.data, candidate.fit.x
    cultures = [culture for culture in likelihood.cultures if treatment in ("", culture.treatment)]
    cultures.sort(key=lambda culture: -np.count_nonzero(likelihood.initial_values(x, culture)))
    paths = []
    for culture in cultures[:MOST_PATHS]:
        times = np.unique(data.time[data.treatment == data.treatments.index(culture.treatment)])
        during = curve_times(culture, data.t0, times[-1], int(np.clip(8 * len(times), 500, 4000)))
        after = times[-1] + LENGTHS_AHEAD * (times[-1] - data.t0) * np.linspace(0, 1, 3 * len(during))[1:]
        states = likelihood.curves(x, np.r_[during, after], [culture])[0, :, : len(candidate.model.states)]
        paths.append({"during": states[: len(during)], "after": states[len(during) - 1 :]})
    return paths


def _axis(low: float, high: float, linear_to: float) -> Array:
    """Grid values that keep off zero, where the rate of an absent species has no sign."""
    top = high if np.isnan(linear_to) else linear_to
    even = np.linspace(low or 1e-4 * top, top, _GRID)
    return even if top == high else np.r_[even, np.geomspace(top, high, _GRID)[1:]]

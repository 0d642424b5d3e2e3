"""A stretch of many trajectories, boiled down to what tells their fate."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from popfit.dynamics.equilibria.system import groups
from popfit.model.model import Model
from popfit.records import Array, Indices, Mask
from popfit.solve.ode import Accuracy, solve

_MOST_VALUES = 250_000  # solved at once: bounds the memory, and stays in the processor's cache


@dataclass(frozen=True)
class Window:
    """All (B, n) but `status` and `steps`, which are (B,). After a failed solve: what came before it."""

    end: Array
    low: Array
    high: Array
    level: Array  # mean of log density
    swing: Array  # its standard deviation
    falling: Mask  # the last quarter stays well under the peak of the first
    status: NDArray[np.int8]
    steps: Indices


def follow(
    model: Model,
    states: Array,
    values: Array,
    time: Array,
    span: Array,
    samples: Indices,
    accuracy: Accuracy,
) -> Window:
    """Solve (B, n) `states` from (B,) `time` for (B,) `span`, looking at (B,) `samples` even times."""
    count, n = states.shape
    end, low, high, level, swing = np.empty((5, count, n))
    falling, status, steps = np.empty((count, n), bool), np.empty(count, np.int8), np.empty(count, int)
    for group in groups(samples[:, None]):
        size = int(samples[group[0]])
        fractions = np.arange(1, size + 1) / size
        # Weights that fade at both ends average a cycle to many digits, wherever the window cuts it.
        weights = np.sin(np.pi * fractions) ** 4
        weights /= weights.sum()
        width = max(64, _MOST_VALUES // (size * n))
        for rows in np.split(group, range(width, len(group), width)):
            times = time[rows, None] + span[rows, None] * fractions
            solved = solve(model, states[rows], values[rows], times, t0=time[rows], accuracy=accuracy)
            path = np.ascontiguousarray(solved.states.swapaxes(1, 2))
            end[rows], low[rows], high[rows] = path[..., -1], np.fmin.reduce(path, 2), np.fmax.reduce(path, 2)
            falling[rows] = path[..., -size // 4 :].max(2) <= 0.8 * path[..., : size // 4].max(2)
            status[rows], steps[rows] = solved.status, solved.steps
            logs = np.log(np.maximum(path, 1e-300, out=path), out=path)
            level[rows] = np.einsum("bnk,k->bn", logs, weights)
            logs -= level[rows, :, None]
            swing[rows] = np.sqrt(np.einsum("bnk,bnk,k->bn", logs, logs, weights))
    return Window(end, low, high, level, swing, falling, status, steps)

"""Following a curve of equilibria by pseudo-arclength continuation.

A curve lies on one face: the same species are present all along it. Its coordinates are the logarithms of
those species and the parameter's position, and its equations are the per-capita rates. That makes the
steps blind to units (one state may be 0.004 and the next 2,500), and it removes the absent-species solution,
so the corrector cannot slip from one branch to the other near a transcritical point.
"""

from dataclasses import dataclass
from enum import Enum
from functools import lru_cache

import numpy as np

from popfit.dynamics.sweep import Sweep
from popfit.model.model import Model
from popfit.records import Array, Indices
from popfit.solve.formulas import Formulas, compile_formulas, model_symbols, partial_derivatives

LENGTH = 5.0
"""The whole parameter range counts as far as this many e-fold changes in a population."""
LONGEST_ADVANCE = LENGTH / 150
"""Two bifurcations that undo each other within one such step are missed."""
LARGEST_CHANGE = 0.03  # of a population's usual size, per step: smooth enough to draw
SHORTEST_STEP = 1e-9
MOST_STEPS = 3000
STRAIGHT = 0.99  # cosine of the sharpest turn allowed in one step
FLAT = 1e-9  # the parameter's share of the tangent, below which it has reached its limit


class BranchEnd(Enum):
    EDGE = "edge of the range"
    LOOP = "closed loop"
    LIMIT = "a population tends to zero or infinity"
    STALLED = "stalled"


@dataclass(frozen=True)
class EquilibriumCurve:
    """The equilibrium conditions on a face. A point y is (k + 1,): log states, then LENGTH × position."""

    model: Model
    values: Array
    sweep: Sweep
    present: Indices

    def point(self, state: Array, position: float) -> Array:
        return np.append(np.log(state[self.present]), LENGTH * position)

    def state(self, y: Array) -> Array:
        """(..., n) from points (..., k + 1)."""
        state = np.zeros((*y.shape[:-1], len(self.model.states)))
        state[..., self.present] = np.exp(y[..., :-1])
        return state

    def value(self, y: Array) -> Array:
        return self.sweep.value(y[..., -1] / LENGTH)

    def parameters(self, y: Array) -> Array:
        """(m,) parameter values at the point y."""
        values = self.values.copy()
        values[self.sweep.index] = self.value(y)
        return values

    def derivatives(self, y: Array) -> Array:
        """(n, n + 2): each rate's derivatives by state, its derivative by the parameter, and the rate."""
        inputs = np.concatenate([self.state(y), self.parameters(y), [0]])
        return _kernel(self.model, self.sweep.index)(inputs).reshape(len(self.model.states), -1)

    def linearised(self, y: Array) -> tuple[Array, Array]:
        """Per-capita rates (k,) and their derivatives (k, k + 1), each row scaled to unit size."""
        rows, x = self.derivatives(y)[self.present], np.exp(y[:-1])
        rate = rows[:, -1]
        by_parameter = rows[:, -2] * self.sweep.slope(float(self.value(y))) / LENGTH
        slopes = np.column_stack([rows[:, self.present] * x - np.diag(rate), by_parameter])
        size = np.abs(slopes).max(axis=1)
        return rate / size, slopes / size[:, None]

    def corrected(self, guess: Array, normal: Array) -> tuple[Array, Array] | None:
        """Newton's method in the plane through `guess` across `normal`: the point and its unit tangent."""
        y = guess
        right = np.zeros((len(y), 2))
        right[-1, 1] = 1
        for _ in range(8):
            right[:-1, 0], slopes = self.linearised(y)
            try:
                change, tangent = np.linalg.solve(np.vstack([slopes, normal]), right).T
            except np.linalg.LinAlgError:
                return None
            distance = np.abs(change).max()
            if not distance < 2:
                return None
            y = y - change
            if distance < 1e-8:
                return y, tangent / np.linalg.norm(tangent)
        return None

    def tangent(self, y: Array) -> Array | None:
        """A unit tangent at y, or None where the equilibria do not form a single curve."""
        slopes = self.linearised(y)[1]
        if not len(slopes):
            return np.ones(1)
        if not np.isfinite(slopes).all():
            return None
        _, sizes, directions = np.linalg.svd(slopes)
        return directions[-1] if sizes[-1] > 1e-13 else None


@dataclass(frozen=True)
class Path:
    """Points (K, k + 1) along a curve, and why it goes no further at its first and last."""

    curve: EquilibriumCurve
    points: Array
    ends: tuple[BranchEnd, BranchEnd]

    def passes_through(self, y: Array) -> bool:
        return _passes_through(self.curve, self.points, y)


def follow(curve: EquilibriumCurve, start: Array, sizes: Array) -> Path | None:
    """The whole curve through the point `start`; `sizes` (n,) are the populations' usual sizes."""
    tangent = curve.tangent(start)
    if tangent is None:
        return None
    tangent = -tangent if tangent[-1] < 0 else tangent
    usual = np.log(sizes[curve.present])
    ahead, last = _walk(curve, start, tangent, usual)
    behind, first = ([start], last) if last is BranchEnd.LOOP else _walk(curve, start, -tangent, usual)
    return Path(curve, np.array(behind[:0:-1] + ahead), (first, last))


def _walk(
    curve: EquilibriumCurve, start: Array, tangent: Array, usual: Array
) -> tuple[list[Array], BranchEnd]:
    points, step, flat_steps = [start], 0.01, 0
    while len(points) < MOST_STEPS and step > SHORTEST_STEP:
        y = points[-1]
        # Far from its usual size a population is off the drawing or on its axis, and may move faster.
        allowed = np.minimum(LARGEST_CHANGE * np.exp(np.abs(y[:-1] - usual)), 1)
        step = min(step, 1 / np.max(np.abs(tangent) / np.append(allowed, LONGEST_ADVANCE)))
        guess = y + step * tangent
        found = curve.corrected(guess, tangent) if 0 <= guess[-1] <= LENGTH else (guess, tangent)
        # The shortest steps may turn sharply: min, max and abs put corners in a curve.
        if found is None or (step > 1e-6 and not _smooth(guess, tangent, step, *found)):
            step /= 2
            continue
        reached, onward = found
        if not 0 <= reached[-1] <= LENGTH:
            edge = _at_edge(curve, y, reached)
            if edge is not None:
                return [*points, edge], BranchEnd.EDGE
            step /= 2
            continue
        if len(points) > 3 and _passes_through(curve, np.array([y, reached]), start):
            return [*points, start], BranchEnd.LOOP
        points.append(reached)
        tangent, step = onward, step * 1.6
        # The tangent alone will not do: it keeps the corrector's last error, which can exceed FLAT for ever.
        flat = abs(tangent[-1]) < FLAT or abs(reached[-1] - y[-1]) < FLAT * np.linalg.norm(reached - y)
        flat_steps = flat_steps + 1 if flat else 0
        if flat_steps == 2 or np.abs(reached[:-1] - usual).max(initial=0) > 200:
            return points, BranchEnd.LIMIT
    if min(points[-1][-1], LENGTH - points[-1][-1]) < 1e-6:
        return points, BranchEnd.EDGE
    return points, BranchEnd.LIMIT if abs(tangent[-1]) < 1e3 * FLAT else BranchEnd.STALLED


def _smooth(guess: Array, tangent: Array, step: float, reached: Array, onward: Array) -> bool:
    return bool(tangent @ onward > STRAIGHT and np.linalg.norm(reached - guess) < 0.1 * step)


def _at_edge(curve: EquilibriumCurve, inside: Array, outside: Array) -> Array | None:
    edge, chord = np.clip(outside[-1], 0, LENGTH), outside - inside
    guess = inside + chord * (edge - inside[-1]) / chord[-1]
    found = curve.corrected(guess, np.eye(len(guess))[-1])
    if found is None or np.linalg.norm(found[0] - guess) > 0.2 * np.linalg.norm(chord):
        return None
    return np.append(found[0][:-1], edge)


def _passes_through(curve: EquilibriumCurve, points: Array, y: Array) -> bool:
    """Nearness to a chord is not enough, since two branches run close together beside a fold."""
    chords, offsets = np.diff(points, axis=0), y - points[:-1]
    lengths = np.linalg.norm(chords, axis=1)
    along = (offsets * chords).sum(axis=1) / lengths**2
    gaps = np.linalg.norm(offsets - np.clip(along, 0, 1)[:, None] * chords, axis=1)
    if gaps.min() < 1e-7:
        return True
    for i in np.flatnonzero(gaps <= 0.1 * lengths):
        found = curve.corrected(points[i] + along[i] * chords[i], chords[i] / lengths[i])
        if found is not None and np.abs(found[0] - y).max() < 1e-5:
            return True
    return False


@lru_cache(maxsize=64)
def _kernel(model: Model, index: int) -> Formulas:
    by = (*model.state_symbols, model.parameter_symbols[index])
    rows = [[*partial_derivatives([rate], by), rate] for rate in model.equations]
    return compile_formulas(tuple(entry for row in rows for entry in row), model_symbols(model))

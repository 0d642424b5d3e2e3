"""What becomes of given starting communities in the long run.

Each trajectory is followed over windows that double in length until it passes one of the tests in
`criteria`. If the solver's steps run out first, its fate is undetermined.
"""

from dataclasses import dataclass, replace

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from popfit.dynamics.equilibria.batch import Classified, classify
from popfit.dynamics.equilibria.system import system_at
from popfit.dynamics.fate.collapse import collapsible, rates_at_zero
from popfit.dynamics.fate.criteria import RARE, Runs, judge
from popfit.dynamics.fate.kinds import SETTLED, Fate, used_up
from popfit.dynamics.fate.windows import Window, follow
from popfit.model.expression import TIME
from popfit.model.model import Model
from popfit.records import Array, Batch, Indices, Mask
from popfit.solve.formulas import compile_formulas, jacobians, rates
from popfit.solve.ode import Accuracy, SolveStatus

USUAL = Accuracy(rtol=5e-7)
SECOND_OPINION = Accuracy(rtol=USUAL.rtol / 30, method="stiff")  # tighter, and by the other method
STEPS = 200_000  # for each start, at effort 1
WINDOWS = 70
_MOST_CELLS = 400_000  # starts times equilibria times states, judged at once


@dataclass(frozen=True)
class Fates(Batch):
    """For B starts. Unless the fate is settled, `present` is only what was last seen."""

    kind: NDArray[np.str_]  # (B,) values of Fate
    present: Mask  # (B, n)
    state: Array  # (B, n) the equilibrium, or the last state reached; 0 for a lost species
    time: Array  # (B,) how long it was followed
    equilibrium: Indices  # (B,) slot in `Classified` of the equilibrium reached, or -1
    low: Array  # (B, n) range over the last window
    high: Array
    lowest: Array  # (B, n) lowest density seen after the start
    negative: Mask  # (B, n) states that went below zero; the fate is then a collapse, or else undetermined
    introduced: Mask  # (B, n) those there at the start or at any time since, as immigrants may be

    @property
    def settled(self) -> Mask:
        return np.isin(self.kind, SETTLED)

    @property
    def persisting(self) -> Mask:
        """(B, n) none unless the fate is settled."""
        return self.present & self.settled[:, None]

    def lost(self, introduced: Mask) -> Mask:
        """(B, n) those of the `introduced` species that die out, or that a collapse takes below zero."""
        collapsed = self.negative & (self.kind == Fate.COLLAPSE)[:, None]
        return (introduced & ~self.present & self.settled[:, None]) | collapsed


def fate(
    model: Model,
    starts: ArrayLike,
    parameters: ArrayLike,
    *,
    equilibria: Classified | None = None,
    effort: float = 1.0,
    t0: float = 0.0,
    accuracy: Accuracy = USUAL,
) -> Fates:
    """Follow (n,) or (B, n) `starts` with (m,) or (B, m) `parameters`.

    `equilibria` is `classify(model, parameters)`, if that is at hand. `effort` scales the solver's steps.
    Of the `accuracy`, the tolerance and the method are used.
    """
    states, values = (np.array(given, dtype=float, ndmin=2) for given in (starts, parameters))
    known = classify(model, values) if equilibria is None else equilibria
    (count,), n = np.broadcast_shapes(states.shape[:1], values.shape[:1]), len(model.states)
    states, values = np.broadcast_to(states, (count, n)), np.broadcast_to(values, (count, values.shape[1]))
    fates = Fates(
        np.full(count, Fate.UNDETERMINED), states > 0, states.copy(), np.zeros(count), np.full(count, -1),
        states.copy(), states.copy(), np.full((count, n), np.inf), np.zeros((count, n), bool), states > 0,
    )  # fmt: skip
    usable = np.flatnonzero(np.isfinite(states).all(axis=1) & np.isfinite(values).all(axis=1))
    sets = np.broadcast_to(np.arange(len(known.states)), count)
    with np.errstate(all="ignore"):
        width = max(16, _MOST_CELLS // known.states[:1].size) if len(usable) else 1
        for first in range(0, len(usable), width):
            rows = usable[first : first + width]
            own = known.select(sets[rows])
            _decide(model, rows, states[rows], values[rows], own, effort, t0, accuracy, fates)
    return fates


def _decide(
    model: Model, rows: Indices, states: Array, values: Array, known: Classified, effort: float, t0: float,
    accuracy: Accuracy, fates: Fates,
) -> None:  # fmt: skip
    """Fill the `rows` of `fates`."""
    count, n = states.shape
    budget, fewest = int(STEPS * effort), 16 * 2 ** int(np.clip(np.log2(effort), 0, 5))
    period, trend = _forcing(model, values)
    # Follow troughs as deep as numbers go, unless that would make the N*P of N*P/(N + P) underflow.
    floor = 1e-100 if system_at(model, values[0]).singular(np.zeros((1, n), bool))[0] else 1e-290
    accuracy = replace(accuracy, floor=floor, max_steps=budget)
    runs = Runs(
        rows=rows,
        state=states,
        values=values,
        time=np.full(count, float(t0)),
        span=np.fmax(_first_span(model, states, values, known), 4 * period),
        samples=np.full(count, 4 * fewest),
        steps=np.zeros(count, int),
        peak=states,
        ceiling=np.fmax(np.fmax.reduce(known.states, axis=(1, 2)), np.maximum(states.max(axis=1), 1)),
        moments=np.full((count, 2, n), np.nan),
        drift=np.full((count, 2, n), np.nan),
        doubled=np.zeros((count, 2, n), bool),
        species=states > 0,
        streak=np.zeros(count, int),
        rising=np.zeros(count, int),
        failures=np.zeros(count, int),
        collapsible=collapsible(model, values),
        seed=np.full((count, 1), floor**0.7),
    )
    for number in range(WINDOWS):
        window = follow(model, runs.state, runs.values, runs.time, runs.span, runs.samples, accuracy)
        solved, blown = window.status == SolveStatus.OK, window.status == SolveStatus.BLOW_UP
        runs.peak, runs.steps = np.fmax(runs.peak, window.high), runs.steps + window.steps
        runs.time = runs.time + np.where(solved, runs.span, 0)
        kind, slot, present = judge(model, runs, window, known, patience=budget // 16)
        if trend and number < 16:  # the environment may yet change
            kind[kind != Fate.UNBOUNDED] = Fate.UNDETERMINED
        # A breakdown is approached in shorter windows, to see whether it is upwards or at zero.
        removed = runs.collapsible.any(axis=1)
        stuck = removed & ~(solved | blown) & (window.status != SolveStatus.STEP_BUDGET)
        runs.failures += blown | stuck
        again = (blown | stuck) & (runs.failures < np.where(removed, 12, 6))
        negative = _negative(model, runs, window, stuck & ~again)
        crossed = negative.any(axis=1)
        kind[~solved] = Fate.UNDETERMINED
        kind[blown & ~again] = Fate.UNBOUNDED
        kind[crossed] = Fate.UNDETERMINED
        kind[(negative & runs.collapsible & (runs.state >= 0)).any(axis=1)] = Fate.COLLAPSE
        slot[kind != Fate.EQUILIBRIUM] = -1

        state = np.where(solved[:, None], window.end, runs.state)
        reached = known.states[np.arange(len(slot)), slot]
        settled, at = np.isin(kind, SETTLED)[:, None], runs.rows
        if (unlisted := (kind == Fate.EQUILIBRIUM) & (slot < 0)).any():
            present[unlisted] &= ~used_up(states[np.searchsorted(rows, at[unlisted])], state[unlisted])
        fates.kind[at], fates.equilibrium[at], fates.time[at] = kind, slot, runs.time - t0
        fates.present[at] = np.where(settled, present, np.fmax(window.high, state) > RARE * runs.peak)
        fates.state[at] = np.where(slot[:, None] >= 0, reached, np.where(settled & ~present, 0, state))
        fates.negative[at], fates.introduced[at] = negative, runs.peak > 0
        fates.low[at], fates.high[at] = window.low, window.high
        fates.lowest[at] = np.fmin(fates.lowest[at], window.low)

        runs.state = np.where((runs.peak > 0) & (state < runs.seed), runs.seed, state)
        repeat = solved & (trend and _last_window(model, runs))
        runs.time = runs.time - np.where(repeat, runs.span, 0)
        runs.span = runs.span * np.select([again, repeat], [1 / 8, 1], 2)
        runs.samples = np.clip(2 ** np.ceil(np.log2(window.steps / 3 + 1)), fewest, 8192).astype(int)
        going = (kind == Fate.UNDETERMINED) & (solved | again) & ~crossed
        going &= runs.steps + window.steps < budget
        if not going.any():
            return
        runs, known = runs.select(going), known.select(going)


def _last_window(model: Model, runs: Runs) -> Mask:
    """(B,) whether the environment stood still over the window just ended, but overflows in the next.

    A switch written with t^80 does so. That window then stands for all later time.
    """
    times = runs.time + np.array([[-1], [0], [2]]) * runs.span
    before, now, ahead = rates(model, 2 * runs.peak, runs.values, times)
    return np.isclose(before, now, rtol=1e-9, atol=0).all(axis=1) & ~np.isfinite(ahead).all(axis=1)


def _negative(model: Model, runs: Runs, window: Window, stuck: Mask) -> Mask:
    """(B, n) the states that went below zero, by more than the solver's error.

    Rates such as N*log(K/N) - h have no value there. So a solve that is `stuck` counts too, if the removal was
    about to take what was left.
    """
    negative = window.low < -RARE * runs.peak
    if stuck.any():
        left, step = np.fmin(window.low, runs.state), (runs.span / runs.samples)[:, None]
        emptied = left + 2 * step * rates_at_zero(model, runs.state, runs.values, runs.time) < 0
        negative |= stuck[:, None] & runs.collapsible & emptied
    return negative


def _first_span(model: Model, states: Array, values: Array, known: Classified) -> Array:
    """(B,) some twenty times the typical time scale of the equilibria, or else of the start."""
    sizes = np.abs(known.eigenvalues).reshape(len(states), -1)
    sizes = np.sort(np.where(sizes > 0, sizes, np.nan), axis=1)
    typical = sizes[np.arange(len(sizes)), np.isfinite(sizes).sum(axis=1) // 2 % sizes.shape[1]]
    if (missing := np.isnan(typical)).any():
        local = np.abs(jacobians(model, states[missing], values[missing]))
        typical[missing] = np.sqrt(local * local.swapaxes(1, 2)).max(axis=(1, 2))
    return np.where((typical > 1e-12) & (typical < np.inf), 20 / typical, 1.0)


def _forcing(model: Model, values: Array) -> tuple[Array, bool]:
    """(B,) the longest period of forcing (NaN if none), and whether time also acts in some other way."""
    if not model.forced:
        return np.full(len(values), np.nan), False
    waves = {wave for rate in model.equations for wave in rate.atoms(sympy.sin, sympy.cos) if wave.has(TIME)}
    speeds = {wave: wave.args[0].diff(TIME) for wave in waves}
    speeds = {wave: v for wave, v in speeds.items() if v.free_symbols <= set(model.parameter_symbols)}
    trend = any(rate.xreplace({wave: sympy.Dummy() for wave in speeds}).has(TIME) for rate in model.equations)
    if not speeds:
        return np.full(len(values), np.nan), trend
    speed = np.abs(compile_formulas(sorted(speeds.values(), key=str), model.parameter_symbols)(values))
    return 2 * np.pi / np.fmin.reduce(np.where(speed > 0, speed, np.nan), axis=1), trend

"""Naming an orbit that keeps moving, and recognising the other orbits that have joined it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from popfit.dynamics.allowed import Analysis, allows
from popfit.dynamics.attractors.cycles import NEUTRAL, Cycle, closed_orbit
from popfit.dynamics.attractors.linearise import invasion_exponents
from popfit.dynamics.attractors.lyapunov import LyapunovSpectrum, lyapunov_spectrum
from popfit.dynamics.attractors.oscillation import Chart, extent, pace, sample, turning_values
from popfit.dynamics.attractors.result import NEUTRAL_CYCLES, Attractor
from popfit.dynamics.equilibria.system import names_present, ranges_by_state
from popfit.dynamics.fate.kinds import Fate, Oscillation
from popfit.model.model import Model
from popfit.records import Array, Mask

SETTLING_LOOPS = (30, 200, 1000)
JOINED = 0.003
"""Of an attractor's width. Two attractors that run closer together than this are taken for one."""
LOOKS = 12
DRAWN_LOOPS = 80

NO_REPEAT = "The orbits neither repeat nor diverge exponentially. They may be quasi-periodic, or settling very slowly."


@dataclass(frozen=True, eq=False)
class Sustained:
    """A cycle or chaos, with what is needed to tell whether an orbit has reached it."""

    attractor: Attractor
    pace: float
    chart: Chart
    tree: KDTree
    reach: float

    def holds(self, model: Model, states: Array, values: Array) -> Mask:
        """(B,) whether the orbits from (B, n) `states`, which have its species, run along it."""
        orbits = sample(model, states, values, np.full(len(states), 1.618 * self.pace), LOOKS)
        points = np.nan_to_num(self.chart.coordinates(orbits), nan=1e9, posinf=1e9, neginf=1e9)
        return np.median(self.tree.query(points, distance_upper_bound=self.reach)[0], axis=1) < self.reach


def identify(model: Model, state: Array, values: Array) -> Sustained | Attractor | None:
    """What the orbit from `state` (n,) is on; an undetermined attractor if there is a reason it has no name."""
    loop = float(pace(model, state[None], values)[0])
    for loops in SETTLING_LOOPS:
        if not np.isfinite(loop):
            return None
        moved = sample(model, state[None], values, np.array([loops * loop]), 1)[0, -1]
        if not np.isfinite(moved).all() or ((moved != 0) != (state != 0)).any():
            return None
        state, loop = moved, float(pace(model, moved[None], values)[0])
        if np.isfinite(loop) and (cycle := closed_orbit(model, state, values, loop)) is not None:
            return _cycle(model, cycle, values, loop)
    if not (np.isfinite(loop) and (state != 0).sum() > 2 and allows(Analysis.LYAPUNOV, model, values)):
        return None
    if (spectrum := lyapunov_spectrum(model, state, values, loop)) is None:
        return None
    # Chaos can be a long prelude to a cycle, which the calmest stretch will then have reached.
    calmest = spectrum.stretches[np.argmin(spectrum.by_stretch[:, 0]), -1]
    if (cycle := closed_orbit(model, calmest, values, loop)) is not None:
        return _cycle(model, cycle, values, loop)
    measured = Attractor(
        Fate.UNDETERMINED,
        names_present(model, state != 0),
        lyapunov_exponents=tuple(spectrum.exponents.tolist()),
        lyapunov_errors=tuple(spectrum.errors.tolist()),
    )
    if spectrum.chaotic:
        return _chaos(model, measured, spectrum, values, loop)
    return replace(measured, note=NO_REPEAT)


def _cycle(model: Model, cycle: Cycle, values: Array, loop: float) -> Sustained | Attractor:
    absent, step = (cycle.orbit == 0).all(axis=0), cycle.period / len(cycle.orbit)
    species = names_present(model, ~absent)
    if cycle.largest > 1 - NEUTRAL:
        return Attractor(Fate.UNDETERMINED, species, note=NEUTRAL_CYCLES, orbit=cycle.orbit)
    rates, exponents = invasion_exponents(model, cycle.orbit, values, step, absent)
    others = [*cycle.multipliers, *np.exp(np.array(exponents) * cycle.period)]
    wrapped = np.vstack([cycle.orbit, cycle.orbit[:2]])[None]  # so that every sample has two neighbours
    (heights,) = turning_values(model, wrapped, values, np.array([step]), 1)
    attractor = Attractor(
        Oscillation.CYCLE,
        species,
        range=ranges_by_state(model, *extent(model, wrapped, values, step).T),
        peaks={name: len(tops) for name, tops in zip(model.states, heights, strict=True) if name in species},
        period=cycle.period,
        floquet_multipliers=(1 + 0j, *sorted(map(complex, others), key=lambda m: (-abs(m), -m.imag))),
        invasion_rates=rates,
        orbit=cycle.orbit,
    )
    return _recognisable(attractor, cycle.orbit, loop)


def _chaos(
    model: Model, measured: Attractor, spectrum: LyapunovSpectrum, values: Array, loop: float
) -> Sustained:
    starts, count = spectrum.stretches[:, -1], DRAWN_LOOPS * 64
    fine = sample(model, starts, values, np.full(len(starts), DRAWN_LOOPS * loop), count)
    points = fine.reshape(-1, fine.shape[-1])
    attractor = replace(
        measured,
        type=Oscillation.CHAOTIC,
        range=ranges_by_state(model, *extent(model, fine, values, loop / 64).T),
        invasion_rates=invasion_exponents(model, points, values, loop / 64, starts[0] == 0)[0],
        orbit=sample(model, starts[:1], values, np.array([DRAWN_LOOPS * loop]), 4 * count)[0],
    )
    return _recognisable(attractor, points, loop)


def _recognisable(attractor: Attractor, points: Array, loop: float) -> Sustained:
    chart = Chart.around(points)
    tree = KDTree(chart.coordinates(points))
    spacing = np.quantile(tree.query(tree.data[:: len(points) // 500], k=2)[0][:, 1], 0.75)
    return Sustained(attractor, loop, chart, tree, max(JOINED, 2 * float(spacing)))

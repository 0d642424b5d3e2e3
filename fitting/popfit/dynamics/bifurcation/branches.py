"""Every branch of equilibria over a range, and the points at which they change.

Branches are started from the complete lists of equilibria at a number of values, which catches isolated
loops, and from each transcritical point, which catches windows of coexistence however narrow.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from popfit.dynamics.bifurcation.continuation import LENGTH, BranchEnd, EquilibriumCurve, Path, follow
from popfit.dynamics.bifurcation.hopf import criticality
from popfit.dynamics.bifurcation.points import Crossing, crossings, spectrum
from popfit.dynamics.equilibria.batch import classify
from popfit.dynamics.equilibria.stability import Stability
from popfit.dynamics.equilibria.system import by_state, names_present
from popfit.dynamics.fate.probes import usual_sizes
from popfit.dynamics.sweep import Sweep, centres
from popfit.model.model import Model
from popfit.progress import track
from popfit.records import Array
from popfit.solve.formulas import jacobians, rates

SEED_VALUES = 64
MOST_BRANCHES = 150
SAME_POINT = 1e-6  # of the range


@dataclass(frozen=True)
class Branch:
    """A curve of equilibria, in order along the curve: `values` turn back at a fold."""

    species: tuple[str, ...]  # those present
    values: Array  # (K,) of the varied parameter
    states: Mapping[str, Array]  # (K,) each
    stability: tuple[str, ...]  # (K,) stable, unstable, non-hyperbolic or singular


@dataclass(frozen=True)
class SpecialPoint:
    """`type` is hopf, fold, transcritical, branch-point, corner, boundary or infinity."""

    type: str
    value: float
    state: Mapping[str, float]
    species: tuple[str, ...]  # those present
    changes_stability: bool  # whether a stable equilibrium takes part
    frequency: float | None = None  # radians per unit time
    criticality: str | None = None  # supercritical, subcritical or degenerate
    first_lyapunov: float | None = None
    invaders: tuple[str, ...] = ()  # the absent species that begin to grow there


def trace(model: Model, values: Array, sweep: Sweep) -> tuple[list[Branch], list[SpecialPoint], list[str]]:
    """The branches, their special points by rising value, and notes on what may be missing."""
    positions = centres(SEED_VALUES)
    known = classify(model, sweep.applied(values, positions))
    sizes = np.median(usual_sizes(known), axis=0)
    seeds = deque(
        (known.states[row, slot], positions[row], known.stability[row, slot] == Stability.SINGULAR)
        for row, slot in np.argwhere(known.exists)
    )
    paths: list[Path] = []
    branches: list[Branch] = []
    points: list[SpecialPoint] = []
    ends: list[SpecialPoint] = []
    with np.errstate(all="ignore"), track(f"Following equilibria along {sweep.name}"):
        while seeds and len(paths) < MOST_BRANCHES:
            state, position, singular = seeds.popleft()
            curve = EquilibriumCurve(model, values, sweep, np.flatnonzero(state))
            path = _new_path(curve, state, position, paths, sizes)
            if path is None:
                continue
            paths.append(path)
            found = spectrum(path)
            stability = ["singular"] * len(path.points) if singular else found.stability()
            special = [] if singular else [each for each in crossings(path, found) if _inside(each.y)]
            branches.append(_branch(path, stability, special))
            ends += _open_ends(path, stability)
            for crossing in special:
                leaving = list(_invasion(curve, crossing, sizes))
                point = _point(curve, crossing)
                pitchfork = any(_mirrored(curve, point, *seed) for seed in leaving)
                points.append(replace(point, type="branch-point") if pitchfork else point)
                seeds += [(*seed, False) for seed in leaving]

    notes = [
        f"A branch could not be followed past {sweep.name} = {path.curve.value(y):.6g}."
        for path in paths
        for end, y in zip(path.ends, path.points[[0, -1]], strict=True)
        if end is BranchEnd.STALLED
    ]
    if seeds:
        notes.append(f"Only the first {MOST_BRANCHES} branches were followed.")
    if known.classified.mean() < 0.9:
        notes.append(
            "Some equilibria form whole lines, as when a total is conserved. Those are not followed."
        )
    elif known.complete.mean() < 0.9:
        notes.append("Equilibria were found by search rather than algebra, so a branch may be missing.")
    branches.sort(key=lambda branch: len(branch.species))
    return branches, _merged(points, ends, sweep), notes


def _inside(y: Array) -> bool:
    """At the very end of the range there is no other side by which to tell what a point is."""
    return bool(SAME_POINT < y[-1] / LENGTH < 1 - SAME_POINT)


def _new_path(
    curve: EquilibriumCurve, state: Array, position: float, paths: list[Path], sizes: Array
) -> Path | None:
    start = curve.point(state, position)
    on_face = (path for path in paths if np.array_equal(path.curve.present, curve.present))
    if any(path.passes_through(start) for path in on_face):
        return None
    path = follow(curve, start, sizes)
    # A line of equilibria at one value of the parameter is no branch.
    return path if path is not None and np.ptp(path.points[:, -1]) > 1e-9 else None


def _invasion(curve: EquilibriumCurve, crossing: Crossing, sizes: Array) -> Iterator[tuple[Array, float]]:
    """A state and position on the branch that leaves a transcritical point, if it has one in range."""
    if crossing.invasion is None:
        return
    shares = crossing.invasion / sizes
    leader = int(shares.argmax())
    invaders = 1e-4 * np.where(shares > 1e-12 * shares[leader], shares, 0) * sizes / shares[leader]
    state = _with_products(curve.model, curve.state(crossing.y) + invaders, curve.parameters(crossing.y))
    if not (np.isfinite(state) & (state >= 0)).all():
        return
    wider = replace(curve, present=np.flatnonzero(state))
    found = wider.corrected(
        wider.point(state, crossing.y[-1] / LENGTH), np.append(wider.present == leader, 0.0)
    )
    if found is not None and 0 < found[0][-1] < LENGTH:
        yield wider.state(found[0]), found[0][-1] / LENGTH


def _with_products(model: Model, state: Array, values: Array) -> Array:
    """`state`, with each absent state that the others produce set to the level that they would keep it at.

    One that is made from pairs of invaders is not in their eigenvector, yet no branch can go without it.
    """
    for _ in state:
        supply = np.where(state == 0, np.nan_to_num(rates(model, state, values)), 0)
        if not supply.any():
            break
        state = np.where(supply != 0, -supply / np.diagonal(jacobians(model, state, values)), state)
    return state


def _mirrored(curve: EquilibriumCurve, point: SpecialPoint, state: Array, position: float) -> bool:
    """Whether the branch through `state`, which leaves `point`, has a mirror image at negative densities.

    The two are then the prongs of a pitchfork. Linear rates are symmetric too, but their branch is upright.
    """
    (values,) = curve.sweep.applied(curve.values, np.array([position]))
    mirror = np.where(np.isin(curve.model.states, point.invaders), -1, 1)
    # Well off the branch, so that the terms which break the symmetry are not lost in rounding.
    probe = state * np.where(mirror < 0, 1e3, 1.1) * (2 + np.cos(np.arange(len(state))))
    here, there = rates(curve.model, np.array([probe, mirror * probe]), values)
    upright = abs(values[curve.sweep.index] - point.value) < 1e-13 * curve.sweep.slope(point.value)
    return not upright and np.allclose(here, mirror * there, rtol=1e-12, atol=0)


def _branch(path: Path, stability: list[str], special: list[Crossing]) -> Branch:
    """The special points join the samples, so that solid and dashed lines meet at them."""
    curve, points, words = path.curve, list(path.points), list(stability)
    for crossing in sorted(special, key=lambda c: (-c.after, -np.linalg.norm(c.y - path.points[c.after]))):
        points.insert(crossing.after + 1, crossing.y)
        words.insert(crossing.after + 1, "non-hyperbolic" if crossing.changes_stability else "unstable")
    states = curve.state(np.array(points))
    return Branch(
        species=names_present(curve.model, states[0] > 0),
        values=curve.value(np.array(points)),
        states=dict(zip(curve.model.states, states.T, strict=True)),
        stability=tuple(words),
    )


def _point(curve: EquilibriumCurve, crossing: Crossing) -> SpecialPoint:
    l1, invasion = crossing.first_lyapunov, crossing.invasion
    return replace(
        _plain_point(curve, crossing.type, crossing.y, curve.state(crossing.y), crossing.changes_stability),
        frequency=crossing.frequency,
        criticality=None if l1 is None else criticality(l1),
        first_lyapunov=l1,
        invaders=() if invasion is None else names_present(curve.model, invasion > 1e-12 * invasion.max()),
    )


def _plain_point(curve: EquilibriumCurve, kind: str, y: Array, state: Array, matters: bool) -> SpecialPoint:
    named = by_state(curve.model, state)
    return SpecialPoint(kind, float(curve.value(y)), named, names_present(curve.model, state > 0), matters)


def _open_ends(path: Path, stability: list[str]) -> Iterator[SpecialPoint]:
    """Where a branch ends inside the range, with a population at zero or infinity."""
    for end, order in zip(path.ends, (slice(None), slice(None, None, -1)), strict=True):
        points = path.points[order]
        if end is BranchEnd.LIMIT and len(points) > 2 and _inside(points[0]):
            trend, state = points[0, :-1] - points[1, :-1], path.curve.state(points[0])
            leaving = np.abs(trend) > 0.01 * np.abs(trend).max()
            state[path.curve.present[leaving]] = np.where(trend[leaving] > 0, np.inf, 0)
            clear = next((word for word in stability[order] if word != "non-hyperbolic"), "")
            kind = "boundary" if np.isfinite(state).all() else "infinity"
            yield _plain_point(path.curve, kind, points[0], state, clear == "stable")


def _merged(points: list[SpecialPoint], ends: list[SpecialPoint], sweep: Sweep) -> list[SpecialPoint]:
    """One entry for each point, though both branches that meet there have reported it."""

    def same(a: SpecialPoint, b: SpecialPoint) -> bool:
        close = abs(a.value - b.value) < SAME_POINT * sweep.slope(a.value)
        return close and np.allclose(list(a.state.values()), list(b.state.values()), rtol=1e-3, atol=0)

    kept: list[SpecialPoint] = []
    for point in [*points, *ends]:
        twin = next((i for i, other in enumerate(kept) if same(other, point)), None)
        if twin is None or (point.type != "boundary" and kept[twin].type != point.type):
            kept.append(point)
        elif point.type == "branch-point" and not point.invaders:
            # At a pitchfork, only one branch has an eigenvalue that crosses.
            kept[twin] = replace(point, type="transcritical")
        elif point.invaders and point.invaders != kept[twin].invaders:
            kept.append(point)
    return sorted(kept, key=lambda point: (point.value, len(point.species)))

"""Each cage's likeliest effects, and Laplace's approximation about them, for P cages at once."""

from dataclasses import dataclass, fields
from functools import cache
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from popfit.likelihood.effects.conditional import Conditional
from popfit.records import Array, Indices

_MOST_STEPS, _MEMORY = 40, 3
_LONGEST_MOVE, _LONGEST_LOG_MOVE = 3.0, 1.0  # in spreads, and in the logarithm of a value
_SHORTENINGS = (1.0, 0.3, 0.05, 0.005)
_UNCHECKED_GAIN = 1e-4  # a step that promises less is taken on trust, since the solver's error could hide it
_MOST_PROMISED = 0.05  # of what a climb that was cut short still promises, so much is believed
_CLEARLY_HIGHER = 1.0
_SCANNED = 32  # starts, where nothing is known of a cage


@dataclass(frozen=True)
class Anchor:
    """The counts' log-likelihood as a quadratic in the links. It says where to start, for any x."""

    pull: Array  # (..., q) its slope where all links are 0
    information: Array  # (..., q, q)
    coupling: Array  # (..., q, p) with the values that the cages have in common

    @staticmethod
    @np.errstate(all="ignore")
    def at(cages: Conditional, modes: "Modes") -> "Anchor":
        coupling = cages.coupling(modes.values)
        pull = (
            modes.score
            + _times(modes.information, cages.links(modes.values))
            + _times(coupling, cages.shared())
        )
        return Anchor(np.nan_to_num(pull, posinf=0.0, neginf=0.0), modes.information, coupling)

    @staticmethod
    def joined(parts: list["Anchor"], members: int) -> "Anchor":
        """(members, g, ...) from the parts' pairs."""
        whole = (np.concatenate(each) for each in zip(*(vars(part).values() for part in parts), strict=True))
        return Anchor(*(each.reshape(members, len(each) // members, *each.shape[1:]) for each in whole))

    def __getitem__(self, index: Any) -> "Anchor":
        return Anchor(self.pull[index], self.information[index], self.coupling[index])

    def start(self, cages: Conditional) -> Array:
        score = (
            self.pull
            - _times(self.information, cages.links(cages.typical))
            - _times(self.coupling, cages.shared())
        )
        return _times(_covariance(self.information, cages.spread), cages.spread * score)


@dataclass(frozen=True)
class Modes:
    z: Array  # (P, q)
    values: Array  # (P, K)
    terms: Array  # (P, L) of the counts, given z
    penalties: Array  # (P, q) with which those add up to Laplace's approximation
    root: Array  # (P, q, q) Cholesky's, of the precision of z
    score: Array  # (P, q) of the counts, by the links
    information: Array  # (P, q, q)

    @property
    def loglik(self) -> Array:
        total = self.terms.sum(axis=-1) + self.penalties.sum(axis=-1)
        return np.where(np.isfinite(total), total, -np.inf)

    def __getitem__(self, rows: Indices) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@np.errstate(all="ignore")
def find_modes(cages: Conditional, anchor: Anchor | None, tolerance: float, smooth: bool) -> Modes:
    """From where the `anchor` points. Climbs end within `tolerance` of the top.

    With `smooth` one step is always taken, so that the modes follow even the slightest change in x.
    """
    if anchor is None:
        return _climb(cages, *_leading(cages, _scan(cages, _SCANNED), 1), tolerance, smooth)
    # Far from its x an anchor may point nowhere, so the median cage is tried too. But it only ever adds a mode: a
    # higher peak can hold less of the probability, and a change to that would make a cliff.
    count, owner = len(cages), np.tile(np.arange(len(cages)), 2)
    z = np.vstack([np.nan_to_num(anchor.start(cages)), 0 * cages.spread])
    height, solved = cages[owner].height(z)
    again = np.flatnonzero(height[count:] > height[:count] + _CLEARLY_HIGHER)
    rows = np.r_[:count, count + again]
    found = _climb(cages[owner[rows]], z[rows], height[rows], solved[rows], tolerance, smooth)
    if not len(again):
        return found
    chosen, heavier = np.arange(count), found.loglik[count:] > found.loglik[again]
    chosen[again[heavier]] = count + np.flatnonzero(heavier)
    return found[chosen]


@np.errstate(all="ignore")
def rival_modes(cages: Conditional, anchor: Anchor | None, tolerance: float, count: int) -> Modes:
    """`count` for each cage, likeliest first, from starts all over. They may well be one and the same."""
    starts = _scan(cages, _SCANNED * count)
    z, height, solved = _leading(cages, starts, count)
    if anchor is not None:
        last = slice(count - 1, None, count)
        z[last], height[last], solved[last] = _leading(cages, anchor.start(cages)[:, None], 1)
    found = _climb(cages.repeated(count), z, height, solved, tolerance, False)
    order = np.argsort(-found.loglik.reshape(-1, count), axis=1, kind="stable")
    return found[(order + count * np.arange(len(cages))[:, None]).ravel()]


@cache
def sobol(count: int, dimensions: int) -> Array:
    """(count, dimensions) evenly spread over the unit cube. `count` is a power of 2."""
    from scipy.stats import qmc

    return (
        np.asarray(qmc.Sobol(dimensions, scramble=False).random(count))
        if dimensions
        else np.empty((count, 0))
    )


def _scan(cages: Conditional, count: int) -> Array:
    """(P, count, q), among them the median cage."""
    points = 1.3 * ndtri(sobol(count, cages.spread.shape[1]).clip(min=0.5 / count))
    return np.broadcast_to(points, (len(cages), *points.shape))


def _leading(cages: Conditional, starts: Array, count: int) -> tuple[Array, Array, Array]:
    """The best `count` of each cage's (P, S, q) `starts`, one after another, with `Conditional.height` there."""
    z = np.nan_to_num(starts).reshape(len(cages) * starts.shape[1], starts.shape[2])
    height, solved = cages.repeated(starts.shape[1]).height(z)
    best = np.argsort(-height.reshape(starts.shape[:2]), axis=1, kind="stable")[:, :count]
    rows = (best + starts.shape[1] * np.arange(len(cages))[:, None]).ravel()
    return z[rows], height[rows], solved[rows]


def _climb(
    cages: Conditional, z: Array, height: Array, solved: Array, tolerance: float, smooth: bool
) -> Modes:
    count, q = z.shape
    score, information, promised = np.zeros((count, q)), np.zeros((count, q, q)), np.zeros(count)
    moves, changes = np.zeros((2, _MEMORY, count, q))
    rows, before = np.flatnonzero(np.isfinite(height) & (q > 0)), np.zeros((count, q))
    for step in range(_MOST_STEPS + 1):
        if not len(rows):
            break
        own = cages if len(rows) == count else cages[rows]
        slope, curvature = own.derivatives(z[rows], solved[rows])
        sound = np.isfinite(slope.sum(axis=1)) & (curvature.trace(axis1=1, axis2=2) < 1e100)
        if not sound.all():
            height[rows[~sound]] = -np.inf
            rows, own, slope, curvature = rows[sound], own[sound], slope[sound], curvature[sound]
        score[rows], information[rows] = slope, curvature
        gradient: Array = own.spread * slope - z[rows]
        inverse = _covariance(curvature, own.spread)
        promised[rows] = 0.5 * (gradient * _times(inverse, gradient)).sum(axis=1)
        changes[(step - 1) % _MEMORY, rows], before[rows] = before[rows] - gradient, gradient
        going = (promised[rows] > (0.0 if smooth and not step else tolerance)) & (step < _MOST_STEPS)
        if not going.any():
            break
        if not going.all():
            rows, own, gradient, inverse = rows[going], own[going], gradient[going], inverse[going]
        latest = [(step - back) % _MEMORY for back in range(1, min(step, _MEMORY) + 1)]
        move = _quasi_newton(inverse, gradient, [(moves[i, rows], changes[i, rows]) for i in latest])
        reach = np.abs(move) * np.maximum(own.spread * own.lognormal / _LONGEST_LOG_MOVE, 1 / _LONGEST_MOVE)
        start = z[rows]
        moved = _line_search(
            own, rows, move / reach.max(axis=1, keepdims=True).clip(min=1.0), z, height, solved, promised
        )
        moves[step % _MEMORY, rows] = z[rows] - start
        rows = rows[moved]
    root = np.asarray(np.linalg.cholesky(_precision(information, cages.spread)), float)
    penalties = -0.5 * z**2 - np.log(root.diagonal(axis1=1, axis2=2))
    penalties[:, :1] += promised.clip(0.0, _MOST_PROMISED)[:, None]
    solvable = np.isfinite(height)[:, None]
    values, terms = cages.values(z), cages.terms(z, solved)
    # Impossible counts keep their own terms, which say where the fault lies.
    return Modes(z, values, terms, np.where(solvable, penalties, np.nan), root, score, information)


def _line_search(
    own: Conditional, rows: Indices, move: Array, z: Array, height: Array, solved: Array, promised: Array
) -> Indices:
    """Moves these `rows` of z, with their `height` and `solved`, as far as is uphill. Gives those that moved."""
    waiting = np.arange(len(rows))
    for share in _SHORTENINGS:
        at = rows[waiting]
        trial = z[at] + share * move[waiting]
        reached, curves = (own if len(waiting) == len(rows) else own[waiting]).height(trial)
        up = reached > height[at] - np.where(promised[at] < _UNCHECKED_GAIN, 10 * _UNCHECKED_GAIN, 0.0)
        z[at[up]], height[at[up]], solved[at[up]] = trial[up], reached[up], curves[up]
        if not len(waiting := waiting[~up]):
            break
    return np.setdiff1d(np.arange(len(rows)), waiting, assume_unique=True)


def _quasi_newton(inverse: Array, gradient: Array, pairs: list[tuple[Array, Array]]) -> Array:
    """Nocedal's two loops, latest pair first. Gauss-Newton alone creeps or overshoots where the model misfits."""
    direction, used = gradient, []
    for s, y in pairs:
        bend = (s * y).sum(axis=1, keepdims=True)
        # A long step has crossed ground of another shape, and would teach the wrong one.
        near = (bend > 0) & (bend < 1.0)
        rho = np.where(near, 1 / bend, 0.0)
        alpha = rho * (s * direction).sum(axis=1, keepdims=True)
        direction = direction - alpha * y
        used.append((s, y, rho, alpha))
    direction = _times(inverse, direction)
    for s, y, rho, alpha in reversed(used):
        direction = direction + s * (alpha - rho * (y * direction).sum(axis=1, keepdims=True))
    return direction


def _precision(information: Array, spread: Array) -> Array:
    """(P, q, q) of z. The last term keeps it positive where rounding would swallow the prior's 1."""
    scaled = information * spread[:, None] * spread[..., None]
    return scaled + np.eye(spread.shape[1]) * (1 + 1e-13 * scaled.trace(axis1=1, axis2=2))[:, None, None]


def _covariance(information: Array, spread: Array) -> Array:
    return np.asarray(np.linalg.inv(_precision(information, spread)), float)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("pij,pj->pi", matrices, vectors))

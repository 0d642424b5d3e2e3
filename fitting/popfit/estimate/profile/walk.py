"""Following profiles outwards from the fit, many in step so that their solves share a batch.

Depth is the root of twice the log-likelihood lost. It grows about linearly with distance, so steps are
chosen, and ends interpolated, in depth.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from popfit.estimate.profile.axes import Axis, hold
from popfit.estimate.refits import TOLERANCE, Surroundings
from popfit.estimate.search.descent import descend
from popfit.likelihood.likelihood import Likelihood
from popfit.records import Array

IntervalEnd = Literal["closed", "other-bound", "bound", "flat", "symmetry", "unsolved"]

BETTER = 0.01  # of log-likelihood: a gain worth refitting for
CLOSE = 0.02  # in depth

_DEPTH_PER_STEP = 0.6
_LONGEST_LOG_STEP = 3.0
_MOST_ROUNDS = 70
_MOST_CHALLENGES = 3
_WIDER = 1e3


@dataclass(frozen=True)
class ProfilePoint:
    position: float
    depth: float  # infinite where the model cannot be solved
    x: Array
    loglik: float


@dataclass
class ProfileSide:
    """One side of one profile."""

    axis: Axis
    sign: int
    limit: float  # the position at which to give up,
    beyond: IntervalEnd  # and why
    centre: float
    step: float
    tangent: Array  # (k,) how the fit's coordinates have been changing with position
    trail: list[ProfilePoint]  # inside the interval, outwards
    outer: ProfilePoint | None = None  # the nearest known to be outside
    why: IntervalEnd | None = None
    end: float = math.nan
    streak: int = 0  # steps since `outer` was found, or for a quantity minus those that failed to move it

    def target(self, edge: float) -> float:
        here = self.trail[-1]
        if self.outer is None:
            wanted = here.position + self.sign * self.step
            return min(wanted, self.limit) if self.sign > 0 else max(wanted, self.limit)
        if self.streak >= 3:  # it may have seemed outside only because it was reached in one long jump
            return self.outer.position
        share = np.clip((edge - here.depth) / (self.outer.depth - here.depth), 0.05, 0.95)
        # A far steeper outer point means a wall, of which interpolation knows nothing.
        share = max(share, 0.4) if self.outer.depth > 3 * edge or self.streak else share
        return float(here.position + share * (self.outer.position - here.position))

    def advance(self, point: ProfilePoint, target: float, edge: float, surroundings: Surroundings) -> None:
        here = self.trail[-1]
        moved, gain = self.sign * (point.position - here.position), point.depth - here.depth
        if abs(point.depth - edge) < CLOSE:
            self.outer = point
            correction = (edge - point.depth) * moved / gain if gain > 5 * CLOSE else 0.0
            self.why, self.end = "closed", point.position + self.sign * correction
        elif point.depth > edge:
            self.outer, self.streak = point, 0
        elif moved < 0.01 * abs(target - here.position) and gain < CLOSE:
            self.step, self.streak = self.step / 30, min(self.streak, 0) - 1
            self.why = "bound" if self.streak < -1 else None
        else:
            to_u = surroundings.coordinates.to_u
            self.tangent = (to_u(point.x) - to_u(here.x)) / (self.sign * max(moved, 1e-300))
            self.trail.append(point)
            self.outer, self.streak = (
                (None, 0) if self.streak >= 3 or not self.outer else (self.outer, self.streak + 1)
            )
            self.step = moved * min(min(_DEPTH_PER_STEP, edge - point.depth) / max(gain, 1e-9), 2.5)
            if self.axis.log:
                self.step = min(self.step, max(_LONGEST_LOG_STEP, abs(point.position - self.centre) / 2))
        self.settle()

    def settle(self) -> None:
        """End the walk if it has reached its limit, or stands at a wall."""
        here, outer = self.trail[-1], self.outer
        if self.why:
            return
        if self.sign * (here.position - self.limit) > -1e-9 * (1 + abs(self.limit)):
            self.why = self.beyond
        elif outer and abs(outer.position - here.position) < 1e-3 * abs(
            outer.position - self.trail[0].position
        ):
            self.why, self.end = "closed" if math.isfinite(outer.depth) else "unsolved", outer.position

    def resume(self, point: ProfilePoint) -> None:
        """Go on from a point that shows the end to have been too near."""
        self.trail = [self.trail[0], *(each for each in self.trail[1:] if each.depth < point.depth), point]
        self.outer, self.why, self.streak, self.tangent = None, None, 0, np.zeros_like(self.tangent)
        self.step = max(self.step, 0.1 * abs(point.position - self.trail[0].position))
        self.settle()


@dataclass
class Party:
    """Walks that are taken together: of several parameters, or of one quantity."""

    likelihood: Likelihood
    surroundings: Surroundings
    top: float  # the fit's log-likelihood
    edge: float  # the depth at which the interval ends
    patient: bool  # go on even past a better fit
    walks: list[ProfileSide] = field(default_factory=list)
    better: ProfilePoint | None = None


def walk_out(party: Party) -> Party:
    """Take every walk to its end, unless a better fit turns up."""
    for challenges in range(_MOST_CHALLENGES + 1):
        fresh = [walk for walk in party.walks if not walk.why]
        for _ in range(_MOST_ROUNDS):
            going = [walk for walk in fresh if not walk.why]
            if not going or (party.better and not party.patient):
                break
            _step(party, going)
        if party.better and not party.patient:
            return party
        for walk in fresh:
            walk.why = walk.why or "unsolved"
        if challenges < _MOST_CHALLENGES:
            _challenge(party, [walk for walk in fresh if walk.why == "closed"])
    return party


def ends_on_other_bounds(party: Party, fitted: Array) -> list[ProfileSide]:
    """The closed walks that would have gone on, had the bounds of the positive parameters been far wider."""
    narrow, p = party.surroundings.coordinates, party.likelihood.moving
    wide = narrow.widened(_WIDER)
    ends = [(walk, walk.outer.x) for walk in party.walks if walk.why == "closed" and walk.outer]
    ends = [
        (walk, x) for walk, x in ends if (narrow.log & ((x <= narrow.least) | (x >= narrow.most)))[:p].any()
    ]
    if not ends:
        return []
    objective, walks = party.likelihood.objective.at(party.surroundings.accuracy), [walk for walk, _ in ends]
    top = float(descend(objective, wide, fitted[None], tolerance=TOLERANCE).loglik[0])
    freed = replace(party, surroundings=replace(party.surroundings, coordinates=wide), top=top)
    points = _refit(freed, walks, np.array([walk.end for walk in walks]), np.array([x for _, x in ends]))[0]
    return [walk for walk, point in zip(walks, points, strict=True) if point.depth < 0.75 * party.edge]


def _step(party: Party, walks: list[ProfileSide]) -> None:
    coordinates = party.surroundings.coordinates
    targets = np.array([walk.target(party.edge) for walk in walks])
    distance = targets - [walk.trail[-1].position for walk in walks]
    last = np.array([walk.trail[-1].x for walk in walks])
    ahead = coordinates.to_u(last) + distance[:, None] * np.array([walk.tangent for walk in walks])
    starts = np.vstack([coordinates.to_x(np.clip(ahead, coordinates.lower, coordinates.upper)), last])
    scores = _refit(party, walks * 2, np.tile(targets, 2), starts, iterations=0)[1].reshape(2, -1)
    chosen = starts[scores.argmax(axis=0) * len(walks) + np.arange(len(walks))]
    for walk, target, point in zip(walks, targets, _refit(party, walks, targets, chosen)[0], strict=True):
        walk.advance(point, target, party.edge, party.surroundings)


def _challenge(party: Party, walks: list[ProfileSide]) -> None:
    """Try each end again from other starts: a refit that stops short makes an interval too narrow."""
    trials = [
        (walk, x) for walk in walks if walk.outer for x in party.surroundings.alternatives(walk.outer.x)
    ]
    if not trials:
        return
    owners, starts = [walk for walk, _ in trials], np.array([x for _, x in trials])
    points = _refit(party, owners, np.array([walk.end for walk in owners]), starts)[0]
    for walk, point in sorted(zip(owners, points, strict=True), key=lambda pair: pair[1].depth):
        further = walk.sign * (point.position - walk.trail[-1].position) > 0
        if walk.why and further and point.depth < party.edge - 2 * CLOSE:
            walk.resume(point)


def _refit(
    party: Party, walks: list[ProfileSide], targets: Array, starts: Array, iterations: int = 60
) -> tuple[list[ProfilePoint], Array]:
    """The likeliest points at these positions, and their scores with the pull towards the target counted."""
    objective = party.likelihood.objective.at(party.surroundings.accuracy)
    coordinates, axes = party.surroundings.coordinates, [walk.axis for walk in walks]
    step, total = (np.abs(targets - [walk.trail[index].position for walk in walks]) for index in (-1, 0))
    slack = np.maximum(0.05 * step, np.minimum(0.01 * total, step)) + 1e-14
    problem, starts, held = hold(objective, coordinates, axes, targets, slack, starts)
    found = descend(problem, coordinates, starts, iterations=iterations, tolerance=TOLERANCE, held=held)
    if not iterations:
        return [], found.loglik
    loglik, positions = found.loglik, targets
    if problem is not objective:
        solved = np.isfinite(loglik)
        loglik = np.where(solved, objective.loglik(found.x), -np.inf)
        positions = np.where(solved, axes[0].position(found.x), targets)
    depths = np.sqrt(2 * np.maximum(party.top - loglik, 0))
    points = [
        ProfilePoint(*each) for each in zip(positions.tolist(), depths.tolist(), found.x, loglik, strict=True)
    ]
    best = max(points, key=lambda point: point.loglik)
    if best.loglik > (party.better.loglik if party.better else party.top + BETTER):
        party.better = best
    return points, found.loglik

"""One side of one profile: where it begins, where to step next, and when it has ended.

Depth is the root of twice the log-likelihood lost. It grows about linearly with distance, so steps are
chosen, and ends interpolated, in depth.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from popfit.estimate.quantity import estimate
from popfit.estimate.refits import Surroundings
from popfit.estimate.result import PointEstimate
from popfit.estimate.walks.axes import Axis
from popfit.records import Array

IntervalEnd = Literal["closed", "other-bound", "bound", "flat", "symmetry", "unsolved"]

CLOSE = 0.02  # in depth
FAR = 1e6  # a profile still inside the interval at this multiple of any plausible value is flat

_DEPTH_PER_STEP = 0.6
_LONGEST_LOG_STEP = 3.0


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
        elif outer:
            gap = abs(outer.position - here.position) / (abs(outer.position - self.trail[0].position) or 1.0)
            if gap < 1e-3 and outer.depth - here.depth < _DEPTH_PER_STEP:
                self.why, self.end = "closed", outer.position
            elif gap < (1e-6 if math.isfinite(outer.depth) else 1e-3):
                # A likelihood is continuous, however steep. A jump is the work of the solver or of the refit.
                self.why = "unsolved"

    def resume(self, point: ProfilePoint) -> None:
        """Go on from a point that shows the end to have been too near."""
        inner = [each for each in self.trail[1:] if each.depth < point.depth]
        self.trail = [point] if point is self.trail[0] else [self.trail[0], *inner, point]
        self.outer, self.why, self.streak, self.tangent = None, None, 0, np.zeros_like(self.tangent)
        self.step = max(self.step, 0.1 * abs(point.position - self.trail[0].position))
        self.settle()


def begin(fit: PointEstimate, around: Surroundings, axis: Axis, sign: int) -> ProfileSide:
    coordinates, errors, column = fit.coordinates, fit.errors, axis.column
    here = float(axis.position(fit.x))
    centre = float(np.nan_to_num(axis.position(coordinates.to_x(around.centre)), nan=here))
    reach = math.log(FAR) if axis.log else FAR
    limit, beyond = sign * (max(sign * here, sign * centre) + reach), "flat"
    if column is not None:
        bound = float((coordinates.upper if sign > 0 else coordinates.lower)[column])
        real = (coordinates.most if sign > 0 else coordinates.least)[column] not in (
            np.inf,
            0.0,
        ) or not axis.log
        if sign * bound <= sign * limit:
            limit, beyond = bound, "bound" if real else "flat"
    step, tangent = 0.25, np.zeros(len(fit.x))
    if _has_error(fit, axis):
        gradient = axis.gradient(fit.x)
        response = np.nan_to_num(errors.matrix) @ gradient
        step = min(0.6 * math.sqrt(gradient @ response), 1.0)
        tangent = response / coordinates.slopes(fit.x) / (gradient @ response)
    start = ProfilePoint(here, 0.0, fit.x, fit.height)
    walk = ProfileSide(axis, sign, limit, beyond, centre, step, tangent, [start])  # type: ignore[arg-type]
    if not math.isfinite(here):
        return replace(walk, why="unsolved")
    if column is not None and fit.likelihood.names[column] in fit.identifiability.symmetric:
        return replace(walk, why="symmetry")  # any end would be that of a partner's bound
    walk.settle()
    return walk


def _has_error(fit: PointEstimate, axis: Axis) -> bool:
    if axis.column is not None:
        return bool(fit.errors.stderr[axis.column] > 0)
    return estimate(axis.quantity, fit.x, fit.errors, fit.coordinates).status == "estimated"

"""Following profiles outwards from the fit, many in step so that their solves share a batch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from popfit.estimate.refits import TOLERANCE, Surroundings
from popfit.estimate.search.descent import descend
from popfit.estimate.walks.axes import hold
from popfit.estimate.walks.side import ProfilePoint, ProfileSide
from popfit.likelihood.interface import SumOfSquares, SumOfTerms
from popfit.likelihood.likelihood import Likelihood
from popfit.records import Array

BETTER = 0.01  # of log-likelihood: a gain worth refitting for

_PARAMETERS_PER_PARTY = 8
_MOST_ROUNDS = 70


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
    iterations: int = 60  # of each refit
    tolerance: float = TOLERANCE
    reviving: bool = False  # take each step a second time, with the weak parameters brought back into play

    def depths(self, loglik: Array) -> Array:
        return np.sqrt(2 * np.maximum(self.top - loglik, 0))


def in_parties(walks: Sequence[ProfileSide]) -> list[list[ProfileSide]]:
    plain = [walk for walk in walks if walk.axis.column is not None]
    count = math.ceil(len(plain) / (2 * _PARAMETERS_PER_PARTY))
    derived: dict[str, list[ProfileSide]] = {}
    for walk in walks:
        if walk.axis.column is None:
            derived.setdefault(walk.axis.quantity.name, []).append(walk)
    return [*(plain[first::count] for first in range(count)), *derived.values()]


def follow(party: Party) -> None:
    """Step until each walk has come to what seems its end."""
    for _ in range(_MOST_ROUNDS):
        going = [walk for walk in party.walks if not walk.why]
        if not going or (party.better and not party.patient):
            return
        step(party, going)
    for walk in party.walks:
        walk.why = walk.why or "unsolved"


def step(party: Party, walks: list[ProfileSide]) -> None:
    targets = np.array([walk.target(party.edge) for walk in walks])
    starts = extrapolate(party, walks, targets)[0]
    points, scores = refit_at(party, walks, targets, starts)
    revived = party.surroundings.revived(starts) if party.reviving else starts
    if len(rows := np.flatnonzero((revived != starts).any(axis=1))):
        others = refit_at(party, [walks[row] for row in rows], targets[rows], revived[rows])
        for row, point, score in zip(rows, *others, strict=True):
            points[row] = point if score > scores[row] else points[row]
    for walk, target, point in zip(walks, targets, points, strict=True):
        walk.advance(point, target, party.edge, party.surroundings)


@np.errstate(all="ignore")
def extrapolate(party: Party, walks: list[ProfileSide], targets: Array) -> tuple[Array, Array]:
    """(B, k) starts at these positions, and their (B,) scores.

    A valley may be straight in the logs, as where a ratio is known, or in the values, as where a difference is.
    """
    coordinates, tangents = party.surroundings.coordinates, np.array([walk.tangent for walk in walks])
    last = np.array([walk.trail[-1].x for walk in walks])
    distance = targets - [walk.trail[-1].position for walk in walks]
    change = np.where([walk.axis.log for walk in walks], np.expm1(distance), distance)[:, None] * tangents
    in_values = np.where(coordinates.log, np.log1p(np.maximum(change, -0.99)), change)
    ahead = coordinates.to_u(last) + np.array([distance[:, None] * tangents, in_values])
    starts = np.vstack([*coordinates.to_x(np.clip(ahead, coordinates.lower, coordinates.upper)), last])
    scores = refit_at(replace(party, iterations=0), walks * 3, np.tile(targets, 3), starts)[1].reshape(3, -1)
    return starts[scores.argmax(axis=0) * len(walks) + np.arange(len(walks))], scores.max(axis=0)


def refit_at(
    party: Party, walks: list[ProfileSide], targets: Array, starts: Array
) -> tuple[list[ProfilePoint], Array]:
    """The likeliest points at these positions, and their scores with the pull towards the target counted."""
    objective = party.likelihood.objective.at(party.surroundings.accuracy)
    coordinates, axes = party.surroundings.coordinates, [walk.axis for walk in walks]
    last, total = (np.abs(targets - [walk.trail[index].position for walk in walks]) for index in (-1, 0))
    slack = np.maximum(0.05 * last, np.minimum(0.01 * total, last)) + 1e-14
    problem, starts, held = hold(objective, coordinates, axes, targets, slack, starts)
    # Without residuals, a climb gains in bursts, and a loose tolerance would stop it between them.
    tolerance = party.tolerance if isinstance(problem, SumOfSquares | SumOfTerms) else TOLERANCE
    found = descend(problem, coordinates, starts, iterations=party.iterations, tolerance=tolerance, held=held)
    loglik, positions = found.loglik, targets
    if problem is not objective:
        solved = np.isfinite(loglik)
        loglik = np.where(solved, objective.loglik(found.x), -np.inf)
        positions = np.where(solved, axes[0].position(found.x), targets)
    depths = party.depths(loglik)
    points = [
        ProfilePoint(*each) for each in zip(positions.tolist(), depths.tolist(), found.x, loglik, strict=True)
    ]
    best = max(points, key=lambda point: point.loglik)
    if best.loglik > (party.better.loglik if party.better else party.top + BETTER):
        party.better = best
    return points, found.loglik

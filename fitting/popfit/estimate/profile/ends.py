"""Making sure of a profile's ends. A refit that stops short, or a poor solve, makes an interval too narrow."""

import math
from dataclasses import replace

import numpy as np

from popfit.estimate.refits import TOLERANCE
from popfit.estimate.search.descent import descend
from popfit.estimate.search.hops import perturbed
from popfit.estimate.search.polish import FINAL_ACCURACY
from popfit.estimate.search.starts import scattered
from popfit.estimate.walks.party import Party, follow, refit_at
from popfit.estimate.walks.side import CLOSE, IntervalEnd, ProfilePoint, ProfileSide
from popfit.records import Array

_MOST_SEARCHES = 5
_NEAR_STARTS, _FAR_STARTS = 3, 6
_WIDER = 1e3


def walk_out(party: Party) -> Party:
    """Take every walk to its end, unless a better fit turns up. An end that is never confirmed is left open."""
    for attempt in range(_MOST_SEARCHES):
        going = [walk for walk in party.walks if not walk.why]
        follow(party)
        if party.better and not party.patient:
            return party
        _solve_again(party, _ended(going, "closed", "unsolved"))
        _search_afresh(party, _ended(going, "closed"), np.random.default_rng(attempt))
    for walk in party.walks:
        walk.why = walk.why or "unsolved"
    return party


def _ended(walks: list[ProfileSide], *whys: IntervalEnd) -> list[tuple[ProfileSide, ProfilePoint]]:
    """Those that ended for one of these reasons, each with the point that stopped it."""
    return [(walk, walk.outer) for walk in walks if walk.why in whys and walk.outer]


def _solve_again(party: Party, ends: list[tuple[ProfileSide, ProfilePoint]]) -> None:
    """An end that a tighter solve moves is sought again at full accuracy, and if that will not do, left open."""
    if not ends:
        return
    tightest = party.surroundings.accuracy == FINAL_ACCURACY
    accuracy = replace(FINAL_ACCURACY, rtol=FINAL_ACCURACY.rtol / 10) if tightest else FINAL_ACCURACY
    exact = party.likelihood.objective.at(accuracy).loglik(np.array([point.x for _, point in ends]))
    for (walk, point), depth in zip(ends, party.depths(exact), strict=True):
        if not math.isclose(depth, point.depth, rel_tol=CLOSE):
            party.surroundings = replace(party.surroundings, accuracy=FINAL_ACCURACY)
            if tightest:
                walk.why = "unsolved"
            else:  # from the fit, since the points on the way may be as poor
                walk.resume(walk.trail[0])


def _search_afresh(
    party: Party, ends: list[tuple[ProfileSide, ProfilePoint]], rng: np.random.Generator
) -> None:
    """Search at each end's value from other starts. If one of them fits well enough, the walk goes on from it."""
    if not ends or not party.likelihood.moving:
        return
    walks, starts = [walk for walk, _ in ends], [_starts(party, walk, point.x, rng) for walk, point in ends]
    owners = [walk for walk, own in zip(walks, starts, strict=True) for _ in own]
    hasty = replace(party, iterations=20, tolerance=0.05)
    points, scores = refit_at(hasty, owners, np.array([walk.end for walk in owners]), np.vstack(starts))
    groups = np.split(np.arange(len(owners)), np.cumsum([len(own) for own in starts])[:-1])
    # The best two go on: one is usually the end itself, which a slower start may yet overtake.
    leaders = np.concatenate([own[np.argsort(-scores[own], kind="stable")[:2]] for own in groups])
    owners, finalists = [owners[i] for i in leaders], np.array([points[i].x for i in leaders])
    points = refit_at(party, owners, np.array([walk.end for walk in owners]), finalists)[0]
    for walk, point in sorted(zip(owners, points, strict=True), key=lambda pair: pair[1].depth):
        further = walk.sign * (point.position - walk.trail[-1].position) > 0
        if walk.why and further and point.depth < party.edge - 2 * CLOSE:
            walk.resume(point)


def _starts(party: Party, walk: ProfileSide, end: Array, rng: np.random.Generator) -> Array:
    """(S, k): the (k,) `end`, the fit and its rivals, and points scattered near the end and far from it."""
    around, fitted = party.surroundings, walk.trail[0].x
    centres = np.array([end, fitted, around.coordinates.to_x(around.centre)])
    near = perturbed(party.likelihood, around.coordinates, end, _NEAR_STARTS, rng)
    far = scattered(party.likelihood, around.coordinates, centres, _FAR_STARTS, rng)
    return np.vstack([end, fitted, around.alternatives(end), near, far])


def ends_on_other_bounds(party: Party, fitted: Array) -> list[ProfileSide]:
    """The closed walks that would have gone on, had the bounds of the positive parameters been far wider."""
    narrow, p = party.surroundings.coordinates, party.likelihood.moving
    wide = narrow.widened(_WIDER)
    ends = [(walk, point.x) for walk, point in _ended(party.walks, "closed")]
    ends = [
        (walk, x) for walk, x in ends if (narrow.log & ((x <= narrow.least) | (x >= narrow.most)))[:p].any()
    ]
    if not ends:
        return []
    objective, walks = party.likelihood.objective.at(party.surroundings.accuracy), [walk for walk, _ in ends]
    top = float(descend(objective, wide, fitted[None], tolerance=TOLERANCE).loglik[0])
    freed = replace(party, surroundings=replace(party.surroundings, coordinates=wide), top=top)
    points = refit_at(freed, walks, np.array([walk.end for walk in walks]), np.array([x for _, x in ends]))[0]
    return [walk for walk, point in zip(walks, points, strict=True) if point.depth < 0.75 * party.edge]

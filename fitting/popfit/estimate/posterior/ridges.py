"""Telling the stretches of one ridge from separate modes.

Peaks found on a thin, curved ridge are many of their own widths apart, and even the draws leave gaps along it.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from popfit.estimate.posterior.target import Target
from popfit.records import Array, Indices, Mask

Crest = Callable[[Array], Array]  # moves points (B, k) straight uphill, and not along a ridge

PARTNERS = 3  # nearest groups that each tries to reach
HALVINGS = 4
SHRINKAGE = 0.8  # of a stretch, that its halves may keep; between two modes one half keeps it all
NO_GAP = 1e-3  # in units of the scale
DEEPEST_DIP = 3.0  # in log density, below the lower end


def joined(
    target: Target, crest: Crest, points: Array, heights: Array, groups: Sequence[Indices], scale: Array
) -> Indices:
    """A label for each of the `groups` of rows of `points` (B, k), the same where a high path connects them.

    `heights` (B,) are the log densities, and `scale` (k,) says what is near. An empty group stays alone.
    """
    links = np.zeros((len(groups), len(groups)), dtype=bool)
    high = {i: rows[heights[rows] >= np.median(heights[rows])] for i, rows in enumerate(groups) if len(rows)}
    if len(high) > 1:
        pairs = _closest(points / scale, high)
        ends = np.array(list(pairs.values()))
        floor = heights[ends].min(axis=1) - DEEPEST_DIP
        links[tuple(np.transpose(list(pairs)))] = _passable(target, crest, points[ends], floor, scale)
    return connected_components(links, directed=False)[1].astype(np.intp)


def _closest(points: Array, groups: Mapping[int, Indices]) -> dict[tuple[int, int], tuple[int, int]]:
    """For each group and its nearest others, the two rows of `points` at which they come closest."""
    pairs = {}
    for own, rows in groups.items():
        distance, nearest = KDTree(points[rows]).query(points)
        facing = {i: others[distance[others].argmin()] for i, others in groups.items() if i != own}
        for other in sorted(facing, key=lambda i: distance[facing[i]])[:PARTNERS]:
            pairs[min(own, other), max(own, other)] = rows[nearest[facing[other]]], facing[other]
    return pairs


def _passable(target: Target, crest: Crest, ends: Array, floor: Array, scale: Array) -> Mask:
    """(pairs,) whether the (pairs, 2, k) `ends` are on one crest, by halving the way and climbing back to it."""
    k, going = ends.shape[2], np.arange(len(ends))
    paths = crest(ends.reshape(-1, k)).reshape(ends.shape)
    for _ in range(HALVINGS):
        before, after = paths[:, :-1], paths[:, 1:]
        middle = crest(((before + after) / 2).reshape(-1, k)).reshape(before.shape)
        whole, *halves = (
            np.linalg.norm((one - other) / scale, axis=2)
            for one, other in ((before, after), (before, middle), (middle, after))
        )
        high = target.evaluate(middle.reshape(-1, k))[0].reshape(whole.shape) > floor[going, None]
        on = (high & (np.maximum(*halves) < SHRINKAGE * whole + NO_GAP)).all(axis=1)
        paths, going = np.insert(paths, np.arange(len(before[0])) + 1, middle, axis=1)[on], going[on]
        if not len(going):
            break
    return np.isin(np.arange(len(ends)), going)

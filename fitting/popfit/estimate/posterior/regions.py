"""Which draws belong together: a mode is a set of draws that are joined to one another by near neighbours.

A ridge is one mode however it bends, since its draws lie all along it. The shape of the density is not asked:
a straight line between two points of a thin, curved ridge crosses as deep a valley as one between two modes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from popfit.estimate.posterior.mixture import Mixture
from popfit.records import Array, Indices

NODES_PER_START, MOST_NODES = 512, 2048  # draws that are compared with one another
NEIGHBOURS = 16  # a mode with fewer nodes stands alone only by having a start of its own
NEAR = 0.5  # standard deviations. In one dimension, chance leaves gaps wider than a few neighbours span
AT_ONCE = 1024  # points whose distances to all nodes are held


@dataclass(frozen=True)
class Regions:
    """All of space, divided among the modes of a sample and the starts at which it has next to no draws."""

    starts: Mixture  # distances are measured in the shape of the nearest
    nodes: Array  # (N, k) draws
    labels: Indices  # (N,) their regions
    of_start: Indices  # (K,) the region of all that is nearest to a start, or -1 where modes share it

    @property
    def count(self) -> int:
        return int(max(self.labels.max(), self.of_start.max())) + 1

    def renamed(self, names: Indices) -> "Regions":
        """With region r called `names[r]`, which can merge some."""
        return replace(self, labels=names[self.labels], of_start=np.r_[names, -1][self.of_start])

    def __call__(self, points: Array) -> Indices:
        """(B,) the regions of points (B, k)."""
        homes = _homes(self.starts, points)
        labels = self.of_start[homes]
        shared = np.flatnonzero(labels < 0)
        for rows, distances in _distances(self.starts, points[shared], homes[shared], self.nodes):
            labels[shared[rows]] = self.labels[distances.argmin(axis=1)]
        return labels


def divide(starts: Mixture, draws: Array) -> Regions:
    """From the sampler's `starts` and its (B, k) `draws`."""
    draws = draws[np.unique(draws[:, 0] + draws.sum(axis=1), return_index=True)[1]]  # a rejection repeats one
    wanted = min(NODES_PER_START * len(starts.weights), MOST_NODES)
    nodes = draws[np.random.default_rng(0).permutation(len(draws))[:wanted]]
    homes = _homes(starts, nodes)
    links = _neighbours(starts, nodes, homes)
    # A stray draw has neighbours but is nobody's neighbour, and must not join the modes on either side of it.
    groups = connected_components(links, connection="strong")[1]
    sizes = np.bincount(groups)
    core = np.flatnonzero(sizes[groups] >= min(NEIGHBOURS, sizes.max()))
    count, labels = connected_components(links[core][:, core], connection="weak")
    of_start = np.full(len(starts.weights), -1)
    for start in range(len(of_start)):
        present = np.unique(labels[homes[core] == start])
        if not len(present):
            of_start[start], count = count, count + 1
        elif len(present) == 1:
            of_start[start] = present[0]
    return Regions(starts, nodes[core], labels, of_start)


def _neighbours(starts: Mixture, nodes: Array, homes: Indices) -> csr_array:
    """(N, N) whether the second node is among the nearest to the first."""
    links, rank = np.zeros((len(nodes), len(nodes)), dtype=bool), min(NEIGHBOURS, len(nodes) - 1)
    for rows, distances in _distances(starts, nodes, homes, nodes):
        links[rows] = distances <= np.maximum(np.partition(distances, rank)[:, [rank]], NEAR**2)
    return csr_array(links)


def _homes(starts: Mixture, points: Array) -> Indices:
    parts = np.split(points, np.arange(AT_ONCE, len(points), AT_ONCE))
    return np.concatenate([starts.shares(starts.distances(part))[1].argmax(axis=0) for part in parts])


def _distances(
    starts: Mixture, points: Array, homes: Indices, nodes: Array
) -> Iterator[tuple[Indices, Array]]:
    """Some rows of `points` at a time, and their (rows, N) squared distances from the `nodes`."""
    for home in np.unique(homes):
        own, whitening = np.flatnonzero(homes == home), np.linalg.inv(starts.roots[home]).T
        white = (nodes - starts.centres[home]) @ whitening
        for rows in np.split(own, np.arange(AT_ONCE, len(own), AT_ONCE)):
            yield rows, cdist((points[rows] - starts.centres[home]) @ whitening, white, "sqeuclidean")

"""Draws of each cage's path given all its counts, from the ancestry of a guided filter's particles.

Far enough back, all particles have one ancestor. So the paths are drawn in stretches, each from the filter as it
stood a few counts later (a fixed lag; Kitagawa & Sato 2001), and each is joined to the nearest in the next stretch.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from popfit.likelihood.process.particles.control import groups, guided
from popfit.likelihood.process.particles.course import FixedModel
from popfit.likelihood.process.particles.filter import Swarm, normalised, portions, run_filter, systematic
from popfit.records import Array, Indices

_FEWEST, _FOR_EACH_DRAW = 128, 3  # particles
_LAG = 4  # resamplings; the guide looks further ahead
_VARIED = 0.4  # the share of the draws that must still differ


@np.errstate(all="ignore")
def smoothed_paths(point: FixedModel, times: Array, rng: np.random.Generator, count: int) -> Array:
    """(count, G, T, n); NaN for a cage whose counts no particle could give."""
    if (np.asarray(times) < point.cages.t0).any():
        raise ValueError("times must not be before t0")
    point = replace(point, cages=point.cages.through(times))
    paths = np.empty((count, len(point.cages), len(times), len(point.cages.model.states)))
    size = max(_FEWEST, _FOR_EACH_DRAW * count) if point.random else 1
    for members in groups(point):
        whole, guides = guided(point, members, rng)
        for course, own in portions(whole, guides, np.arange(len(whole.members)), size):
            stops = set(course.nodes.tolist())
            swarms = [s for s in run_filter(course, own, 1, size, rng) if s.node in stops or s.parents.size]
            for cage, member in enumerate(course.members):
                nodes = course.nodes[np.searchsorted(point.cages.time[member], times)]
                wanted = np.searchsorted([swarm.node for swarm in swarms], nodes)
                paths[:, member] = _draw(swarms, cage, count, rng)[rng.permutation(count)][:, wanted]
    return paths


def _draw(swarms: list[Swarm], cage: int, count: int, rng: np.random.Generator) -> Array:
    """(count, swarms, n) for one cage, from the last swarm back."""
    states, size = swarms[-1].states, swarms[-1].states.shape[2]
    paths = np.full((count, len(swarms), len(states)), np.nan)
    if np.isinf(swarms[-1].weights[cage].max()):
        return paths

    def earlier(chosen: Indices, index: int) -> Indices:
        parents = swarms[index].parents
        return parents[cage * size + chosen] - cage * size if parents.size else chosen

    def fresh(index: int) -> Indices:
        return systematic(normalised(swarms[index].weights[cage, None]), count, rng)[0]

    chosen, passed = fresh(-1), list[int]()
    paths[:, -1] = states[:, cage, chosen].T
    for index in reversed(range(len(swarms) - 1)):
        chosen, here = earlier(chosen, index), swarms[index].states[:, cage].T
        if swarms[index].parents.size:
            passed.append(index)
            if len(passed) > _LAG and len(np.unique(chosen)) < _VARIED * count:
                others = fresh(passed[-1 - _LAG])
                for between in passed[-_LAG:]:
                    others = earlier(others, between)
                chosen = others[_nearest(here[chosen], here[others])]
        paths[:, index] = here[chosen]
    return paths


def _nearest(these: Array, those: Array) -> Indices:
    """The order of `those` that pairs them best with `these`, both (count, n). Zero is far from any other size."""
    both = np.nan_to_num(np.stack([these, those]))
    logs = np.arcsinh(1e12 * both / np.abs(both).max(axis=(0, 1)).clip(min=1e-300))
    return np.asarray(linear_sum_assignment(cdist(logs[0], logs[1], "sqeuclidean"))[1])

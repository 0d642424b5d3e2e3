"""What is known of one cage: a mixture of Gaussians. Compiled by Numba.

A component has `size` dimensions: the states, and at a count the observables too. Those that cannot be negative
are on the log scale while they are present. Functions that may add components return how many there now are.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from popfit.records import Array, Mask

# Nothing here allocates, and counting references to the arrays would cost more than the arithmetic.
inner = register_jitable(_nrt=False, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_NEGLIGIBLE = -30.0  # the log weight of a component that is not worth starting


def hermite(count: int) -> tuple[Array, Array]:
    """Nodes and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


class Belief(NamedTuple):
    """The last of the rows is spare, for a component that is being made."""

    weight: Array  # (rows,) logs
    present: Mask  # (rows, dimensions)
    mean: Array  # (rows, dimensions)
    covariance: Array  # (rows, dimensions, dimensions)
    column: Array  # (dimensions,) to work in


@inner
def log_ndtr(z: float) -> float:
    if z > -30.0:
        return math.log(0.5 * math.erfc(-z * math.sqrt(0.5)))
    return -0.5 * z * z - math.log(-z) - LOG_ROOT_TWO_PI + math.log1p((3 / (z * z) - 1) / (z * z))


@inner
def probit(gap: float, variance: float) -> tuple[float, float, float]:
    """The log probability that a normal with mean `gap` is positive, and the `shift` and `shrink` if it is."""
    root = math.sqrt(variance)
    z = gap / root
    chance = log_ndtr(z)
    hazard = math.exp(-0.5 * z * z - LOG_ROOT_TWO_PI - chance) if z > -30.0 else -z - 1 / z + 2 / z**3
    return chance, hazard / root, min(hazard * (hazard + z), 1.0) / variance


@inner
def condition(mix: Belief, c: int, i: int, size: int, shift: float, shrink: float) -> None:
    """Dimension i, of variance v, moves by shift*v and loses shrink*v² of it. The others follow."""
    for j in range(size):
        mix.column[j] = mix.covariance[c, j, i]
    for j in range(size):
        mix.mean[c, j] += mix.column[j] * shift
        for k in range(size):
            mix.covariance[c, j, k] -= mix.column[j] * mix.column[k] * shrink


@inner
def copy(mix: Belief, source: int, target: int, size: int) -> None:
    mix.weight[target] = mix.weight[source]
    for j in range(size):
        mix.present[target, j], mix.mean[target, j] = mix.present[source, j], mix.mean[source, j]
        for k in range(size):
            mix.covariance[target, j, k] = mix.covariance[source, j, k]


@inner
def add_spare(mix: Belief, count: int, size: int) -> int:
    """The spare joins the component with the same survivors, or else takes a row: the lightest's, if all are used."""
    spare, lightest = len(mix.weight) - 1, 0
    for c in range(count):
        same = True
        for j in range(size):
            same &= mix.present[c, j] == mix.present[spare, j]
        if same:
            _merge(mix, c, spare, size)
            return count
        lightest = c if mix.weight[c] < mix.weight[lightest] else lightest
    if count < spare or mix.weight[spare] > mix.weight[lightest]:
        copy(mix, spare, count if count < spare else lightest, size)
    return min(count + 1, spare)


@inner
def _merge(mix: Belief, c: int, other: int, size: int) -> None:
    gap = mix.weight[other] - mix.weight[c]
    ratio = math.exp(-abs(gap))
    share = 1 / (1 + ratio) if gap > 0 else ratio / (1 + ratio)
    mix.weight[c] = max(mix.weight[c], mix.weight[other]) + math.log1p(ratio)
    for j in range(size):
        mix.column[j] = mix.mean[other, j] - mix.mean[c, j]
        mix.mean[c, j] += share * mix.column[j]
    for j in range(size):
        for k in range(size):
            within = mix.covariance[other, j, k] - mix.covariance[c, j, k]
            mix.covariance[c, j, k] += share * (within + (1 - share) * mix.column[j] * mix.column[k])


@inner
def branch(
    mix: Belief, count: int, c: int, i: int, size: int, tilt: tuple[float, float, float], lost: bool
) -> int:
    """Add the part of component c that has this log probability, shift and shrink, with state i `lost` or not."""
    spare = len(mix.weight) - 1
    if not mix.weight[c] + tilt[0] > _NEGLIGIBLE:
        return count
    copy(mix, c, spare, size)
    mix.weight[spare] += tilt[0]
    condition(mix, spare, i, size, tilt[1], tilt[2])
    if lost:
        mix.present[spare, i], mix.mean[spare, i] = False, 0.0
        for j in range(size):
            mix.covariance[spare, i, j] = mix.covariance[spare, j, i] = 0.0
    return add_spare(mix, count, size)

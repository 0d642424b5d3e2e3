"""What is known of one cage: a mixture of Gaussians, and what noise and loss do to it. Compiled by Numba.

A component has `size` dimensions: the states, and at a count the observables too. Those that cannot be negative
are on the log scale while they are present. Functions that may add components return how many there now are.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from popfit.records import Array, Mask

# Nothing here allocates, and counting references to the arrays would cost more than the arithmetic.
inner = register_jitable(_nrt=False, error_model="numpy", forceinline=True)

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_NEGLIGIBLE = -30.0  # the log weight of a component that is not worth starting
_SOFTNESS = 0.01  # of a threshold, on the log scale: without noise, the likelihood would have cliffs
_OVERSHOOT = 0.5826  # Broadie, Glasserman & Kou 1997: so many sd of a step stand for the crossings within it


def hermite(count: int) -> tuple[Array, Array]:
    """Nodes and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


_NODES, _WEIGHTS = hermite(7)


class Mixture(NamedTuple):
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
def condition(mix: Mixture, c: int, i: int, size: int, shift: float, shrink: float) -> None:
    """Dimension i, of variance v, moves by shift*v and loses shrink*v² of it. The others follow."""
    for j in range(size):
        mix.column[j] = mix.covariance[c, j, i]
    for j in range(size):
        mix.mean[c, j] += mix.column[j] * shift
        for k in range(size):
            mix.covariance[c, j, k] -= mix.column[j] * mix.column[k] * shrink


@inner
def copy(mix: Mixture, source: int, target: int, size: int) -> None:
    mix.weight[target] = mix.weight[source]
    for j in range(size):
        mix.present[target, j], mix.mean[target, j] = mix.present[source, j], mix.mean[source, j]
        for k in range(size):
            mix.covariance[target, j, k] = mix.covariance[source, j, k]


@inner
def add_spare(mix: Mixture, count: int, size: int) -> int:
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
def _merge(mix: Mixture, c: int, other: int, size: int) -> None:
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
def _branch(
    mix: Mixture, count: int, c: int, i: int, size: int, tilt: tuple[float, float, float], lost: bool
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


@inner
def barrier(threshold: float, environmental: float, demographic: float, since: float) -> float:
    """The log of the threshold, raised for the crossings that went unseen in the time `since` the last look."""
    step = _OVERSHOOT * math.sqrt(since)
    return math.log(threshold) + math.hypot(
        step * environmental, 2 * math.log1p(0.5 * step * demographic / math.sqrt(threshold))
    )


@inner
def below(mix: Mixture, c: int, i: int, level: float) -> float:
    """The probability that state i is absent, or under the log `level`."""
    if not mix.present[c, i]:
        return 1.0
    spread = math.sqrt(2 * (max(mix.covariance[c, i, i], 0.0) + _SOFTNESS**2))
    return 0.5 * math.erfc((mix.mean[c, i] - level) / spread)


@inner
def cut(mix: Mixture, count: int, c: int, i: int, size: int, level: float, unfed: float, needed: bool) -> int:
    """What is under the log `level` is lost, with probability `unfed`. If it is `needed` later, that part can go."""
    gap, variance = mix.mean[c, i] - level, max(mix.covariance[c, i, i], 0.0) + _SOFTNESS**2
    if gap > 0 and gap * gap > 56 * variance:
        return count
    if not needed:
        chance, shift, shrink = probit(-gap, variance)
        count = _branch(mix, count, c, i, size, (chance + math.log(unfed), -shift, shrink), True)
    stays, shift, shrink = probit(gap, variance)
    if unfed < 1:  # the weight of what stays is 1 - unfed + unfed*Φ, and these are its log's derivatives
        total = 1 - unfed + unfed * math.exp(stays)
        share = unfed * math.exp(stays) / total
        stays, shift, shrink = math.log(total), share * shift, share * (shrink - (1 - share) * shift * shift)
    mix.weight[c] += stays
    condition(mix, c, i, size, shift, shrink)
    return count


@inner
def births_and_deaths(
    mix: Mixture, count: int, c: int, i: int, size: int, scale: float, share: float, needed: bool
) -> int:
    """A `share` of the demographic noise that adds `scale` times X to the variance of X, and may end it (Feller).

    The survivors from each node are taken as lognormal, with the right mean and variance. Short kicks are shares of
    a long one, since near zero their own effects on the log scale have no limit, and a finer filter would be worse.
    """
    mean, root = mix.mean[c, i], math.sqrt(max(mix.covariance[c, i, i], 1e-20))
    dead = dead_z = dead_zz = alive = z1 = z2 = x1 = x2 = zx = 0.0
    for node in range(len(_NODES)):
        z = _NODES[node]
        noise = min(scale * math.exp(-mean - root * z), 1e100)
        lives = math.log(-math.expm1(-2 / noise)) if noise > 0.05 else 0.0
        added = share * (math.log1p(noise) + lives)
        x, weight = root * z - share * lives - 0.5 * added, _WEIGHTS[node] * math.exp(share * lives)
        alive, z1, z2 = alive + weight, z1 + weight * z, z2 + weight * z * z
        x1, x2, zx = x1 + weight * x, x2 + weight * (x * x + added), zx + weight * z * x
        weight = _WEIGHTS[node] - weight
        dead, dead_z, dead_zz = dead + weight, dead_z + weight * z, dead_zz + weight * z * z
    if dead > 1e-13 and not needed:
        dead_z /= dead
        tilt = (math.log(dead), dead_z / root, (1 - dead_zz / dead + dead_z * dead_z) / root**2)
        count = _branch(mix, count, c, i, size, tilt, True)
    z1, x1 = z1 / alive, x1 / alive
    mix.weight[c] += math.log(alive)
    condition(mix, c, i, size, z1 / root, (1 - z2 / alive + z1 * z1) / root**2)
    for j in range(size):  # `column` still holds the covariances from before
        mix.covariance[c, i, j] = mix.covariance[c, j, i] = mix.column[j] / root * (zx / alive - z1 * x1)
    mix.mean[c, i], mix.covariance[c, i, i] = mean + x1, x2 / alive - x1 * x1
    return count

"""What noise and loss do to a cage's mixture. Compiled by Numba.

`noise` is (4, n), with the fields of `Diffusion` as rows. A state that is `needed` is known to be there later, so its
loss need not be followed. Each function returns how many components there now are.
"""

import math

from popfit.likelihood.process.gaussian.counts import tilt_of_count
from popfit.likelihood.process.gaussian.mixture import Belief, branch, condition, hermite, inner, probit
from popfit.records import Array, Indices, Mask

UNFED, FED_BY_OTHERS, FED_FROM_OUTSIDE = range(3)

_SOFTNESS = 0.01  # of a threshold, on the log scale: without noise, the likelihood would have cliffs
_OVERSHOOT = 0.5826  # Broadie, Glasserman & Kou 1997: so many sd of a step stand for the crossings within it
_NODES, _WEIGHTS = hermite(7)


@inner
def kick(mix: Belief, count: int, noise: Array, time: float, long_kick: float, needed: Mask) -> int:
    """So much `time`'s worth of noise."""
    n, whole = len(needed), max(time, long_kick)
    for i in range(n if time > 0 else 0):
        for c in range(count):
            if mix.present[c, i]:
                mix.covariance[c, i, i] += noise[0, i] ** 2 * time
                if noise[1, i] > 0:
                    count = _births_and_deaths(
                        mix, count, c, i, n, noise[1, i] ** 2 * whole, time / whole, needed[i]
                    )
    return count


@inner
def lose(
    mix: Belief,
    count: int,
    noise: Array,
    since: float,
    exposure: float,
    feeding: Indices,
    feeds: Mask,
    needed: Mask,
) -> int:
    """By the hard rule, unless the time `since` the last look is negative; and by the soft for an `exposure`."""
    n = len(feeding)
    for i in range(n):
        hard, soft = noise[2, i] > 0 and since >= 0, noise[3, i] > 0 and exposure > 0
        if (hard or soft) and feeding[i] != FED_FROM_OUTSIDE:
            level = _barrier(noise[2, i], noise[0, i], noise[1, i], since) if hard else math.log(noise[3, i])
            for c in range(count):
                unfed = 1.0
                for j in range(n if feeding[i] == FED_BY_OTHERS else 0):
                    if feeds[i, j]:
                        unfed *= _below(mix, c, j, math.log(noise[2, j] + noise[3, j]))
                if mix.present[c, i] and unfed > 0 and hard:
                    count = _cut(mix, count, c, i, n, level, unfed, needed[i])
                elif mix.present[c, i] and unfed > 0:
                    count = _fade(mix, count, c, i, n, level, exposure * unfed, needed[i])
    return count


@inner
def _fade(
    mix: Belief, count: int, c: int, i: int, size: int, level: float, exposure: float, needed: bool
) -> int:
    """To last is to draw a Poisson count of zero, whose log mean is normal."""
    mean = math.log(exposure) + level - mix.mean[c, i]
    variance = max(mix.covariance[c, i, i], 0.0)
    stays, shift, shrink = tilt_of_count(0.0, 0.0, min(mean, 300.0), max(variance, 1e-20))
    if not needed and stays < -1e-13:
        chance = -math.expm1(stays)
        odds = (1 - chance) / chance
        slope = min(max(-odds * shift, 0.0), 1.0)
        narrowing = min(max(odds * (shift * shift - shrink) + slope * slope, 0.0), 0.99 / variance)
        count = branch(mix, count, c, i, size, (math.log(chance), -slope, narrowing), True)
    mix.weight[c] += stays
    condition(mix, c, i, size, -shift, shrink)
    return count


@inner
def _barrier(threshold: float, environmental: float, demographic: float, since: float) -> float:
    """The log of the threshold, raised for the crossings that went unseen in the time `since` the last look."""
    step = _OVERSHOOT * math.sqrt(since)
    return math.log(threshold) + math.hypot(
        step * environmental, 2 * math.log1p(0.5 * step * demographic / math.sqrt(threshold))
    )


@inner
def _below(mix: Belief, c: int, i: int, level: float) -> float:
    """The probability that state i is absent, or under the log `level`."""
    if not mix.present[c, i]:
        return 1.0
    spread = math.sqrt(2 * (max(mix.covariance[c, i, i], 0.0) + _SOFTNESS**2))
    return 0.5 * math.erfc((mix.mean[c, i] - level) / spread)


@inner
def _cut(mix: Belief, count: int, c: int, i: int, size: int, level: float, unfed: float, needed: bool) -> int:
    """What is under the log `level` is lost, with probability `unfed`. If it is `needed` later, that part can go."""
    gap, variance = mix.mean[c, i] - level, max(mix.covariance[c, i, i], 0.0) + _SOFTNESS**2
    if gap > 0 and gap * gap > 56 * variance:
        return count
    if not needed:
        chance, shift, shrink = probit(-gap, variance)
        count = branch(mix, count, c, i, size, (chance + math.log(unfed), -shift, shrink), True)
    stays, shift, shrink = probit(gap, variance)
    if unfed < 1:  # the weight of what stays is 1 - unfed + unfed*Φ, and these are its log's derivatives
        total = 1 - unfed + unfed * math.exp(stays)
        share = unfed * math.exp(stays) / total
        stays, shift, shrink = math.log(total), share * shift, share * (shrink - (1 - share) * shift * shift)
    mix.weight[c] += stays
    condition(mix, c, i, size, shift, shrink)
    return count


@inner
def _births_and_deaths(
    mix: Belief, count: int, c: int, i: int, size: int, scale: float, share: float, needed: bool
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
        count = branch(mix, count, c, i, size, tilt, True)
    z1, x1 = z1 / alive, x1 / alive
    mix.weight[c] += math.log(alive)
    condition(mix, c, i, size, z1 / root, (1 - z2 / alive + z1 * z1) / root**2)
    for j in range(size):  # `column` still holds the covariances from before
        mix.covariance[c, i, j] = mix.covariance[c, j, i] = mix.column[j] / root * (zx / alive - z1 * x1)
    mix.mean[c, i], mix.covariance[c, i, i] = mean + x1, x2 / alive - x1 * x1
    return count

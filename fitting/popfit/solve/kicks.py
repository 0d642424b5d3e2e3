"""The noise alone for a short time h, and the chance of being lost meanwhile.

Everything is elementwise: x is a population, and e and d are its environmental and demographic noise. Distances
are on Lamperti's scale, on which the noise is a standard Brownian motion: log(x)/e without d, 2 sqrt(x)/d without e.
"""

import numpy as np

from popfit.records import Array, Mask

_FEW = 30.0  # families in `feller`; with more, a normal step has the variance to within 1%
_NO_NOISE = 1e-30  # stands for e = 0, where the formulas have a limit but no value


def few(x: Array, d: Array, h: Array | float) -> Mask:
    """Where a population is so near zero that its demographic noise needs `feller`."""
    return (x > 0) & (x < _FEW * d**2 * h / 2)


def displace(x: Array, e: Array, d: Array, h: Array | float, normal: Array) -> Array:
    """x after the noise, given standard `normal` draws. Exact without d; pass d = 0 where there are `few`."""
    if not d.any():
        return x * np.exp(e * np.sqrt(h) * normal)
    e, size = np.maximum(e, _NO_NOISE), np.where(x > 0, x, 1.0)
    spread = np.sqrt(e**2 * size + d**2)
    angle = e / 2 * (np.sqrt(h) * normal - d**2 * h / (4 * spread * np.sqrt(size)))
    return np.where(x > 0, (np.sqrt(size) * np.cosh(angle) + spread * np.sinh(angle) / e) ** 2, x)


def feller(x: Array, size: Array, rng: np.random.Generator) -> Array:
    """The exact step of dX = d sqrt(X) dW (Feller 1951): a Poisson number of families of mean `size` d²h/2."""
    return rng.gamma(rng.poisson(x / size), size)


def kick(x: Array, e: Array, d: Array, h: float, rng: np.random.Generator) -> Array:
    near = few(x, d, h)
    moved = displace(x, e, np.where(near, 0.0, d), h, rng.standard_normal(x.shape))
    moved[near] = feller(moved[near], np.broadcast_to(d**2 * h / 2, x.shape)[near], rng)
    return moved


@np.errstate(all="ignore")
def touched(before: Array, after: Array, e: Array, d: Array, threshold: Array, h: Array | float) -> Array:
    """The probability that a path between these ends met a positive threshold: that of a Brownian bridge.

    One that began at or below it has been brought back since, so only its end counts.
    """
    e = np.maximum(e, _NO_NOISE)
    exponent = -2 / h * _height(before, e, d, threshold) * _height(after, e, d, threshold)
    between = np.where((before > threshold) & (exponent > -40), np.exp(exponent.clip(-40, 0)), 0.0)
    return np.where(threshold > 0, np.where(after <= threshold, 1.0, between), 0.0)


@np.errstate(all="ignore")
def faded(before: Array, after: Array, fading: Array, h: Array | float) -> Array:
    """The probability of a loss at the rate fading/x, in a step with these sizes on either side of its kick."""
    return np.where((after > 0) & (fading > 0), -np.expm1(-fading * h / 2 * (1 / before + 1 / after)), 0.0)


def _height(x: Array, e: Array, d: Array, threshold: Array) -> Array:
    if not d.any():
        return np.log(x / threshold) / e
    across = np.sqrt(x * (e**2 * threshold + d**2)) + np.sqrt(threshold * (e**2 * x + d**2))
    return 2 / e * np.arcsinh(e * (x - threshold) / across)

"""A cheap stand-in for a costly log density, fitted to its past evaluations. It only ever proposes.

The fall from the top is half a sum of squares, of linear terms plus one hidden layer. So it is exact for a normal
distribution, bends with a ridge, and cannot rise without limit where there were no examples. A quadratic in the same
inputs had three times the error, and a layer of tanh units half as much again.
"""

from dataclasses import dataclass

import numpy as np

from popfit.records import Array

HIDDEN, SPARE_SQUARES = 64, 8
DEEPEST = 100.0  # of a point further below the top, only that is learnt
HEADROOM = 3.0  # above the best example
LEAST_VARIANCE = 0.01  # of a whitened direction, so that nearly equal inputs do not magnify their differences
BATCH, RATE = 256, 0.02
LARGEST_MISS = 0.03  # in log fall; larger ones pull no harder (Huber's loss)


@dataclass(frozen=True)
class Surrogate:
    top: float
    span: Array  # (2, k) the least and greatest typical points
    origin: Array  # (3k,) of the inputs
    first: Array  # (3k + 1, squares + HIDDEN) from the inputs and a constant
    second: Array  # (HIDDEN, squares)

    def __call__(self, points: Array) -> Array:
        """(B,) at points (B, k)."""
        linear = (_inputs(points, self.span) - self.origin) @ self.first[:-1] + self.first[-1]
        return self.top - 0.5 * (_roots(linear, self.second)[0] ** 2).sum(axis=1)


def fit_surrogate(examples: Array, typical: Array, steps: int, random: np.random.RandomState) -> Surrogate:
    """From (N, k + 1) points with their log densities, in units that `typical` (M, k) draws set, by Adam."""
    span, k = np.array([typical.min(axis=0), typical.max(axis=0)]), typical.shape[1]
    usual = _inputs(typical, span)
    origin, size = usual.mean(axis=0), np.maximum(usual.std(axis=0), 1e-12)
    white = (usual - origin) / size
    variances, axes = np.linalg.eigh(white.T @ white / len(white))
    whitening = axes / np.sqrt(variances + LEAST_VARIANCE) / size[:, None]
    inputs = np.c_[(_inputs(examples[:, :k], span) - origin) @ whitening, np.ones(len(examples))]
    top = float(examples[:, k].max()) + HEADROOM
    falls = top - examples[:, k]
    squares = k + SPARE_SQUARES
    first = 0.5 * random.standard_normal((3 * k + 1, squares + HIDDEN)) / np.sqrt(2 * k)
    first[-1] = np.r_[np.zeros(squares), 0.5 * random.standard_normal(HIDDEN)]
    weights = [first.astype(np.float32), np.zeros((HIDDEN, squares), np.float32)]
    inputs, falls = inputs.astype(np.float32), falls.astype(np.float32)
    means, powers = ([np.zeros_like(each) for each in weights] for _ in range(2))
    for step in range(1, steps + 1):
        rows = random.randint(len(inputs), size=BATCH)
        rate = RATE * min(step / 50, 1) * (1 - step / steps)
        slopes = _slopes(weights[0], weights[1], inputs[rows], falls[rows], k)
        for weight, slope, mean, power in zip(weights, slopes, means, powers, strict=True):
            mean += 0.1 * (slope - mean)
            power += 0.01 * (slope**2 - power)
            weight -= rate * mean / (np.sqrt(power / (1 - 0.99**step)) + 1e-12)
    first, second = (each.astype(float) for each in weights)
    return Surrogate(top, span, origin, np.vstack([whitening @ first[:-1], first[-1]]), second)


def _inputs(points: Array, span: Array) -> Array:
    """(B, 3k): each coordinate, and for a logarithm its value and reciprocal, through which it may really act."""
    unit = np.maximum((span[1] - span[0]) / 16, 1.0)
    beyond = np.hstack([(points - span[1]) / unit, (span[0] - points) / unit])
    return np.hstack([points, np.exp(np.minimum(beyond, 1.0))])


def _roots(linear: Array, second: Array) -> tuple[Array, Array]:
    """What is squared (B, squares), and the hidden units (B, HIDDEN): hyperbolas, which are straight far out."""
    hidden = np.sqrt(1 + linear[:, -HIDDEN:] ** 2) - 1
    return linear[:, :-HIDDEN] + hidden @ second, hidden


def _slopes(first: Array, second: Array, inputs: Array, falls: Array, k: int) -> tuple[Array, Array]:
    """Of the loss in log(fall + k): errors matter most near the top, where the draws are."""
    linear = inputs @ first
    roots, hidden = _roots(linear, second)
    guess = 0.5 * (roots**2).sum(axis=1) + k
    miss = np.log(guess / (np.minimum(falls, DEEPEST) + k)).clip(-LARGEST_MISS, LARGEST_MISS)
    miss[(falls > DEEPEST) & (miss > 0)] = 0
    of_roots = roots * (miss / guess)[:, None]
    of_hidden = of_roots @ second.T * linear[:, -HIDDEN:] / (hidden + 1)
    return inputs.T @ np.hstack([of_roots, of_hidden]), hidden.T @ of_roots

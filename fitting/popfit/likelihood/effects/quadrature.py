"""The integral over each cage's effects, and draws of them, by importance sampling on evenly spread points.

The points come from a mixture: Laplace's normal at each mode, two that follow the sample's own moments, a wide one,
and the prior, which bounds the weights (Hesterberg 1995). Laplace's normal is also a control variate, so where it is
exact the result is. Gauss-Hermite quadrature needs 5^q points or more, and has no error of its own to report.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri

from popfit.likelihood.effects.conditional import Conditional
from popfit.likelihood.effects.laplace import Modes, sobol
from popfit.records import Array

RIVALS = 4  # modes of one cage
COMPONENTS = RIVALS + 4
REPEATS = 4  # shifts of the points, whose scatter gives the error

_SIZES = (8, 32, 128, 512)  # of each component of a sample, in turn
_NEGLIGIBLE = 8.0  # a mode so far below the best gives up its share of the points
_WIDE, _MATCHED = 2.5, (1.1, 1.7)
_AT_ONCE = 400_000  # predictions


@dataclass(frozen=True)
class Weighted:
    """N points for each of P cages."""

    z: Array  # (P, N, q)
    log_weights: Array  # (P, N) whose exponentials have the likelihood as their mean
    control: Array  # (P, N) whose expectation is 1

    @property
    def shares(self) -> Array:
        total = logsumexp(self.log_weights, axis=1, keepdims=True)
        return np.where(np.isfinite(total), np.exp(self.log_weights - total), 1 / self.z.shape[1])

    @np.errstate(all="ignore")
    def integral(self) -> tuple[Array, Array]:
        """(P,) the log-likelihoods, and their variances."""
        top = self.log_weights.max(axis=1, keepdims=True)
        weights, off = np.exp(self.log_weights - top), self.control - self.control.mean(axis=1, keepdims=True)
        slope = np.nan_to_num((weights * off).sum(axis=1) / (off**2).sum(axis=1), posinf=0.0, neginf=0.0)
        repeats = (weights - slope[:, None] * (self.control - 1)).reshape(len(top), REPEATS, -1).mean(axis=2)
        mean = repeats.mean(axis=1)
        loglik = np.where(np.isfinite(top[:, 0]), top[:, 0] + np.log(mean), -np.inf)
        return loglik, np.nan_to_num(repeats.var(axis=1, ddof=1) / REPEATS / mean**2)

    def resampled(self, count: int, rng: np.random.Generator) -> Array:
        """(P, count, q) with equal weights."""
        cages, points = self.log_weights.shape
        offset = np.arange(cages)[:, None]
        places = rng.permuted((np.arange(count) + rng.random((cages, 1))) / count, axis=1)
        found = np.searchsorted((self.shares.cumsum(axis=1).clip(max=1.0) + offset).ravel(), places + offset)
        return self.z[offset, (found - points * offset).clip(0, points - 1)]


def integrate(
    cages: Conditional, modes: Modes, allowed: float, affordable: float, rng: np.random.Generator
) -> Array:
    """(2, P) log-likelihoods and their variances, which are under what is `allowed` if that many points will do."""
    found, rows = np.zeros((2, len(cages))), np.arange(len(cages))
    sample = weighted_sample(cages, modes, _SIZES[0], rng)  # a pilot: its error is too rough to stop on
    for size in (size for size in _SIZES[1:] if REPEATS * COMPONENTS * size <= affordable):
        rivals = modes[(RIVALS * rows[:, None] + np.arange(RIVALS)).ravel()]
        sample = weighted_sample(cages[rows], rivals, size, rng, sample)
        found[:, rows] = sample.integral()
        if not (rough := found[1, rows] > allowed).any():
            break
        rows, sample = rows[rough], Weighted(*(each[rough] for each in vars(sample).values()))
    return found


def drawn_values(cages: Conditional, modes: Modes, count: int, rng: np.random.Generator) -> Array:
    """(P * count, K) given each cage's counts, from about eight times as many points."""
    size = next((size for size in (1, *_SIZES) if REPEATS * COMPONENTS * size >= 8 * count), _SIZES[-1])
    pilot = weighted_sample(cages, modes, _SIZES[0], rng) if size > _SIZES[0] else None
    z = weighted_sample(cages, modes, size, rng, pilot).resampled(count, rng)
    return cages.repeated(count).values(z.reshape(len(cages) * count, z.shape[2]))


@np.errstate(all="ignore")
def weighted_sample(
    cages: Conditional, modes: Modes, size: int, rng: np.random.Generator, pilot: Weighted | None = None
) -> Weighted:
    """`REPEATS * COMPONENTS * size` points. `modes` holds the same number for each cage, likeliest first."""
    count, q = cages.spread.shape
    centres, roots = _mixture(modes, count, pilot)
    unit = (sobol(size, q) + rng.random((count, REPEATS, COMPONENTS, 1, q))) % 1
    z = centres[:, None, :, None] + ndtri(unit.clip(1e-12)) @ roots.swapaxes(2, 3)[:, None]
    z = z.reshape(count, REPEATS * COMPONENTS * size, q)
    densities = np.empty((COMPONENTS, *z.shape[:2]))  # the normal's constant cancels with the prior's
    for own, centre, root in zip(densities, centres.swapaxes(0, 1), roots.swapaxes(0, 1), strict=True):
        scores = (z - centre[:, None]) @ np.linalg.inv(root).swapaxes(1, 2)
        own[:] = -0.5 * (scores**2).sum(axis=2) - np.linalg.slogdet(root)[1][:, None]
    proposal = logsumexp(densities, axis=0) - np.log(COMPONENTS)

    owner, flat = np.repeat(np.arange(count), z.shape[1]), z.reshape(count * z.shape[1], q)
    parts = np.array_split(np.arange(len(flat)), 1 + len(flat) * modes.terms.shape[1] // _AT_ONCE)
    heights = np.concatenate([cages[owner[part]].height(flat[part])[0] for part in parts]).reshape(count, -1)
    best = modes[np.arange(count) * (len(modes.z) // count)]
    constant = best.terms.sum(axis=1) - 0.5 * (best.z**2).sum(axis=1) - cages.height(best.z)[0]
    log_weights = heights + constant[:, None] - proposal
    return Weighted(
        z, np.where(np.isfinite(log_weights), log_weights, -np.inf), np.exp(densities[0] - proposal)
    )


def _mixture(modes: Modes, count: int, pilot: Weighted | None) -> tuple[Array, Array]:
    """(P, COMPONENTS, q) centres, and (P, COMPONENTS, q, q) roots of the covariances."""
    found, q = len(modes.z) // count, modes.z.shape[1]
    loglik, own = modes.loglik.reshape(count, found), np.arange(RIVALS) % found
    rows = found * np.arange(count)[:, None] + own * (loglik[:, own] > loglik[:, :1] - _NEGLIGIBLE)
    centres, roots = modes.z[rows], np.linalg.inv(modes.root[rows]).swapaxes(2, 3)
    mean, root = centres[:, 0], roots[:, 0]
    if pilot is not None:
        shares = pilot.shares[..., None]
        mean = (shares * pilot.z).sum(axis=1)
        off = pilot.z - mean[:, None]
        # Laplace's shape counts as a few more points, for when one point has all the weight.
        doubt = (q * (shares**2).sum(axis=1, keepdims=True)).clip(1e-3, 1.0)
        covariance = (shares * off).swapaxes(1, 2) @ off + doubt * root @ root.swapaxes(1, 2)
        root = np.linalg.cholesky(
            covariance + 1e-13 * np.eye(q) * covariance.trace(axis1=1, axis2=2)[:, None, None]
        )
    more = [(mean, width * root) for width in _MATCHED]
    more += [(centres[:, 0], _WIDE * roots[:, 0]), (0 * mean, np.broadcast_to(np.eye(q), root.shape))]
    other_centres, other_roots = (np.stack(each, axis=1) for each in zip(*more, strict=True))
    return np.concatenate([centres, other_centres], axis=1), np.concatenate([roots, other_roots], axis=1)

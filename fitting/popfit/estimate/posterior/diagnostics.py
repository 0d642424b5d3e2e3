"""R-hat and effective sample size (Vehtari et al. 2021, Bayesian Analysis 16:667) for ensembles of walkers.

ArviZ has both for plain chains, and the tests hold ours equal to its. They are computed here because the
sampler asks after every round, and because walkers that steer by one another are not independent chains.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from popfit.estimate.posterior.bridge import Weights
from popfit.records import Array, Indices

R_HAT_LIMIT = 1.01
ESS_TARGET = 1000


@dataclass(frozen=True)
class Diagnostics:
    """(k,) arrays. A parameter that never moved has R-hat infinite and ESS zero."""

    r_hat: Array
    ess_bulk: Array
    ess_tail: Array

    @property
    def smallest_ess(self) -> float:
        return float(min(self.ess_bulk.min(), self.ess_tail.min()))

    def passes(self, ess: float) -> bool:
        return bool(self.r_hat.max() < R_HAT_LIMIT and self.smallest_ess > ess)

    def worse(self, other: Diagnostics) -> Diagnostics:
        return Diagnostics(
            np.maximum(self.r_hat, other.r_hat),
            np.minimum(self.ess_bulk, other.ess_bulk),
            np.minimum(self.ess_tail, other.ess_tail),
        )


@dataclass(frozen=True)
class Chains:
    """The sample. Each ensemble is one chain, laid out walker after walker in the order of time."""

    draws: Array  # (ensembles, draws, k)
    log_density: Array  # (ensembles, draws)
    mode: Indices  # (ensembles, draws): labels of regions with next to nothing between them
    weights: Weights  # of those regions
    diagnostics: Diagnostics
    spreading: bool  # the last run still went where the one before had not
    ess_target: int
    walkers: int  # in each ensemble
    evaluations: int  # warm-up included
    warm_up_evaluations: int
    failures: int
    move_weights: dict[str, float]

    @property
    def converged(self) -> bool:
        return self.diagnostics.passes(self.ess_target) and not self.spreading and self.weights.confirmed


def diagnose(draws: Array) -> Diagnostics:
    """For draws (ensembles, steps, walkers, k); plain chains are ensembles of one walker.

    R-hat compares the first and second halves of the ensembles. ESS is the smaller of two estimates: one
    follows each walker, and sees walkers that stay apart; the other follows each ensemble's mean, and sees
    walkers that move together.
    """
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    rows = [_diagnose_one(values) for values in np.ascontiguousarray(halves.transpose(3, 0, 2, 1))]
    return Diagnostics(*np.array(rows).T)


def _diagnose_one(values: Array) -> tuple[float, float, float]:
    """`values` is (half ensembles, walkers, steps)."""
    if (np.ptp(values, axis=(1, 2)) == 0).any():
        return np.inf, 0.0, 0.0
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
    scores = _normal_scores(values)
    r_hat = max(_r_hat(scores), _r_hat(_normal_scores(np.abs(values - median))))
    return r_hat, _ess(scores), min(_ess((values <= end).astype(float)) for end in (low, high))


def _normal_scores(values: Array) -> Array:
    """Ranks as normal quantiles. Ties, which every rejected proposal makes, share their mean rank."""
    flat = values.ravel()
    order = np.argsort(flat)
    ordered = flat[order]
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    scores = np.empty(flat.size)
    scores[order] = np.repeat(_half_rank_scores(flat.size)[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores.reshape(values.shape)


@lru_cache(maxsize=4)
def _half_rank_scores(count: int) -> Array:
    return ndtri((np.arange(2 * count - 1) / 2 + 1 - 3 / 8) / (count + 1 / 4))


def _r_hat(values: Array) -> float:
    chains = values.reshape(len(values), -1)
    within, length = chains.var(axis=1, ddof=1).mean(), chains.shape[1]
    return (
        float(np.sqrt((length - 1) / length + chains.mean(axis=1).var(ddof=1) / within)) if within else np.inf
    )


def _ess(values: Array) -> float:
    if not values.var():  # a twentieth of the draws share the most extreme value
        return 0.0
    by_walker = _chain_ess(values.reshape(-1, values.shape[-1]))
    means = values.mean(axis=1)
    if values.shape[1] == 1 or not means.var():
        return by_walker
    # The grand mean has variance var(means) / ESS(means); this many independent draws would match it.
    return min(by_walker, _chain_ess(means) * values.var() / means.var())


def _chain_ess(chains: Array) -> float:
    """Geyer's initial monotone sequence estimate for (chains, steps), counting their disagreement."""
    length = chains.shape[1]
    means = chains.mean(axis=1, keepdims=True)
    spectrum = np.fft.rfft(chains - means, 2 * length)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=0))[:length] / length
    within = covariance[0] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[0] + means.var(ddof=1))
    correlation[0] = 1
    pairs = correlation[: length - length % 2].reshape(-1, 2).sum(axis=1)
    count = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs)
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1
    if count < len(pairs):
        time += max(correlation[2 * count], 0)
    return chains.size / max(float(time), 1.0)  # these moves are never better than independent draws

"""Each region's probability by bridge sampling (Meng & Wong 1996), as a check on its share of the draws.

The estimate compares the density with a known one within each region. So it does not depend on how many
walkers are in a region, nor on whether any ever crossed; with none there, it is importance sampling.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit, logsumexp, softmax

from popfit.estimate.posterior.mixture import Mixture
from popfit.estimate.posterior.regions import Regions
from popfit.estimate.posterior.target import Target
from popfit.records import Array, Indices

TOLERANCE = 0.04  # of a share, against its mass and two standard errors of that
WANTED_ERROR = 0.004
BATCH, MOST_BATCHES = 4096, 24
ITERATIONS = 30


@dataclass(frozen=True)
class Weights:
    """(R,) arrays: the probability of each region, found in two ways."""

    share: Array  # of the draws
    mass: Array
    error: Array  # standard error of `mass`
    evaluations: int = 0
    gaps: bool = False  # the draws skip stretches of a ridge, which the reference then lacks too

    @property
    def doubt(self) -> Array:
        """How far each share may be from the truth."""
        return np.abs(self.share - self.mass) + 2 * self.error

    @property
    def agree(self) -> bool:
        return bool(self.doubt.max() <= TOLERANCE)

    @property
    def unsound(self) -> bool:
        """Gaps bias both estimates alike, which matters unless one mode has nearly everything."""
        return bool(self.gaps and self.share.max() < 1 - 2 * TOLERANCE)

    @property
    def confirmed(self) -> bool:
        return self.agree and not self.unsound


@dataclass(frozen=True)
class LabelledDraws:
    """(B, k) draws with their (B,) log densities and regions, worth `ess` independent ones."""

    draws: Array
    log_density: Array
    labels: Indices
    ess: float


def weigh(
    target: Target,
    regions: Regions,
    reference: Mixture,
    sample: LabelledDraws,
    budget: int,
    random: np.random.RandomState,
) -> Weights:
    """For `budget` evaluations at most. `reference` must have some weight in every region.

    It must not have been fitted to `sample`, which would bias the estimate.
    """
    share = np.bincount(sample.labels, minlength=regions.count) / len(sample.labels)
    if regions.count == 1:
        return Weights(share, np.ones(1), np.zeros(1))
    drawn = sample.log_density - reference.log_density(sample.draws)
    offered, labels = np.empty(0), np.empty(0, dtype=np.intp)
    for _ in range(min(math.ceil(budget / BATCH), MOST_BATCHES)):
        points = reference.draw(BATCH, random)
        offered = np.r_[offered, target.evaluate(points)[0] - reference.log_density(points)]
        labels = np.r_[labels, regions(points)]
        estimates = [
            _bridge(
                drawn[sample.labels == each], sample.ess * share[each], offered[labels == each], len(labels)
            )
            for each in range(regions.count)
        ]
        log_mass, variance = np.array(estimates).T
        mass = softmax(log_mass)
        error = mass * np.sqrt((np.eye(len(mass)) - mass) ** 2 @ variance)
        if error.max() < WANTED_ERROR:
            break
    return Weights(share, mass, error, len(labels))


def _bridge(drawn: Array, worth: float, offered: Array, offers: int) -> tuple[float, float]:
    """The log of one region's mass, and its variance (Frühwirth-Schnatter 2004).

    Given are the log ratios of density to reference at the region's draws, `worth` that many independent ones,
    and at those of all the `offers` from the reference that fell in it.
    """
    offered = offered[np.isfinite(offered)]
    if not len(offered):  # the reference misses the region, so nothing is known beyond the order of magnitude
        return (float(drawn.min()) - math.log(offers), 1.0) if len(drawn) else (-math.inf, 0.0)
    log_mass = float(logsumexp(offered)) - math.log(offers)
    if not len(drawn):
        return log_mass, float((softmax(offered) ** 2).sum())
    for _ in range(ITERATIONS):
        shift = math.log(worth / offers) - log_mass
        up, down = log_expit(offered + shift), log_expit(-drawn - shift)
        step = logsumexp(up) - logsumexp(down) + math.log(len(drawn) / worth)
        log_mass += step
        if abs(step) < 1e-4:
            break
    spread = len(drawn) * (softmax(down) ** 2).sum() - 1
    return log_mass, float((softmax(up) ** 2).sum() + spread / worth)

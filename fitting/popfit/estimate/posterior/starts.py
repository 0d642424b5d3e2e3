"""Where the walkers start: at every optimum that matters, and all along the ridges that leave them.

Walkers creep along a thin, curved ridge so slowly that they can agree with one another, and pass every
check, having seen half of it. Least squares follows such a ridge in a few steps. So the fit is repeated
with its residuals perturbed by noise and a pull towards a random draw from the prior, which lands roughly on
draws from the posterior (randomised maximum likelihood). Only the starts
come from this: the sample does not depend on its being exact.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from popfit.errors import NoResultError
from popfit.estimate.coordinates import Coordinates
from popfit.estimate.posterior.density import Density
from popfit.estimate.posterior.laplace import local_normals
from popfit.estimate.posterior.mixture import cholesky
from popfit.estimate.posterior.randomised import RandomisedFit, randomised
from popfit.estimate.posterior.target import Peak
from popfit.estimate.search.descent import descend
from popfit.likelihood.likelihood import Likelihood
from popfit.parallel import parallel_map
from popfit.records import Array

MOST_STARTS = 32
PROBES, GENERATIONS = 32, 3  # later generations leave from what the earlier ones found
PEAK_ITERATIONS, PROBE_ITERATIONS = 50, 12
OVERREACH = 1.2  # in standard deviations: probes should reach a little beyond the posterior
NEGLIGIBLE = 12.0  # below the best, in the log of both height and mass
SPACING = 2.0  # standard deviations between neighbouring starts
LARGEST_JACOBIANS = 2_000_000  # numbers in one task


@dataclass(frozen=True)
class _Found:
    start: Peak
    height: float  # log posterior at the centre


def find_starts(density: Density, likelihood: Likelihood, optima: Array, seed: int) -> list[Peak]:
    """Starts that cover the posterior between them, highest first. `optima` (M, k) are the likelihood's."""
    random, k = np.random.default_rng([seed, 0]), len(density.priors)
    bases = _bases(density, optima, random)
    density = density.as_loose_as_harmless(bases[:1], loosest=1e-6)
    terms, sizes = int(density.objective.terms.max()) + 1, np.abs([entry.value for entry in likelihood.free])
    probe = partial(_probe, density, density.coordinates.sized(sizes), likelihood.moving)
    found = _cover(
        probe(bases, np.tile(density.middle, (len(bases), 1)), np.zeros((len(bases), terms)), True)
    )
    if not found:
        raise NoResultError(
            "The posterior cannot be sampled, because the model cannot be solved anywhere that the priors "
            "allow. Check the priors against the fitted values."
        )
    for generation in range(GENERATIONS if likelihood.moving else 0):
        count, known = 2 * PROBES if generation else PROBES, len(found)
        noise = OVERREACH * random.standard_normal((count, terms))
        pull = density.prior_points(OVERREACH * random.standard_normal((count, k)))
        bases = np.array([found[index].start.centre for index in random.permutation(count) % known])
        found = _cover(found + probe(bases, pull, noise, False))
        if len(found) <= known:
            break
    return [each.start for each in found[:MOST_STARTS]]


def _bases(density: Density, optima: Array, random: np.random.Generator) -> Array:
    """(B, k) in u: the points from which to look for the posterior's peaks."""
    bases = density.inside(density.coordinates.to_u(optima))
    strain = (bases[0] - density.middle) / density.width
    logliks = density.objective.loglik(optima)
    objected = [
        not prior.default and (abs(pulled) > 3 or not prior.lower <= value <= prior.upper)
        for prior, value, pulled in zip(density.priors, optima[0], strain, strict=True)
    ]
    if any(objected):  # the posterior may then peak anywhere
        return np.vstack(
            [bases, density.inside(density.prior_points(random.standard_normal((PROBES, len(strain)))))]
        )
    # An optimum can overtake the best only by as much as the priors hold against the best.
    return bases[logliks >= logliks.max() - 3 * NEGLIGIBLE - (strain**2).sum()]


def _probe(
    density: Density,
    coordinates: Coordinates,
    moving: int,
    bases: Array,
    pull: Array,
    noise: Array,
    peaks: bool,
) -> list[_Found]:
    """Where probes from (B, k) `bases` come to rest. Those for `peaks` go further, and refit the noise too."""
    problem = randomised(density, pull, noise, refit_noise=peaks)
    size = int(np.clip(LARGEST_JACOBIANS // (noise.shape[1] * bases.shape[1]), 1, PROBES))
    groups = np.split(np.arange(len(bases)), np.arange(size, len(bases), size))
    tasks = [(problem.take(members), bases[members]) for members in groups]
    return [each for part in parallel_map(partial(_land, coordinates, moving, peaks), tasks) for each in part]


def _land(
    coordinates: Coordinates, moving: int, peaks: bool, task: tuple[RandomisedFit, Array]
) -> list[_Found]:
    (problem, bases), iterations = task, PEAK_ITERATIONS if peaks else PROBE_ITERATIONS
    density = problem.density
    rest = descend(
        problem, coordinates, density.coordinates.interior_x(bases), iterations=iterations, tolerance=0.03
    )
    u = density.inside(density.coordinates.to_u(rest.x))
    if peaks:
        u = _with_plausible_noise(density, moving, u)
    heights = density.target.evaluate(u)[0]
    solved = np.isfinite(heights)
    if not solved.any():
        return []
    normals = zip(*local_normals(density, coordinates, u[solved], heights[solved]), strict=True)
    return [_Found(Peak(centre, covariance), height) for centre, covariance, height in normals]


def _with_plausible_noise(density: Density, moving: int, u: Array) -> Array:
    """Least squares ignores the noise's priors, and leaves a correlation of zero infinitely far away in u."""
    grid = density.inside(density.prior_points(np.outer(np.linspace(-3, 3, 13), np.ones(u.shape[1]))))
    for column in range(moving, u.shape[1]):
        trials = np.repeat(u[:, None], len(grid) + 1, axis=1)
        trials[:, 1:, column] = grid[:, column]
        heights = density.target.evaluate(trials.reshape(-1, u.shape[1]))[0].reshape(len(u), -1)
        u = trials[np.arange(len(u)), heights.argmax(axis=1)]
    return u


def _cover(candidates: list[_Found]) -> list[_Found]:
    """The highest, then each time one that is high and far from all before it, until all are in reach."""
    pool = sorted(candidates, key=lambda each: -each.height)
    if not pool:
        return []
    centres = np.array([each.start.centre for each in pool])
    roots = cholesky(np.array([each.start.covariance for each in pool]))
    heights = np.array([each.height for each in pool])
    masses = heights + np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    standing = np.maximum(heights - heights.max(), masses - masses.max())
    distance, index = np.where(standing > -NEGLIGIBLE, np.inf, 0.0), 0
    chosen: list[_Found] = []
    while (beyond := distance > SPACING**2).any():
        if chosen:
            index = int(np.argmax(np.where(beyond, np.log(np.maximum(distance, 1)) + standing, -np.inf)))
        chosen.append(pool[index])
        white = np.linalg.solve(roots[index], (centres - centres[index]).T)
        distance = np.minimum(distance, (white**2).sum(axis=0))
    return chosen

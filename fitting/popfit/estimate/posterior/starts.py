"""Where the walkers start: at every optimum that matters, and all along the ridges that leave them.

Walkers creep along a thin, curved ridge so slowly that they can agree with one another, and pass every
check, having seen half of it. Least squares follows such a ridge in a few steps. So the fit is repeated
with its residuals perturbed by noise and a pull towards a random draw from the prior, which lands roughly on
draws from the posterior (randomised maximum likelihood). Only the starts
come from this: the sample does not depend on its being exact.
"""

from dataclasses import dataclass

import numpy as np

from popfit.errors import NoResultError
from popfit.estimate.posterior.density import Density
from popfit.estimate.posterior.mode_search import APART, search_modes
from popfit.estimate.posterior.probes import NEGLIGIBLE, PROBES, Found, Prober, cover
from popfit.estimate.posterior.ridges import Crest
from popfit.estimate.posterior.target import Peak
from popfit.likelihood.likelihood import Likelihood
from popfit.records import Array

STARTS_PER_MODE = 32
MOST_EFFORT = 4  # the modes for which probes and starts are multiplied
GENERATIONS = 3  # later generations leave from what the earlier ones found
FAR_REACH = 2.0  # in prior widths
OVERREACH = 1.2  # in standard deviations: probes should reach a little beyond the posterior


@dataclass(frozen=True)
class Starts:
    peaks: list[Peak]  # that cover the posterior between them
    crest: Crest
    complete: bool = True  # or else new modes were still turning up


def find_starts(density: Density, likelihood: Likelihood, optima: Array, seed: int) -> Starts:
    """`optima` (M, k) are the likelihood's."""
    random = np.random.default_rng([seed, 0])
    bases = _bases(density, optima, random)
    density = density.as_loose_as_harmless(bases[:1], loosest=1e-6)
    sizes = np.abs([entry.value for entry in likelihood.free])
    prober = Prober(density, density.coordinates.sized(sizes), likelihood.moving)
    found = cover(prober.peaks(bases))
    if not found:
        raise NoResultError(
            "The posterior cannot be sampled, because the model cannot be solved anywhere that the priors "
            "allow. Check the priors against the fitted values."
        )
    if not likelihood.moving:
        return Starts([each.start for each in found], prober.crest)
    searched = search_modes(prober, found, len(np.unique(likelihood.data.time)), seed)
    effort = min(searched.heavy, MOST_EFFORT)
    found = searched.found
    if not density.target.costly:  # or else the walkers' many steps on the surrogate follow the ridges
        found = _traced(prober, found, effort, random, far=False)
        if effort > 1 and len(found) > len(searched.modes):
            found = _traced(prober, found, effort, random, far=True)
    kept = found[: effort * STARTS_PER_MODE]
    centres = np.array([each.start.centre for each in kept])
    kept += [mode for mode in searched.modes if mode.distances(centres).min() > APART**2]
    return Starts([each.start for each in kept], prober.crest, searched.complete)


def _traced(
    prober: Prober, found: list[Found], effort: int, random: np.random.Generator, *, far: bool
) -> list[Found]:
    """`found`, extended along any ridges.

    Few draws from the prior pull to the very end of a ridge. Where its length decides its weight against another
    mode, `far` probes are pulled well beyond where they stand.
    """
    density = prober.density
    for generation in range(GENERATIONS):
        count, known = effort * (2 * PROBES if generation else PROBES), len(found)
        noise = OVERREACH * random.standard_normal((count, prober.terms))
        scores = random.standard_normal((count, len(density.priors)))
        bases = np.array([found[index].start.centre for index in random.permutation(count) % known])
        pull = bases + FAR_REACH * density.width * scores if far else density.prior_points(OVERREACH * scores)
        found = cover(found + prober.perturbed(bases, pull, noise))
        if len(found) <= known:
            break
    return found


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

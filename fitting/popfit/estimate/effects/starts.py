"""Where a search with random effects begins."""

from collections.abc import Mapping

import numpy as np

from popfit.estimate.result import PointEstimate
from popfit.estimate.search.descent import descend
from popfit.likelihood.latent import Latent
from popfit.likelihood.likelihood import Likelihood
from popfit.likelihood.settings import Override
from popfit.likelihood.spreads import NORMAL_SPREAD, SPREADS, USUAL_SPREAD, spread_name
from popfit.likelihood.unknowns import Unknown
from popfit.records import Array

_SPREADS = (0.5, 2.0)  # times the usual one
_SINGLE_CAGES = 2


def starts_with_effects(
    likelihood: Likelihood, alike: PointEstimate | None, seed: int
) -> tuple[Likelihood, Array]:
    """(s, k) starts from the fit without them; and the likelihood, with what that fit chose for process noise.

    Cages that cycle out of step average to a curve that none of them follows, so fits to single cages are starts too.
    """
    if alike is None:
        return likelihood, np.array([[entry.value for entry in likelihood.free]], dtype=float)
    likelihood = in_step_with(likelihood, alike.likelihood)
    others = [each.x for each in alike.optima[1:2]] + _single_cage_fits(likelihood, alike, seed)
    pairs = [(alike.x, factor) for factor in _SPREADS] + [(x, 1.0) for x in others]
    named = [(dict(zip(alike.likelihood.names, x.tolist(), strict=True)), factor) for x, factor in pairs]
    return likelihood, np.array([with_spreads(likelihood, *each) for each in named])


def in_step_with(likelihood: Likelihood, fitted: Likelihood) -> Likelihood:
    """With the filter's resolution and the bounds on sigma that a fit of the same process noise chose."""
    if not likelihood.settings.process:
        return likelihood
    floors = {
        name: own
        for name, own in fitted.settings.parameters.items()
        if name in fitted.parameters and fitted.parameters[name].role == "sigma"
    }
    settings = likelihood.settings.model_copy(update={"parameters": likelihood.settings.parameters | floors})
    return likelihood.rebuilt(likelihood.data, settings).resolved(fitted.resolution)


def with_spreads(likelihood: Likelihood, known: Mapping[str, float], factor: float = 1.0) -> Array:
    """(k,) the `known` values; and of the rest, `factor` times the usual spreads."""
    guesses = zip(likelihood.free, factor * usual_spreads(likelihood, known), strict=True)
    return np.array(
        [np.clip(known.get(own.name, guess or own.value), own.lower, own.upper) for own, guess in guesses]
    )


def usual_spreads(likelihood: Likelihood, medians: Mapping[str, float]) -> Array:
    """(k,) and 0 for other parameters. A normal one goes with its median's size, unless the study gives it."""
    sizes = {spread_name(own.base): abs(medians.get(own.name, 0.0)) for own in likelihood.free}

    def usual(entry: Unknown) -> float:
        given = likelihood.settings.parameters.get(entry.base, Override()).value
        scaled = entry.role == NORMAL_SPREAD and given is None and USUAL_SPREAD * sizes.get(entry.base, 0.0)
        return scaled or entry.value

    return np.array([usual(entry) if entry.role in SPREADS else 0.0 for entry in likelihood.free])


def _single_cage_fits(likelihood: Likelihood, alike: PointEstimate, seed: int) -> list[Array]:
    """Each to one cage of every culture."""
    if not likelihood.moving or isinstance(alike.likelihood.objective, Latent):
        return []
    cages, found = likelihood.offering(Latent, "Random effects").cages, []
    rng = np.random.default_rng([seed, 5])
    for _ in range(_SINGLE_CAGES):
        chosen = [rng.choice(np.flatnonzero(cages.culture == code)) for code in np.unique(cages.culture)]
        few = alike.likelihood.with_data(likelihood.data.select(np.isin(cages.of, chosen)))
        starts = np.array([each.x for each in alike.optima[:4]])
        ended = descend(few.objective, alike.coordinates, starts, iterations=30, tolerance=0.05)
        found.append(ended.x[ended.loglik.argmax()])
    return found

"""Where a search with random effects begins."""

import numpy as np

from popfit.estimate.result import PointEstimate
from popfit.estimate.search.descent import descend
from popfit.likelihood.latent import Latent
from popfit.likelihood.likelihood import Likelihood
from popfit.likelihood.spreads import NORMAL_SPREAD, SPREAD, USUAL_SPREAD, spread_name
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
    if likelihood.settings.process:
        own, floors = likelihood.settings.parameters, alike.likelihood.settings.parameters
        bounded = {name: floors[name] for name in floors if own.get(name) is None or not own[name].random}
        settings = likelihood.settings.model_copy(update={"parameters": own | bounded})
        likelihood = likelihood.rebuilt(likelihood.data, settings).resolved(alike.likelihood.resolution)
    points = [with_spreads(likelihood, alike.likelihood, alike.x, factor) for factor in _SPREADS]
    others = [each.x for each in alike.optima[1:2]] + _single_cage_fits(likelihood, alike, seed)
    return likelihood, np.array(points + [with_spreads(likelihood, alike.likelihood, x) for x in others])


def with_spreads(likelihood: Likelihood, simpler: Likelihood, x: Array, factor: float = 1.0) -> Array:
    """(k,) from the `simpler` likelihood's x, with `factor` times the usual spread for those that it lacks."""
    known = dict(zip(simpler.names, x.tolist(), strict=True))
    sizes = {spread_name(entry.base): abs(known[entry.name]) for entry in simpler.free}
    point = []
    for entry in likelihood.free:
        guessed = entry.role == NORMAL_SPREAD and entry.name not in likelihood.settings.parameters
        usual = (guessed and USUAL_SPREAD * sizes.get(entry.base, 0.0)) or entry.value
        value = known.get(entry.name, usual * (factor if entry.role in (SPREAD, NORMAL_SPREAD) else 1.0))
        point.append(min(max(value, entry.lower), entry.upper))
    return np.array(point)


def _single_cage_fits(likelihood: Likelihood, alike: PointEstimate, seed: int) -> list[Array]:
    """Each to one cage of every culture."""
    cages, rng, found = (
        likelihood.offering(Latent, "Random effects").cages,
        np.random.default_rng([seed, 5]),
        [],
    )
    for _ in range(_SINGLE_CAGES if alike.likelihood.moving and not likelihood.settings.process else 0):
        chosen = [rng.choice(np.flatnonzero(cages.culture == code)) for code in np.unique(cages.culture)]
        few = alike.likelihood.with_data(likelihood.data.select(np.isin(cages.of, chosen)))
        starts = np.array([each.x for each in alike.optima[:4]])
        ended = descend(few.objective, alike.coordinates, starts, iterations=30, tolerance=0.05)
        found.append(ended.x[ended.loglik.argmax()])
    return found

"""The share of new cages with each fate.

Each draw of the medians and spreads gives a share of its own, and their scatter is the uncertainty. A draw's cages are
evenly spread (Sobol's points, shifted at random), since independent ones would add a binomial scatter several times as
large. They come in two halves, whose difference measures the scatter that is left.
"""

from collections import Counter
from itertools import compress

import numpy as np
from scipy.special import ndtri

from popfit.dynamics.equilibria.system import names_present
from popfit.dynamics.fate.kinds import Fate
from popfit.estimate.fit import Fit
from popfit.likelihood.latent import Hierarchical
from popfit.likelihood.spreads import Effects, shifted
from popfit.long_run.communities import Community, communities
from popfit.long_run.replicates.following import at_limits, cage_fates, fate_cost
from popfit.long_run.replicates.result import ENDS, EndOfNew, NewReplicates, ShareOfNew
from popfit.records import Array, Mask, evenly_spaced

_BUDGET, _FOR_EACH_CAGE = 30_000, 300  # plain fates, over all cultures
_FEWEST_DRAWS, _MOST_DRAWS = 40, 400
_FEWEST_CAGES, _MOST_CAGES = 8, 2048  # for each draw


def new_replicates(fit: Fit, draws: Array, rng: np.random.Generator) -> tuple[NewReplicates, ...]:
    """Fullest community first, over the (S, k) `draws`."""
    objective = fit.likelihood.offering(Hierarchical, "The fate of new replicates")
    effects, cages = objective.effects, len(objective.cages)
    started = [part for each in communities(fit.likelihood) for part in _by_spreads(effects, each)]
    budget = (_BUDGET + _FOR_EACH_CAGE * cages) / np.sqrt(len(started))
    found = [_of_community(fit, effects, each, draws, budget, cages, rng) for each in started]
    return tuple(sorted(found, key=lambda each: -len(each.introduced)))


def _by_spreads(effects: Effects, community: Community) -> list[Community]:
    rows = [effects.treatments.index(culture.treatment) for culture in community.cultures]
    keys = [
        (*effects.columns[row], *effects.spreads.columns[row], *effects.spreads.given[row]) for row in rows
    ]
    return list(community.split(keys).values())


def _sizes(draws: int, cages: int, affordable: float) -> tuple[int, int]:
    """How many draws, and new cages for each. More real cages pin the share down, and so need more new ones."""
    wanted = _MOST_CAGES if draws == 1 else max(128, 4 * cages)
    each = np.clip(min(wanted, affordable / min(draws, 2 * _FEWEST_DRAWS)), _FEWEST_CAGES, _MOST_CAGES)
    each = 2 ** int(np.log2(each))
    return min(draws, int(np.clip(affordable // each, _FEWEST_DRAWS, _MOST_DRAWS))), each


def _evenly(effects: Effects, x: Array, treatment: str, each: int, rng: np.random.Generator) -> Array:
    """(D * each, K) new cages, by draw and then by half."""
    from scipy.stats import qmc

    row = effects.treatments.index(treatment)
    own = np.flatnonzero(effects.columns[row] >= 0)
    points = qmc.Sobol(max(len(own), 1), scramble=False).random(each // 2)[:, : len(own)]
    z = ndtri(((points + rng.random((len(x), 2, 1, len(own)))) % 1).clip(1e-12))
    shifts = (effects.spreads[row, own](x)[:, None, None] * z).reshape(len(x) * each, len(own))
    typical = np.repeat(effects.typical(x), each, axis=0)
    return shifted(typical, effects.columns[row, own], effects.lognormal[own], shifts)


def _of_community(
    fit: Fit,
    effects: Effects,
    community: Community,
    draws: Array,
    budget: float,
    cages: int,
    rng: np.random.Generator,
) -> NewReplicates:
    conditional, names = fit.likelihood.conditional, fit.likelihood.model.states
    pilot = at_limits(fit, draws, effects.fresh(rng.choice(draws, 64), community.treatment, rng))
    count, each = _sizes(len(draws), cages, budget / fate_cost(conditional, community, pilot))
    x = draws[evenly_spaced(len(draws), count)]
    y = at_limits(fit, draws, _evenly(effects, x, community.treatment, each, rng))
    fates = cage_fates(conditional, community, community.cultures, y)

    def share(which: Mask) -> ShareOfNew:
        halves = which.reshape(count, 2, -1).mean(axis=2)
        low, high = np.quantile(halves.mean(axis=1), ENDS).tolist()
        error = float(np.sqrt((np.diff(halves) ** 2).mean()) / 2)
        return ShareOfNew(float(halves.mean()), (low, high) if count > 1 else None, error)

    introduced, persisting = fates.introduced.sum(axis=0) > 0, fates.persisting
    tally = Counter(zip(fates.kind.tolist(), map(tuple, persisting.tolist()), strict=True))
    ends = [
        EndOfNew(
            **vars(share((fates.kind == kind) & (persisting == kept).all(axis=1))),
            outcome=Fate(kind),
            persisting=tuple(compress(names, kept)),
        )
        for (kind, kept), _ in tally.most_common()
    ]
    lost = fates.lost(introduced)
    return NewReplicates(
        cultures=community.labels,
        treatment=community.shared_treatment,
        introduced=names_present(conditional.model, introduced),
        all_persist=share(fates.settled & (persisting == introduced).all(axis=1)),
        lost={names[state]: share(lost[:, state]) for state in np.flatnonzero(introduced)},
        undetermined=float((fates.kind == Fate.UNDETERMINED).mean()),
        ends=tuple(ends),
        draws=count,
        per_draw=each,
    )

"""Each cage's own values and fate, given its counts.

For each draw of the medians and spreads a few values are drawn for every cage, so an interval holds both doubts.
"""

from collections.abc import Iterator

import numpy as np

from popfit.dynamics.equilibria.system import names_present
from popfit.dynamics.fate.follow import Fates
from popfit.dynamics.outcomes.odds import fate_odds
from popfit.estimate.fit import Fit
from popfit.likelihood.cages import Cages
from popfit.likelihood.latent import Hierarchical
from popfit.long_run.communities import Community, communities
from popfit.long_run.replicates.following import at_limits, cage_fates, fate_cost
from popfit.long_run.replicates.result import (
    ENDS,
    DrawnValue,
    OwnFate,
    OwnValue,
    RandomParameter,
    ReplicateEstimate,
)
from popfit.records import Array, Indices, Mask, evenly_spaced

_PER_DRAW = 4  # as many as the smallest importance sample bears
_FEWEST_DRAWS, _MOST_DRAWS = 60, 400
_EFFORT = 30_000  # in units of `Objective.cost`
_BUDGET, _FEWEST_FATES, _MOST_FATES = 30_000, 40, 800  # plain fates in all; and for each cage


def affordable_draws(fit: Fit) -> int:
    """Of the medians and spreads, where each needs a search for every cage's values."""
    return int(np.clip(_EFFORT / max(fit.likelihood.objective.cost, 1), _FEWEST_DRAWS, _MOST_DRAWS))


def own_estimates(
    fit: Fit, draws: Array, rng: np.random.Generator
) -> tuple[tuple[ReplicateEstimate, ...], tuple[RandomParameter, ...]]:
    """Every cage, by treatment, and the distributions that they come from. `draws` is (S, k)."""
    likelihood = fit.likelihood
    objective = likelihood.offering(Hierarchical, "The values of each replicate")
    effects, cages = objective.effects, objective.cages
    x = draws[evenly_spaced(len(draws), affordable_draws(fit))]
    y = objective.given_counts(x, rng, _PER_DRAW)  # (D, 4, G, K)
    typical, likeliest = effects.typical(x), objective.likeliest(fit.x[None])[0]
    bears = np.nansum(np.abs(y - typical[:, None, None]), axis=(0, 1)) > 0  # (G, K)
    rows = np.array([effects.treatments.index(cages.cultures[code].treatment) for code in cages.culture])
    fates, found = dict(_fates(fit, cages, at_limits(fit, draws, np.concatenate(y)))), []
    for cage in np.argsort(rows, kind="stable"):
        row, values, culture = rows[cage], {}, cages.cultures[cages.culture[cage]]
        for effect, column in enumerate(effects.columns[row]):
            if column >= 0 and bears[cage, column]:
                spread = effects.spreads[row, [effect]]
                drawn, held = y[:, :, cage, column], _held_at_zero(fit, draws, spread.columns[0])
                values[effects.names[effect]] = OwnValue(
                    **vars(_summary(likeliest[cage, column], drawn, known=not held)),
                    shrinkage=_shrinkage(drawn, spread(x)[:, 0], effects.lognormal[effect]),
                )
        label = likelihood.data.replicates[cages.replicate[cage]]
        found.append(ReplicateEstimate(label, culture.treatment, culture.label, values, *fates[cage]))
    return tuple(found), tuple(_populations(fit, objective, draws, rows, bears))


def _held_at_zero(fit: Fit, draws: Array, column: int) -> bool:
    """Whether a spread ran to zero, and no draw says how far from zero it may be."""
    if column < 0 or np.ptp(draws[:, column]) > 0:
        return False
    return bool(np.isnan(fit.errors.stderr[column]))


def _summary(value: float, drawn: Array, known: bool) -> DrawnValue:
    finite = drawn[np.isfinite(drawn)]
    if not len(finite):
        return DrawnValue(float(value), np.nan, None)
    median, low, high = np.quantile(finite, [0.5, *ENDS]).tolist()
    return DrawnValue(float(value), median, (low, high) if known and low < high else None)


@np.errstate(all="ignore")
def _shrinkage(drawn: Array, spread: Array, lognormal: bool) -> float:
    """The variance of an effect given the counts, over that without them, from (D, 4) values and (D,) spreads.

    In a linear model it is the weight that the estimate gives to the median (Gelman and Pardoe's pooling factor).
    """
    left = (np.log(np.abs(drawn)) if lognormal else drawn).var(axis=1, ddof=1) / spread**2
    left = left[np.isfinite(left)]
    return min(float(left.mean()), 1.0) if len(left) else np.nan


def _fates(fit: Fit, cages: Cages, y: Array) -> Iterator[tuple[int, tuple[tuple[str, ...], OwnFate]]]:
    """From (N, G, K) draws of the cages' values."""
    conditional = fit.likelihood.conditional
    for community in communities(fit.likelihood):
        alike = set(community.cultures)
        members = np.flatnonzero(np.array([culture in alike for culture in cages.cultures])[cages.culture])
        if not len(members):
            continue
        cost = fate_cost(conditional, community, y[:, members].reshape(-1, y.shape[2]))
        count = min(len(y), int(np.clip(_BUDGET / cost / len(cages), _FEWEST_FATES, _MOST_FATES)))
        picked = evenly_spaced(len(y), count)
        for code in np.unique(cages.culture[members]):
            culture, own = cages.cultures[code], np.flatnonzero(cages.culture == code)
            values = y[picked, own[:, None]].reshape(-1, y.shape[2])
            fates = cage_fates(conditional, Community((culture,), community.time), [culture], values)
            for place, cage in enumerate(own.tolist()):
                yield cage, _likeliest_fate(fit, fates.select(place * count + np.arange(count)))


def _likeliest_fate(fit: Fit, fates: Fates) -> tuple[tuple[str, ...], OwnFate]:
    model, there = fit.likelihood.model, fates.introduced.sum(axis=0) > 0
    introduced, ends = names_present(model, there), fate_odds(model.states, fates).ends
    keys = [end.persisting if end.outcome.settled else end.outcome for end in ends]
    chances = dict.fromkeys(keys, 0.0)
    for key, end in zip(keys, ends, strict=True):
        chances[key] += end.probability
    likeliest = max(keys, key=chances.__getitem__)
    end = ends[keys.index(likeliest)]
    alike = (fates.kind == end.outcome) & (fates.persisting == np.isin(model.states, end.persisting)).all(
        axis=1
    )
    lost = names_present(model, fates.lost(there)[alike].mean(axis=0) > 0.5)
    all_persist = float((fates.settled & (fates.persisting == there).all(axis=1)).mean())
    return introduced, OwnFate(
        end.outcome, end.persisting, lost, min(chances[likeliest], 1.0), all_persist, ends
    )


def _populations(
    fit: Fit, objective: Hierarchical, draws: Array, rows: Indices, bears: Mask
) -> Iterator[RandomParameter]:
    """One for each median and spread that some cage's counts bear on."""
    effects, points = objective.effects, np.vstack([fit.x, draws])
    typical, spreads = effects.typical(points), effects.spreads
    for effect, name in enumerate(effects.names):
        sharing: dict[tuple[int, int, float], list[int]] = {}
        for cage, row in enumerate(rows):
            if (column := effects.columns[row, effect]) >= 0 and bears[cage, column]:
                sharing.setdefault(
                    (column, spreads.columns[row, effect], spreads.given[row, effect]), []
                ).append(row)
        for (column, place, _), members in sharing.items():
            spread = spreads[members[0], [effect]](points)[:, 0]
            yield RandomParameter(
                name=name,
                treatments=tuple(effects.treatments[row] for row in sorted(set(members))),
                lognormal=bool(effects.lognormal[effect]),
                replicates=len(members),
                typical=_summary(typical[0, column], typical[1:, column], known=True),
                spread_name=fit.likelihood.names[place] if place >= 0 else "",
                spread=_summary(spread[0], spread[1:], known=True),
            )

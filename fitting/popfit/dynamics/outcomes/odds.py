"""How probable each long-run outcome is, over a sample of parameter sets.

Every probability is a share of all the sets, so those that could not be classified lower them all.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import compress

import numpy as np

from popfit.dynamics.equilibria.batch import Classified
from popfit.dynamics.equilibria.stability import Stability
from popfit.dynamics.equilibria.system import groups
from popfit.dynamics.fate.follow import Fates
from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.outcomes import result
from popfit.records import Array


def odds(names: result.Species, found: Classified) -> result.Odds:
    """Sum up the equilibria of B parameter sets of a model with these state `names`."""
    count = len(found.states)
    sets, slots = np.nonzero(found.exists & found.classified[:, None])
    present = found.states[sets, slots] > 0
    communities, lists = [], [(list[result.Species](), list[result.Species]()) for _ in range(count)]
    faces = groups(np.packbits(present, axis=1))
    for rows in sorted(faces, key=lambda rows: (-present[rows[0]].sum(), (~present[rows[0]]).tolist())):
        communities.append(_community(names, found, sets[rows], slots[rows]))
        stability = found.stability[sets[rows], slots[rows]]
        for position, wanted in enumerate((Stability.STABLE, Stability.NON_HYPERBOLIC)):
            for member in sets[rows[stability == wanted]]:
                lists[member][position].append(communities[-1].species)
    tally = Counter((tuple(lists[i][0]), tuple(lists[i][1])) for i in np.flatnonzero(found.classified))
    stable = found.stable.sum(axis=1)[found.classified]
    return result.Odds(
        draws=count,
        unclassified=int((~found.classified).sum()),
        complete=bool(found.complete[found.classified].all() and found.classified.any()),
        coexistence=next((each.stable for each in communities if each.species == names), 0.0),
        multistable=float((stable > 1).sum() / count),
        no_stable_equilibrium=float((stable == 0).sum() / count),
        outcomes=tuple(result.StableSet(*key, times / count) for key, times in tally.most_common()),
        communities=tuple(communities),
    )


def _community(
    names: result.Species, found: Classified, sets: np.ndarray, slots: np.ndarray
) -> result.CommunityOdds:
    order = np.lexsort((found.eigenvalues[sets, slots, 0].real, sets))
    best = order[np.unique(sets[order], return_index=True)[1]]
    chosen = sets[best], slots[best]
    states, invasion = found.states[chosen], found.invasion[chosen]
    leading = found.eigenvalues[chosen][:, 0].real
    rates = {name: column[np.isfinite(column)] for name, column in zip(names, invasion.T, strict=True)}
    densities = {name: column for name, column in zip(names, states.T, strict=True) if column[0] > 0}
    return result.CommunityOdds(
        species=tuple(densities),
        exists=len(best) / len(found.states),
        stable=float(found.stable[chosen].sum() / len(found.states)),
        densities={name: result.Spread(*_quantiles(column)) for name, column in densities.items()},
        leading_eigenvalue=None if np.isnan(leading).all() else result.Spread(*_quantiles(leading)),
        invasion_rates={
            name: result.Invasion(*_quantiles(rate), float((rate > 0).mean()))
            for name, rate in rates.items()
            if len(rate)
        },
    )


def _quantiles(values: Array) -> tuple[float, float, float]:
    low, middle, high = np.nanquantile(values, [0.05, 0.5, 0.95]).tolist()
    return low, middle, high


def fate_odds(names: Sequence[str], fates: Fates) -> result.FateOdds:
    persisting = fates.persisting
    tally = Counter(
        (Fate(kind), tuple(compress(names, row))) for kind, row in zip(fates.kind, persisting, strict=True)
    )
    return result.FateOdds(
        ends=tuple(result.FateShare(*key, times / len(persisting)) for key, times in tally.most_common()),
        persists=dict(zip(names, persisting.mean(axis=0).tolist(), strict=True)),
        undetermined=float((fates.kind == Fate.UNDETERMINED).mean()),
    )

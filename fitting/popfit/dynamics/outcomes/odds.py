"""How probable each long-run outcome is, over a sample of parameter sets.

Every probability is a share of all the sets, so those that could not be classified lower them all.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from popfit.dynamics.equilibria.batch import Classified
from popfit.dynamics.equilibria.stability import Stability
from popfit.dynamics.equilibria.system import groups
from popfit.dynamics.fate.follow import Fate
from popfit.records import Array, Mask

Species = tuple[str, ...]
COLLAPSE = "collapse"  # the outcome of a start that the equations take below zero


@dataclass(frozen=True)
class Spread:
    q05: float
    q50: float
    q95: float


@dataclass(frozen=True)
class Invasion(Spread):
    positive: float  # probability, given that the equilibrium exists


@dataclass(frozen=True)
class CommunityOdds:
    """Equilibria with exactly these species. Spreads are over the sets that have one, and of its most stable."""

    species: Species
    exists: float
    stable: float
    densities: Mapping[str, Spread]
    leading_eigenvalue: Spread | None  # its real part; None if singular
    invasion_rates: Mapping[str, Invasion]


@dataclass(frozen=True)
class Outcome:
    """The stable equilibria that a set has, each named by its species."""

    stable: tuple[Species, ...]
    neutral: tuple[Species, ...]  # non-hyperbolic ones, such as a centre
    probability: float


@dataclass(frozen=True)
class Odds:
    draws: int
    unclassified: int
    complete: bool  # no equilibrium of any classified set can have been missed
    coexistence: float  # a stable equilibrium with every species
    multistable: float
    no_stable_equilibrium: float
    outcomes: tuple[Outcome, ...]  # exclusive, most probable first
    communities: tuple[CommunityOdds, ...]


@dataclass(frozen=True)
class End:
    outcome: str  # a name of Fate, in lower case, or COLLAPSE
    persisting: Species
    probability: float


@dataclass(frozen=True)
class FateOdds:
    ends: tuple[End, ...]  # exclusive, most probable first
    persists: Mapping[str, float]
    undetermined: float


def odds(names: Species, found: Classified) -> Odds:
    """Sum up the equilibria of B parameter sets of a model with these state `names`."""
    count = len(found.states)
    sets, slots = np.nonzero(found.exists & found.classified[:, None])
    present = found.states[sets, slots] > 0
    communities, lists = [], [(list[Species](), list[Species]()) for _ in range(count)]
    faces = groups(np.packbits(present, axis=1))
    for rows in sorted(faces, key=lambda rows: (-present[rows[0]].sum(), (~present[rows[0]]).tolist())):
        communities.append(_community(names, found, sets[rows], slots[rows]))
        stability = found.stability[sets[rows], slots[rows]]
        for position, wanted in enumerate((Stability.STABLE, Stability.NON_HYPERBOLIC)):
            for member in sets[rows[stability == wanted]]:
                lists[member][position].append(communities[-1].species)
    tally = Counter((tuple(lists[i][0]), tuple(lists[i][1])) for i in np.flatnonzero(found.classified))
    stable = found.stable.sum(axis=1)[found.classified]
    return Odds(
        draws=count,
        unclassified=int((~found.classified).sum()),
        complete=bool(found.complete[found.classified].all() and found.classified.any()),
        coexistence=next((each.stable for each in communities if each.species == names), 0.0),
        multistable=float((stable > 1).sum() / count),
        no_stable_equilibrium=float((stable == 0).sum() / count),
        outcomes=tuple(Outcome(*key, times / count) for key, times in tally.most_common()),
        communities=tuple(communities),
    )


def _community(names: Species, found: Classified, sets: np.ndarray, slots: np.ndarray) -> CommunityOdds:
    order = np.lexsort((found.eigenvalues[sets, slots, 0].real, sets))
    best = order[np.unique(sets[order], return_index=True)[1]]
    chosen = sets[best], slots[best]
    states, leading, invasion = (
        found.states[chosen],
        found.eigenvalues[chosen][:, 0].real,
        found.invasion[chosen],
    )
    rates = {name: column[np.isfinite(column)] for name, column in zip(names, invasion.T, strict=True)}
    densities = {name: column for name, column in zip(names, states.T, strict=True) if column[0] > 0}
    return CommunityOdds(
        species=tuple(densities),
        exists=len(best) / len(found.states),
        stable=float(found.stable[chosen].sum() / len(found.states)),
        densities={name: Spread(*_quantiles(column)) for name, column in densities.items()},
        leading_eigenvalue=None if np.isnan(leading).all() else Spread(*_quantiles(leading)),
        invasion_rates={
            name: Invasion(*_quantiles(rate), float((rate > 0).mean()))
            for name, rate in rates.items()
            if len(rate)
        },
    )


def _quantiles(values: Array) -> tuple[float, float, float]:
    low, middle, high = np.nanquantile(values, [0.05, 0.5, 0.95]).tolist()
    return low, middle, high


def fate_odds(
    names: Sequence[str], kind: np.ndarray, present: Mask, collapsed: Mask | bool = False
) -> FateOdds:
    """Sum up the (B,) `kind` and (B, n) `present` of some `Fates`, and (B,) whether any species `collapsed`."""
    collapsed = np.broadcast_to(collapsed, kind.shape)
    present = present & np.isin(kind, (Fate.EQUILIBRIUM, Fate.FLUCTUATING))[:, None]
    tally = Counter(
        (COLLAPSE if fell else Fate(code).name.lower(), tuple(names[i] for i in np.flatnonzero(row).tolist()))
        for code, row, fell in zip(kind, present, collapsed, strict=True)
    )
    return FateOdds(
        ends=tuple(End(*key, times / len(kind)) for key, times in tally.most_common()),
        persists=dict(zip(names, present.mean(axis=0).tolist(), strict=True)),
        undetermined=float(((kind == Fate.UNDETERMINED) & ~collapsed).mean()),
    )

"""An outcome: the set of attractors that one parameter set allows. Its tipping points, and its odds over many sets."""

from collections.abc import Mapping
from dataclasses import dataclass

from popfit.dynamics.fate.kinds import Fate

Species = tuple[str, ...]

FARTHEST = 10.0
"""Each parameter is multiplied and divided by up to this factor, within its bounds. One that may
change sign is not divided, but taken through zero."""


@dataclass(frozen=True, order=True)
class CoarseAttractor:
    """An attractor known only by the fate of the starts that reach it, and by its species if they settle."""

    type: Fate
    species: Species

    def __str__(self) -> str:
        if not self.type.settled:
            return "unbounded growth" if self.type == Fate.UNBOUNDED else str(self.type)
        if not self.species:
            return "all extinct"
        return f"{' + '.join(self.species)} {'steady' if self.type == Fate.EQUILIBRIUM else self.type}"


Outcome = tuple[CoarseAttractor, ...]
"""With more than one attractor, the start decides."""

UNDETERMINED = CoarseAttractor(Fate.UNDETERMINED, ())


def outcome_label(outcome: Outcome) -> str:
    counts = {attractor: outcome.count(attractor) for attractor in outcome}
    return ", or ".join(f"{a}" if count == 1 else f"{a} at {count} levels" for a, count in counts.items())


@dataclass(frozen=True)
class TippingPoint:
    parameter: str
    value: float  # at which the outcome changes
    change: float  # as a fraction of the present value: 0.18 is 18% more
    outcome: Outcome  # just beyond it
    exact: bool  # a stable equilibrium comes or goes there; otherwise it was located by simulation


@dataclass(frozen=True)
class Tipping:
    """`points` are nearest first. A direction in which nothing changes has none."""

    outcome: Outcome = ()
    points: tuple[TippingPoint, ...] = ()
    varied: tuple[str, ...] = ()
    note: str | None = None  # why there was no search
    farthest_factor: float = FARTHEST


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
class StableSet:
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
    outcomes: tuple[StableSet, ...]  # exclusive, most probable first
    communities: tuple[CommunityOdds, ...]


@dataclass(frozen=True)
class FateShare:
    outcome: Fate
    persisting: Species
    probability: float


@dataclass(frozen=True)
class FateOdds:
    ends: tuple[FateShare, ...]  # exclusive, most probable first
    persists: Mapping[str, float]
    undetermined: float

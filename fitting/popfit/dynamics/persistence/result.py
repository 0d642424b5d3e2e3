"""Whether a community is permanent, and the sets on its boundary that decide it."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass

from popfit.dynamics.fate.kinds import Fate, Oscillation


class Permanence(enum.StrEnum):
    PERMANENT = "permanent"
    NOT_PERMANENT = "not permanent"
    UNDETERMINED = "undetermined"


class Basis(enum.StrEnum):
    PROVED = "proved"
    NUMERICAL = "numerical"


@dataclass(frozen=True)
class BoundarySet:
    """An equilibrium or attractor without some species."""

    type: Fate | Oscillation
    species: tuple[str, ...]
    attracting: bool  # while the missing species stay away
    state: Mapping[str, float] | None  # of an equilibrium
    period: float | None  # of a cycle
    invasion_rates: Mapping[str, float | None]  # long-run growth rate of each missing species when rare

    @property
    def label(self) -> str:
        if not self.species:
            return "the empty community"
        nouns = {Oscillation.CHAOTIC: "chaotic attractor", Fate.UNDETERMINED: "unsettled orbit"}
        return f"the {nouns.get(self.type, self.type)} of {' + '.join(self.species)}"

    @property
    def resists(self) -> bool:
        """Whether no missing species can invade."""
        return bool(self.invasion_rates) and all((rate or 0) < 0 for rate in self.invasion_rates.values())


@dataclass(frozen=True)
class Direction:
    shares: Mapping[str, float]  # of the rare species; they add up to 1
    growth_rate: float  # of their total: the point attracts along this direction if negative, else repels
    stable: bool  # neighbouring directions turn towards this one
    invasion_rates: Mapping[str, float | None]  # growth rate of the share of each species that has none

    @property
    def collapses(self) -> bool:
        """Whether some community with every species present falls in along this direction."""
        return self.growth_rate < 0 and all((rate or 0) < 0 for rate in self.invasion_rates.values())


@dataclass(frozen=True)
class BlowUp:
    state: Mapping[str, float]
    rates: Mapping[str, str]  # each rare species' first-order rate, as a formula; empty if there is none
    directions: tuple[Direction, ...]
    complete: bool
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Persistence:
    verdict: Permanence
    basis: Basis | None  # None if undetermined
    reason: str  # a whole sentence
    boundary: tuple[BoundarySet, ...] = ()
    singular: tuple[BlowUp, ...] = ()

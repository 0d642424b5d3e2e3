"""The attractors at one set of parameter values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from popfit.dynamics.fate.kinds import Fate, Oscillation
from popfit.records import BULKY, Array, Frame, Indices, Storable, as_frame, jsonable

NEUTRAL_CYCLES = (
    "The orbits are closed, but neither attract nor repel: each start keeps a cycle of its own, so the size "
    "of the cycles depends on the start for ever."
)


@dataclass(frozen=True, eq=False)
class Attractor:
    """Rates are per unit of the model's time. What does not apply to the `type` is None."""

    type: Fate | Oscillation  # a fluctuation is named, or else undetermined
    species: tuple[str, ...]  # those present; of a collapse, those that go below zero
    basin_fraction: float = 0.0  # of the starts that were tried
    state: Mapping[str, float] | None = None  # of an equilibrium
    range: Mapping[str, tuple[float, float]] | None = None
    period: float | None = None
    peaks: Mapping[str, int] | None = None  # of each species, in one period
    floquet_multipliers: tuple[complex, ...] | None = None  # the 1 along the cycle, then largest first
    lyapunov_exponents: tuple[float, ...] | None = None  # of chaos, among the species present
    lyapunov_errors: tuple[float, ...] | None = None  # their standard errors
    invasion_rates: Mapping[str, float] | None = None  # growth rate of each absent species when rare
    note: str | None = None
    orbit: Array | None = field(default=None, repr=False, metadata=BULKY)
    """(K, n) at equal steps of time: one period of a cycle, a stretch of chaos, or the one equilibrium."""

    def to_json(self) -> dict[str, Any]:
        return jsonable(self)


@dataclass(frozen=True)
class Start:
    state: Mapping[str, float]
    attractor: int  # its place in the list


@dataclass(frozen=True, eq=False)
class BasinSlice:
    """The attractor reached from each point of a plane of starts."""

    states: tuple[str, str]  # along x, then y
    x: Array  # (X,)
    y: Array  # (Y,)
    held: Mapping[str, float]  # the other states
    attractor: Indices  # (Y, X) places in the list


@dataclass(frozen=True, repr=False, eq=False)
class Attractors(Storable):
    """A sequence of attractors, largest basin first."""

    model: str
    states: tuple[str, ...]
    attractors: tuple[Attractor, ...]
    start_count: int
    box: Mapping[str, tuple[float, float]] | None  # where the starts were drawn; None if they were given
    starts: tuple[Start, ...] = ()  # those that were given
    slice: BasinSlice | None = None

    def __iter__(self) -> Iterator[Attractor]:
        return iter(self.attractors)

    def __len__(self) -> int:
        return len(self.attractors)

    def __getitem__(self, index: int) -> Attractor:
        return self.attractors[index]

    def to_frame(self) -> Frame:
        """One row per attractor."""
        rows = [
            [
                str(each.type),
                " + ".join(each.species),
                each.basin_fraction,
                each.period,
                each.lyapunov_exponents[0] if each.lyapunov_exponents else None,
                *(end for name in self.states for end in (each.range[name] if each.range else (None, None))),
            ]
            for each in self
        ]
        ranges = [f"{name} {end}" for name in self.states for end in ("low", "high")]
        return as_frame(rows, columns=["type", "species", "basin fraction", "period", "Lyapunov", *ranges])

    def _heading(self) -> str:
        notes = [each.note for each in self if each.note]
        return "\n".join([f"{self.model}: where {self.start_count:,} starts end up", *dict.fromkeys(notes)])

"""The equilibria of one set of parameter values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from popfit.records import Frame, Tabular, as_frame, jsonable


@dataclass(frozen=True)
class Equilibrium:
    """Rates are per unit of the model's time, and times are in that unit."""

    state: Mapping[str, float]
    species: tuple[str, ...]  # those present
    eigenvalues: tuple[complex, ...] | None  # largest real part first; None if singular
    stability: str  # stable, unstable, non-hyperbolic or singular
    kind: str  # such as "stable focus"
    return_time: float | None  # if stable: the time in which a small disturbance shrinks by a factor e
    period: float | None  # of the least damped oscillation about it
    invasion_rates: Mapping[str, float | None]  # growth rate of each absent species when rare


@dataclass(frozen=True)
class Continuum:
    """A line or surface of equilibria."""

    species: tuple[str, ...]
    dimension: int
    example: Mapping[str, float]


@dataclass(frozen=True, repr=False)
class Equilibria(Tabular):
    """A sequence of equilibria, fewest species first. `complete`: proved to be all there are."""

    model: str
    states: tuple[str, ...]
    equilibria: tuple[Equilibrium, ...]
    complete: bool
    notes: tuple[str, ...] = ()  # why the list is not complete
    continua: tuple[Continuum, ...] = ()
    forced: bool = False

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self.equilibria)

    def __len__(self) -> int:
        return len(self.equilibria)

    def __getitem__(self, index: int) -> Equilibrium:
        return self.equilibria[index]

    @property
    def stable(self) -> tuple[Equilibrium, ...]:
        return tuple(point for point in self if point.stability == "stable")

    def to_json(self) -> dict[str, Any]:
        keys = ("model", "equilibria", "complete", "continua", "forced", "notes")
        return {key: jsonable(getattr(self, key)) for key in keys}

    def to_frame(self) -> Frame:
        """One row per equilibrium."""
        rows = [
            [
                *point.state.values(),
                point.stability,
                point.kind,
                point.eigenvalues[0].real if point.eigenvalues else None,
                point.return_time,
                point.period,
                ", ".join(name for name, rate in point.invasion_rates.items() if (rate or 0) > 0),
            ]
            for point in self
        ]
        columns = ["stability", "kind", "leading real part", "return time", "period", "can invade"]
        return as_frame(rows, columns=[*self.states, *columns])

    def __repr__(self) -> str:
        return Tabular.__repr__(self) if self.equilibria else self._heading()

    def _heading(self) -> str:
        count = f"{len(self)} {'equilibrium' if len(self) == 1 else 'equilibria'}"
        return "\n".join(
            [f"{self.model}: {count}{', and no other' if self.complete else ' found'}", *self.notes]
        )

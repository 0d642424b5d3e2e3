"""What sections are made of. Every string is plain text: the page escapes it.

A bare `str` is a paragraph. Figures and tables are numbered by the page, so captions carry no number.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Cell = str | int | float | None


@dataclass(frozen=True)
class Heading:
    """A subheading, such as a model's name."""

    text: str


@dataclass(frozen=True)
class Caution:
    """A paragraph set off as a warning."""

    text: str


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Code:
    """Text shown as typed: a command or a file."""

    text: str


@dataclass(frozen=True)
class Table:
    """Floats are shown by `wording.number`, None as a dash; columns of numbers are aligned right.

    `strong` holds the indices of rows to set in bold.
    """

    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    strong: Sequence[int] = ()

    @classmethod
    def by_column(
        cls, caption: str, columns: Mapping[str, Sequence[Cell]], strong: Sequence[int] = ()
    ) -> Table:
        return cls(caption, list(columns), [list(row) for row in zip(*columns.values(), strict=True)], strong)


@dataclass(frozen=True)
class Plot:
    """A figure from `style.panels`. `name`, made safe and unique, names its file in figures/.

    The page rasterises dense artists and, when the data are simulated, says so inside the figure.
    """

    name: str
    figure: Figure
    caption: str


@dataclass(frozen=True)
class Equations:
    """Formulas as typed in a model file, by name: `rates` are typeset as d(name)/dt, `others` as name."""

    rates: Mapping[str, str]
    others: Mapping[str, str]


@dataclass(frozen=True)
class Folded:
    """Detail that opens on a click, such as the same figure for the models that lost."""

    summary: str
    blocks: Sequence[Block]


Block = str | Heading | Caution | Bullets | Code | Table | Plot | Equations | Folded


def best_in_full(title: str, findings: Mapping[str, Sequence[Block]]) -> list[Block]:
    """The first model's blocks, then those of each other model, folded under the `title` and its name."""
    best, *others = findings
    return [*findings[best], *(Folded(f"{title} {name}", findings[name]) for name in others)]

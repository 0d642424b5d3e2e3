"""Tables and figures made ready for the page: numbered, formatted and drawn."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral

from popfit.report.page.blocks import Block, Cell, Folded, Plot, Table
from popfit.report.page.images import image
from popfit.report.page.section import Sentence
from popfit.wording import MISSING, number

_EMS_PER_INCH = 7.3
_LONGEST_LABEL = 24
_NUMERIC = re.compile(r"(?:[-+−±<>≤≥≈ (\[]|above|below)*[\d∞](?:[-+−±×.,%*e/()\[\] \d⁻⁰¹²³⁴⁵⁶⁷⁸⁹∞i]|to|of)*")


@dataclass(frozen=True)
class SetTable:
    number: str
    caption: str
    columns: Sequence[str]
    styles: list[str]  # a CSS class for each column
    rows: list[list[str]]
    strong: Sequence[int]


@dataclass(frozen=True)
class SetFigure:
    number: str
    caption: str
    path: str
    svg: bytes
    width: float  # em


@dataclass(frozen=True)
class SetSection:
    title: str
    blocks: list[object]
    sentences: Sequence[Sentence]


@dataclass
class Layout:
    """Sets blocks in the order they appear, and keeps the figures' files.

    Folded tables and figures are numbered apart, S1, S2, ..., so the numbers in sight have no gaps.
    """

    simulated: bool
    files: dict[str, bytes] = field(default_factory=dict)
    _counts: Counter[tuple[type, bool]] = field(default_factory=Counter)

    def set(self, blocks: Iterable[Block], folded: bool = False) -> list[object]:
        return [self._set(block, folded) for block in blocks]

    def _set(self, block: Block, folded: bool) -> object:
        if isinstance(block, Folded):
            return Folded(block.summary, self.set(block.blocks, folded=True))  # type: ignore[arg-type]
        if not isinstance(block, Table | Plot):
            return block
        self._counts[type(block), folded] += 1
        label = ("S" if folded else "") + str(self._counts[type(block), folded])
        return self._table(block, label) if isinstance(block, Table) else self._figure(block, label)

    def _caption(self, caption: str) -> str:
        caption = caption.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
        unsaid = self.simulated and "simulated" not in caption.lower()
        return f"{caption} Simulated data." if unsaid else caption

    def _table(self, table: Table, label: str) -> SetTable:
        rows = [[_text(cell) for cell in row] for row in table.rows]
        styles = [_style([row[index] for row in rows]) for index in range(len(table.columns))]
        return SetTable(label, self._caption(table.caption), table.columns, styles, rows, table.strong)

    def _figure(self, plot: Plot, label: str) -> SetFigure:
        svg = image(plot.figure, "svg", simulated=self.simulated)
        # The number keeps names apart, and nothing in a user's label can lead out of the folder.
        path = f"figures/{label.zfill(2)}-{re.sub(r'[^a-z0-9]+', '-', plot.name.lower())[:60].strip('-')}.svg"
        self.files[path] = svg
        width = round(plot.figure.get_figwidth() * _EMS_PER_INCH, 1)
        return SetFigure(label, self._caption(plot.caption), path, svg, width)


def _text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return f"{cell:,}".replace("-", "−") if isinstance(cell, Integral) else number(cell)


def _style(column: list[str]) -> str:
    filled = set(column) - {"", MISSING}
    longest = max(map(len, filled), default=0)
    if longest <= 2 * _LONGEST_LABEL and 3 * sum(bool(_NUMERIC.fullmatch(c)) for c in filled) >= len(filled):
        return "number"
    return "label" if longest <= _LONGEST_LABEL else "prose"

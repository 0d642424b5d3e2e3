"""Users' names and labels on their way into file names and spreadsheets."""

import re
from collections.abc import Iterable
from pathlib import Path

from popfit.records import Frame

LONGEST_STEM = 50
SAFE_STEM = re.compile(r"\w[\w.-]*")

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """For each name, a part of a file name that is harmless, and distinct even where case is ignored."""
    stems: dict[str, str] = {}
    for name in names:
        plain = re.sub(r"[^\w.-]+|\.{2,}", "-", name)[:LONGEST_STEM].strip(".-") or "model"
        stem, copies = plain, 1
        while stem.casefold() in map(str.casefold, stems.values()):
            copies += 1
            stem = f"{plain}-{copies}"
        stems[name] = stem
    return stems


def write_table(table: Frame, path: Path) -> None:
    """A CSV file, without the index, in which no text is a formula to a spreadsheet."""
    table = table.rename(columns=_as_text)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufc":
            table.isetitem(position, table.iloc[:, position].astype(object).map(_as_text))
    text = table.to_csv(index=False, lineterminator="\n")
    # Excel reads UTF-8 only after a byte-order mark, which trips older R; plain ASCII needs none.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

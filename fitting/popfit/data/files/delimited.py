"""Split CSV, TSV and space-separated text into rows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from popfit.data.files.header import ROWS_SEARCHED, NumberedRow, find_header, is_comment, table_from_rows
from popfit.data.files.limits import check_size
from popfit.data.options import DataOptions
from popfit.data.table.cells import has_figures, quoted
from popfit.data.table.table import Notes, RawTable
from popfit.errors import InputError

_NAMES = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
_SNIFFED_BYTES = 100_000


def read_delimited(source: str, content: bytes, options: DataOptions, notes: Notes) -> RawTable:
    """`content` is UTF-8."""
    content = content.rstrip(b"\x1a").replace(b"\r\r\n", b"\n")
    check_size(source, "rows", max(content.count(b"\n"), content.count(b"\r")) - ROWS_SEARCHED)
    declared = re.match(rb'"?sep=([\t -~])"?[,;\t ]*(?=[\r\n])', content, re.IGNORECASE)
    if declared:
        content = content[declared.end() :]
    if options.delimiter is not None:
        delimiter = {name: sign for sign, name in _NAMES.items()}.get(options.delimiter, options.delimiter)
    else:
        delimiter = declared[1].decode() if declared else _sniff(source, content)
    if len(delimiter) != 1 or delimiter in '"\r\n\0':
        raise InputError(
            f"{source}: {quoted(delimiter)} cannot separate cells. Set `delimiter` to one character or to "
            f"one of: {', '.join(_NAMES.values())}."
        )
    if delimiter != "," and options.delimiter is None and not declared:
        notes.guesses.append(f"Cells were taken to be separated by {_NAMES[delimiter]}s.")
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8")
    return table_from_rows(source, _rows(source, lines, delimiter), options, notes, delimiter)


def _rows(source: str, lines: Iterable[str], delimiter: str) -> Iterator[NumberedRow]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    # A lone quotation mark in a comment must not open a cell.
    lines = (line.replace('"', "") if line[:2] == "# " else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = extra_lines = 0
    try:
        for number, cells in enumerate(reader, 1):
            if reader.line_num > number + extra_lines:
                extra_lines = reader.line_num - number
                _check_quotes(source, number, cells, delimiter)
            if delimiter == " " and cells[:1] == ["#"] and len(cells) > 1:
                cells[:2] = [f"# {cells[1]}"]
            if "".join(cells).strip():
                yield number, cells  # type: ignore[misc]
    except csv.Error as error:
        raise InputError(
            f"{source}, row {number + 1}: a cell runs on without end. Look for a quotation mark that is "
            "never closed, and check that the file is a table."
        ) from error


def _check_quotes(source: str, number: int, cells: list[str], delimiter: str) -> None:
    """A ditto mark or an inch sign opens a quotation that swallows the rows after it."""
    for position, cell in enumerate(cells):
        for line in cell.split("\n")[1:]:
            pieces = line.split(delimiter)
            if len(pieces) > max(position, 1) and any(map(has_figures, pieces)):
                raise InputError(
                    f"{source}, row {number}, column {position + 1}: a quotation mark opens a cell that "
                    f"swallows the row {quoted(line)}. Remove or close the quotation mark."
                )


def _sniff(source: str, content: bytes) -> str:
    """The separator that gives a header over the most numbers. csv.Sniffer is misled by decimal commas."""
    lines = io.StringIO(content[:_SNIFFED_BYTES].decode(errors="ignore"), newline=None).readlines()
    lines = [
        line[:20_000].replace('"', "") if line.count('"') % 2 else line for line in lines[:ROWS_SEARCHED]
    ]

    def merit(delimiter: str) -> tuple[bool, bool, int]:
        head = list(islice(_rows(source, lines, delimiter), ROWS_SEARCHED))
        header = find_header(head)
        body = [cells for number, cells in head if header is None or number > header.last_row]
        split = [cells for cells in body if len(cells) > 1 and not is_comment(cells)][:40]
        figures = sum(has_figures(cell) for cells in split for cell in cells[:50])
        # Labels and dates hold spaces too, so spaces count only when nothing else will do.
        return header is not None and figures >= max(1, len(split) / 2), delimiter != " ", figures

    present = [delimiter for delimiter in _NAMES if any(delimiter in line for line in lines)]
    return max(present, key=merit, default=",")

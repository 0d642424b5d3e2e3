"""Read one sheet of an .xlsx, .xls or .ods workbook."""

import io
import re
import zipfile
import zlib

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from popfit.data.files.header import ROWS_SEARCHED, NumberedRow, find_header, table_from_rows
from popfit.data.files.limits import check_size
from popfit.data.options import DataOptions
from popfit.data.summary import listed
from popfit.data.table.cells import RawCell, as_cell, has_figures, quoted, tidy
from popfit.data.table.table import Notes, RawTable, matches
from popfit.errors import InputError, unknown

_DAMAGE = (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeError)
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^<>]*?\br="([A-Z]{1,3})(\d{1,9})"[^<>]*(?<!/)>')
# calamine passes off these cells as empty (or, in .ods, as zero). As text, they get named in a message.
_REVEALED = (
    (re.compile(rb'(<(?:\w+:)?c [^<>]*?)\bt="e"'), rb'\1t="str"'),
    (
        re.compile(rb'<c (r="\w+")(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'),
        rb'<c \1 t="str"><v>=(a formula saved without its result)</v></c>',
    ),
    (
        re.compile(rb'office:value-type="\w+" office:[\w-]+="[^"]*" calcext:value-type="error"'),
        rb'office:value-type="string"',
    ),
)


def read_workbook(source: str, content: bytes, options: DataOptions, notes: Notes) -> RawTable:
    try:
        if content.startswith(b"PK"):
            content = _with_errors_as_text(source, content)
        else:
            notes.guesses.append(
                "In an .xls file, errors such as #DIV/0! count as gaps; .xlsx has them named."
            )
        with CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
            name, rows = _chosen_sheet(source, book, options, notes)
            if len(book.sheet_names) > 1:
                source = f"{source} (sheet {quoted(name)})"
    except BaseException as error:
        # A damaged .xls can make calamine's Rust panic, and that exception's class cannot be imported.
        if not isinstance(error, _DAMAGE) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{source} cannot be opened as a workbook: it is damaged, locked by a password, or another kind "
            "of file. Open it in your spreadsheet program and save it again as .xlsx or CSV."
        ) from error
    return table_from_rows(source, rows, options, notes)


def _chosen_sheet(
    source: str, book: CalamineWorkbook, options: DataOptions, notes: Notes
) -> tuple[str, list[NumberedRow]]:
    names = book.sheet_names
    if options.sheet is not None:
        found = matches(str(options.sheet), [tidy(name) for name in names])
        if not found and str(options.sheet) in map(str, range(1, len(names) + 1)):
            found = [int(options.sheet) - 1]
        if len(found) != 1:
            raise unknown("sheet", str(options.sheet), names, source)
        return names[found[0]], _rows(source, book, names[found[0]])
    shown = {
        sheet.name: _rows(source, book, sheet.name)
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    }
    tables = [name for name, rows in shown.items() if rows]
    for time in (None, options.time):
        tables = [name for name in tables if _holds_table(shown[name], time)] or tables
    if not tables:
        raise InputError(f"{source} is empty. Save or export the table again.")
    if len(tables) > 1:
        choices = listed([quoted(name) for name in tables], 20)
        raise InputError(
            f"{source}: cannot tell which sheet holds the counts. Set `sheet` to one of: {choices}."
        )
    if sum(map(bool, shown.values())) > 1:
        notes.guesses.append(f"Read sheet {quoted(tables[0])}, the only one with such a table (see `sheet`).")
    return tables[0], shown[tables[0]]


def _holds_table(rows: list[NumberedRow], time: str | None) -> bool:
    header = find_header(rows[:ROWS_SEARCHED], time)
    if header is None or (time is not None and not matches(time, header.names)):
        return False
    return any(sum(map(has_figures, cells)) > 1 for n, cells in rows[:ROWS_SEARCHED] if n > header.last_row)


def _rows(source: str, book: CalamineWorkbook, name: str) -> list[NumberedRow]:
    sheet = book.get_sheet_by_name(name)
    last_row, last_column = sheet.end or (0, 0)
    check_size(source, "workbook cells", (last_row + 1) * (last_column + 1))
    grid: list[list[RawCell]] = [list(map(as_cell, row)) for row in sheet.to_python(skip_empty_area=False)]
    # A name merged down several rows belongs to each. A merged number may be one count, so it is not copied.
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left == right and top < len(grid) and left < len(grid[top]):
            merged = grid[top][left]
            if isinstance(merged, str) and not re.fullmatch(r"[\d., ]*", merged):
                for cells in grid[top + 1 : bottom + 1]:
                    cells[left] = merged
    return [
        (number, cells)
        for number, cells in enumerate(grid, 1)
        if any(not isinstance(cell, str) or cell.strip() for cell in cells)
    ]


def _with_errors_as_text(source: str, content: bytes) -> bytes:
    """A copy of a zipped workbook, checked for size."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(copy, "w") as rewritten:
        check_size(f"{source}, unpacked,", "bytes", sum(part.file_size for part in archive.infolist()))
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml|content\.xml", name):
                _check_extent(source, part)
                for pattern, replacement in _REVEALED:
                    part = pattern.sub(replacement, part)
            rewritten.writestr(name, part)
    return copy.getvalue()


def _check_extent(source: str, xml: bytes) -> None:
    """calamine allocates a sheet's whole rectangle, and ends the process if a far-off cell prevents it."""
    height, columns = 0, {b"A"}
    for cell in _FILLED_CELL.finditer(xml):
        columns.add(cell[1])
        height = max(height, int(cell[2]))
    last = max(columns, key=lambda letters: (len(letters), letters))
    width = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(last)))
    check_size(f"{source}, which reaches to {last.decode()}{height},", "workbook cells", height * width)

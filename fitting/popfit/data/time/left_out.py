"""Counts that `where` and `skip_rows` leave out still mark when the experiment began."""

from collections.abc import Callable

import numpy as np

from popfit.data.options import DataOptions, as_list
from popfit.data.table.cells import RawCell, is_missing, loose, tidy
from popfit.data.table.labels import Labels, combinations
from popfit.data.table.numerals import missing_codes
from popfit.data.table.table import RawTable, matches


def holds_counts(table: RawTable, options: DataOptions) -> np.ndarray:
    """Whether each row (n,) has anything but gaps for the quantities that are read."""
    codes = {loose(code) for code in missing_codes(options)}
    names = list((options.columns or {}).values())

    def filled(header: str) -> np.ndarray:
        column = table.column(header)
        # Most cells are plain digits, and a million distinct ones would take seconds to look at singly.
        texts = column.raw.astype(np.dtypes.StringDType())
        found = np.strings.isdigit(np.strings.replace(texts, ".", "")) & (not codes)
        found[~found] = column.at(~found).where(lambda cell: not (is_missing(cell) or loose(cell) in codes))
        return found

    if options.species is None or options.value is None:
        return np.any([filled(name) for name in names], axis=0)
    species = table.column(options.species)
    labels = [tidy(cell) for cell in species.cells]
    wanted = {loose(labels[position]) for name in names for position in matches(name, labels)}
    return filled(options.value) & species.where(lambda cell: loose(cell) in wanted)


def replicate_codes(
    left_out: RawTable, table: RawTable, replicates: Labels, options: DataOptions
) -> np.ndarray:
    """Which of `table`'s replicates each row (m,) of `left_out` belongs to; -1 for none."""
    headers = as_list(options.treatment) + as_list(options.replicate)

    def keys(part: RawTable, index: np.ndarray, spelling: Callable[[RawCell], str]) -> list[tuple[str, ...]]:
        columns = [part.column(header).raw for header in headers]
        return [tuple(spelling(cells[row]) for cells in columns) for row in index]

    kept = np.unique(replicates.codes, return_index=True)[1]
    groups = combinations([left_out.column(header) for header in headers], len(left_out.rows))
    examples = np.unique(groups, return_index=True)[1]
    codes = np.full(len(examples), -1)
    for spelling in (loose, tidy):  # the exact spelling wins, as cages a and A may be two
        known = {key: code for code, key in enumerate(keys(table, kept, spelling))}
        found = np.array([known.get(key, -1) for key in keys(left_out, examples, spelling)], dtype=np.int64)
        codes = np.where(found >= 0, found, codes)
    return codes[groups]

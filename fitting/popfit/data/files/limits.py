"""Sizes past which a table is refused at once, rather than exhausting memory."""

from popfit.errors import InputError

LIMITS = {
    "bytes": 250_000_000,
    "rows": 2_000_000,
    "columns": 2_000,
    "cells": 30_000_000,
    "workbook cells": 10_000_000,
}


def check_size(source: str, what: str, size: int) -> None:
    if size > LIMITS[what]:
        raise InputError(
            f"{source} holds more than {LIMITS[what]:,} {what}, the most that popfit reads. "
            "Save only the rows and columns to be fitted in a new file."
        )

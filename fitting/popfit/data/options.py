"""How to read a table: the `[data]` table of a study file, and the keywords of `read_data`."""

import datetime
from typing import Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, PositiveInt

Item = TypeVar("Item")
CellValue = str | int | float | bool | datetime.datetime | datetime.date
Moment = FiniteFloat | datetime.datetime | datetime.date | str


class DataOptions(BaseModel):
    """docs/data-files.md explains each key."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    file: str | None = None
    simulated: bool = False

    # Which columns hold what.
    time: str | None = None
    columns: dict[str, str] | None = None
    replicate: str | list[str] | None = None
    treatment: str | list[str] | None = None
    species: str | None = None
    value: str | None = None
    sd: str | dict[str, str] | None = None

    # Time.
    t0: Moment | None = None
    time_unit: str | None = None
    recorded_in: str | None = None
    clock: str | None = None
    dates: Literal["day-first", "month-first", "year-first", "excel"] | None = None
    start: Moment | dict[str, Moment] | None = None

    # Which rows and cells count.
    where: dict[str, CellValue | list[CellValue]] = Field(default_factory=dict)
    skip_rows: list[PositiveInt] = Field(default_factory=list)
    missing: CellValue | list[CellValue] = Field(default_factory=list)
    zero_after_loss: bool | list[str] = False

    # The file's form, for when it cannot be told from the file.
    sheet: str | PositiveInt | None = None
    header_row: PositiveInt | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None


def as_list(option: Item | list[Item] | None) -> list[Item]:
    """For the options that take one item or several."""
    return option if isinstance(option, list) else [] if option is None else [option]

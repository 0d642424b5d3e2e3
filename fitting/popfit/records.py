"""What every result object and saved file has in common."""

import dataclasses
import enum
import math
import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from pandas import DataFrame as Frame
else:
    Frame = Any  # pandas is slow to import, and workers and most commands never make a table

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

UNLIMITED = 1e150  # stands for a parameter value of infinity, which neither the solver nor JSON would take
VANISHING = (
    1e-100  # positive parameter values below this stand for zero, but keep their ratios to one another
)

# How a field of a dataclass is stored, as in `treatment: str = field(default="", metadata=SPARSE)`.
SPARSE = {"stored": "only if it differs from its default"}
INLINE = {"stored": "as its own fields, among those of its owner"}
BULKY = {"stored": "outside results.json, since only figures need it"}
UNSAVED = {"stored": "not at all"}


def stored(value: Any) -> dict[str, Any]:
    """A dataclass as the table that results.json holds for it, one level deep."""
    table: dict[str, Any] = {}
    for field in dataclasses.fields(value):
        item = getattr(value, field.name)
        if field.metadata == INLINE:
            table |= {} if item is None else stored(item)
        elif not field.metadata or (field.metadata == SPARSE and not _is_default(item, field)):
            table[field.name] = item
    return table


def _is_default(item: object, field: dataclasses.Field[object]) -> bool:
    default = field.default_factory() if callable(field.default_factory) else field.default
    return item is default or (default is not None and item == default)


def jsonable(value: Any) -> Any:
    """`value` as strict JSON data: what is undefined or infinite becomes None, a complex number [re, im]."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, complex):
        return [jsonable(value.real), jsonable(value.imag)]
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if dataclasses.is_dataclass(value):
        return jsonable(stored(value))
    return value


def as_frame(*content: Any, **labels: Any) -> Frame:
    import pandas

    return pandas.DataFrame(*content, **labels)


def stacked(frames: Iterable[Frame]) -> Frame:
    import pandas

    return pandas.concat(frames)


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` whole or not at all, whatever interrupts the writing."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class Batch:
    """A dataclass of arrays that share their first axis."""

    def select(self, rows: Mask | Indices) -> Self:
        """The rows picked by a mask or by their numbers, which may repeat."""
        return type(self)(*(array[rows] for array in vars(self).values()))

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        """The rows of one or more batches, in order."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


class Tabular:
    """Prints a result as its heading and its table, in a terminal or a notebook.

    Declare subclasses with `@dataclass(frozen=True, repr=False)` so that this `__repr__` stands.
    """

    def to_frame(self) -> Frame:
        raise NotImplementedError

    def _shown(self) -> Frame:
        return self.to_frame()

    def _heading(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self._shown().to_string(max_rows=60)}"

    def _repr_html_(self) -> str:
        from html import escape

        heading = escape(self._heading()).replace("\n", "<br>")
        return f"<p>{heading}</p>{self._shown().to_html(max_rows=60)}"


class Storable(Tabular):
    """The result of an analysis, which has a form in JSON too."""

    def summary(self) -> object:
        """The dataclass that holds what is stored of it: by default its own fields."""
        return self

    def to_json(self) -> dict[str, Any]:
        return jsonable(self.summary())


def evenly_spaced(total: int, count: int) -> Indices:
    """`count` rising indices from the first to the last of `total`. Some repeat if there are too few."""
    return np.linspace(0, total - 1, count).round().astype(np.intp)

"""Saved JSON and arrays back to the dataclasses that they were made from, guided by the type hints."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from enum import Enum
from functools import cache
from math import nan
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from popfit.records import BULKY, INLINE, Array, Indices, Mask

_DTYPES: dict[object, type] = {Array: float, Indices: np.intp, Mask: bool}
_hints: Callable[[Any], dict[str, Any]] = cache(get_type_hints)


class ShapeError(ValueError):
    """Saved data are not of the type that was asked for. The message is the path of keys to the place."""


def rebuild(kind: Any, value: Any, at: str = "", bulk: Mapping[str, object] | None = None) -> Any:
    """Undo `jsonable`: the `kind` of thing that became `value`, with its `BULKY` fields from `bulk`.

    What was not finite comes back as NaN in a `float`, and as None in a `float | None`.
    """
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        if value is None and NoneType in parts:
            return None
        *earlier, last = (part for part in parts if part is not NoneType)
        for part in earlier:
            try:
                return rebuild(part, value, at)
            except ShapeError:
                continue
        return rebuild(last, value, at)
    if kind in _DTYPES:
        if isinstance(value, np.ndarray):
            return value
        if isinstance(value, list):
            return _converted(lambda: np.array(value, _DTYPES[kind]), at)
    elif origin in (tuple, list, Sequence) and isinstance(value, list):
        kinds = parts if origin is tuple and ... not in parts else parts[:1] * len(value)
        if len(kinds) == len(value):
            items = [rebuild(*pair, at) for pair in zip(kinds, value, strict=True)]
            return items if origin is list else tuple(items)
    elif origin in (dict, Mapping) and isinstance(value, dict):
        return {key: rebuild(parts[1], item, f"{at}.{key}") for key, item in value.items()}
    elif origin is Literal:
        if value in parts:
            return value
    elif is_dataclass(origin or kind) and isinstance(value, dict):
        return _rebuild_fields(kind, value, at, bulk or {})
    elif kind is float and isinstance(value, int | float | None):
        return nan if value is None else value
    elif kind is complex:
        return complex(*rebuild(tuple[float, float], value, at))
    elif origin is None and issubclass(kind, Enum):
        return _converted(lambda: kind(value), at)
    elif origin is None and isinstance(value, kind):
        return value
    raise ShapeError(at)


def _rebuild_fields(kind: Any, table: dict[str, object], at: str, bulk: Mapping[str, object]) -> object:
    values, arguments, kind = {}, get_args(kind), get_origin(kind) or kind
    variables = dict(zip(kind.__parameters__, arguments, strict=True)) if arguments else {}
    for each in fields(kind):
        hint, source = _hints(kind)[each.name], bulk if each.metadata == BULKY else table
        hint = variables.get(hint, hint)  # as in a generic dataclass
        if each.metadata == INLINE:
            values[each.name] = rebuild(hint, table if keys_of(hint) & table.keys() else None, at)
        elif each.name in source:
            values[each.name] = rebuild(hint, source[each.name], f"{at}.{each.name}")
        elif each.default is each.default_factory is MISSING:
            raise ShapeError(f"{at}.{each.name}")
    return kind(**values)


def keys_of(kind: Any) -> set[str]:
    """The keys that a dataclass, or a union of them, may have in results.json."""
    if not is_dataclass(kind):
        return {key for part in get_args(kind) for key in keys_of(part)}
    keys = {each.name for each in fields(kind) if each.metadata not in (INLINE, BULKY)}
    return keys.union(*(keys_of(_hints(kind)[each.name]) for each in fields(kind) if each.metadata == INLINE))


def _converted(convert: Callable[[], object], at: str) -> object:
    try:
        return convert()
    except (TypeError, ValueError) as error:
        raise ShapeError(at) from error

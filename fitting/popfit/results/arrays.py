"""Nested JSON values and NumPy arrays in one .npz file, with no pickles."""

import json
from collections.abc import Mapping
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from popfit.records import jsonable, stored

_LAYOUT = "layout"


def save_arrays(path: Path, content: Mapping[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    # Every node is tagged, so that no key chosen by a user can be mistaken for a reference to an array.
    def describe(value: Any) -> list[Any]:
        if isinstance(value, np.ndarray) and value.dtype != object:
            key = f"array{len(arrays)}"
            arrays[key] = value
            return ["array", key]
        if is_dataclass(value):
            return describe(stored(value))
        if isinstance(value, Mapping):
            return ["table", {str(key): describe(item) for key, item in value.items()}]
        if isinstance(value, list | tuple | np.ndarray):
            return ["list", [describe(item) for item in value]]
        return ["value", jsonable(value)]

    layout = json.dumps(describe(content), allow_nan=False).encode()
    arrays[_LAYOUT] = np.frombuffer(layout, dtype=np.uint8)
    np.savez_compressed(path, **arrays)


def load_arrays(path: Path) -> dict[str, Any]:
    with np.load(path, allow_pickle=False) as arrays:

        def rebuild(kind: str, value: Any) -> Any:
            if kind == "array":
                return arrays[value]
            if kind == "table":
                return {key: rebuild(*item) for key, item in value.items()}
            if kind == "list":
                return [rebuild(*item) for item in value]
            return value

        return rebuild(*json.loads(arrays[_LAYOUT].tobytes()))

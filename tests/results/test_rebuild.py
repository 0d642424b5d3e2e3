"""Dataclasses to what is saved, and back."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Literal

import numpy as np
import pytest

from popfit.records import BULKY, INLINE, SPARSE, UNSAVED, Array, Mask, jsonable
from popfit.results.arrays import load_arrays, save_arrays
from popfit.results.rebuild import ShapeError, rebuild
from popfit.results.record import Record


class Sex(Enum):
    FEMALE = "female"


@dataclass(frozen=True)
class Size:
    length: float
    mass: float | None


@dataclass(frozen=True)
class Flea:
    sex: Sex
    stage: Literal["young", "adult"]
    size: Size | None = field(metadata=INLINE)
    treatment: str = field(default="", metadata=SPARSE)
    age: float | None = field(default=None, metadata=SPARSE)
    nickname: str = field(default="", metadata=UNSAVED)


@dataclass(frozen=True)
class Trace:
    values: Array
    alive: Mask


@dataclass(frozen=True)
class JarRecord(Record):
    within = "jar"

    count: int
    traces: Sequence[Trace] = field(metadata=BULKY)


def saved(value):
    return json.loads(json.dumps(jsonable(value), allow_nan=False))


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (Flea, Flea(Sex.FEMALE, "adult", Size(1.5, None), "warm", 0.0)),
        (Flea, Flea(Sex.FEMALE, "young", None)),
        (Mapping[str, tuple[complex, ...]], {"a": (1 + 2j, -3j), "b": ()}),
        (list[tuple[str, int | None]], [("a", 1), ("b", None)]),
        (Sequence[Size | str], (Size(1.0, 2.0), "lost")),
    ],
)
def test_what_was_saved_comes_back_equal(kind, value):
    assert rebuild(kind, saved(value)) == value


def test_the_markers_decide_which_keys_are_saved():
    plain = {"sex": "female", "stage": "young"}
    assert saved(Flea(Sex.FEMALE, "young", None, nickname="Daphne")) == plain
    assert saved(Flea(Sex.FEMALE, "young", Size(1, 2), age=0)) == plain | {"length": 1, "mass": 2, "age": 0}


def test_null_is_nan_unless_none_is_allowed():
    size = rebuild(Size, saved(Size(math.inf, math.nan)))
    assert math.isnan(size.length) and size.mass is None
    np.testing.assert_array_equal(rebuild(Array, [[1, None]]), np.array([[1, np.nan]]), strict=True)


def test_keys_of_other_records_are_ignored():
    assert rebuild(Size, {"length": 1, "mass": 2, "colour": "red"}) == Size(1, 2)


def test_bulky_fields_are_saved_apart_and_keep_their_infinities(tmp_path):
    keys, bulk = JarRecord(3, [Trace(np.array([1, -np.inf]), np.array([True, False]))]).parts()
    assert keys == {"jar": {"count": 3}}
    save_arrays(tmp_path / "jar.npz", bulk)
    record = rebuild(JarRecord, keys["jar"], bulk=load_arrays(tmp_path / "jar.npz"))
    assert record.count == 3 and record.traces[0].values.tolist() == [1, -np.inf]


@pytest.mark.parametrize(
    ("kind", "value", "place"),
    [
        (Size, {"length": 1}, "top.mass"),
        (Size, {"length": "long", "mass": 1}, "top.length"),
        (Mapping[str, Size | None], {"a": {"length": 1, "mass": []}}, "top.a.mass"),
        (Flea, {"sex": "yes", "stage": "young"}, "top.sex"),
        (Flea, {"sex": "female", "stage": "egg"}, "top.stage"),
        (Flea, {"sex": "female", "stage": "young", "mass": 1}, "top.length"),
        (JarRecord, {"count": 1, "traces": []}, "top.traces"),
        (tuple[float, float], [1, 2, 3], "top"),
        (Array, [[1], [2, 3]], "top"),
        (int, None, "top"),
    ],
)
def test_a_wrong_shape_is_refused_with_its_place(kind, value, place):
    with pytest.raises(ShapeError, match=f"^{place}$"):
        rebuild(kind, value, "top")

import csv

import numpy as np
import pandas as pd
import pytest

from popfit.results.arrays import load_arrays, save_arrays
from popfit.results.export import SAFE_STEM, file_stems, write_table


def test_names_cannot_steer_paths_or_collide():
    names = ["van-veen", "../../x", "/etc/x", "C:\\x", "..", "", "a b", "A/B", "é" * 400, "x\0y", "-rf"]
    stems = file_stems(names)
    assert stems["van-veen"] == "van-veen"
    assert len({stem.casefold() for stem in stems.values()}) == len(names)
    for stem in stems.values():
        assert SAFE_STEM.fullmatch(stem) and ".." not in stem and len(stem.encode()) < 210


def test_text_is_never_a_formula_and_numbers_stay_numbers(tmp_path):
    labels = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\tx", "20 °C"]
    write_table(
        pd.DataFrame({"=head": labels, "n": -1.5, "kind": pd.Categorical(labels)}), tmp_path / "t.csv"
    )
    with open(tmp_path / "t.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=head", "n", "kind"]
    expected = [*(f"'{label}" for label in labels[:-1]), "20 °C"]
    assert rows == [[text, "-1.5", text] for text in expected]


def test_drawing_data_come_back_as_saved(tmp_path):
    content = {"array": ["array", "array0"], "a": {"b": [np.array([[1.0, np.nan]]), (np.int64(2), np.inf)]}}
    content["labels"] = np.array(["x", None], dtype=object)
    save_arrays(tmp_path / "d.npz", content)
    back = load_arrays(tmp_path / "d.npz")
    np.testing.assert_array_equal(back["a"]["b"][0], [[1.0, np.nan]])
    assert (back["array"], back["a"]["b"][1], back["labels"]) == (["array", "array0"], [2, None], ["x", None])


def test_a_pickle_is_never_loaded(tmp_path):
    layout = np.frombuffer(b'["array", "array0"]', dtype=np.uint8)
    np.savez(tmp_path / "d.npz", layout=layout, array0=np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="allow_pickle"):
        load_arrays(tmp_path / "d.npz")

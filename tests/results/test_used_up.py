"""Older folders list a used-up resource among the survivors."""

import json
import shutil
from pathlib import Path

import pytest

from popfit import load_results
from popfit.report.text.fates import describe, fates_of


@pytest.mark.parametrize(
    ("level", "place", "words"),
    [
        (3e-15, None, "X settles at 5, while S dies out"),
        (3e-9, None, "no species is lost: X settles at 5 and S at 3×10⁻⁹"),
        (3e-15, 0, "no species is lost: X settles at 5 and S at 3×10⁻¹⁵"),
    ],
)
def test_a_used_up_resource_is_read_as_lost(tmp_path, level, place, words):
    folder = shutil.copytree(Path(__file__).parent / "format1", tmp_path / "old")
    record = json.loads((folder / "results.json").read_text())
    name, model = next(iter(record["models"].items()))
    state = {"X": 5, "S": level}
    model["fates"][0] |= {"start": {"X": 1, "S": 10}, "state": state, "lowest": state, "equilibrium": place}
    model["fates"][0] |= {"introduced": ["X", "S"], "persisting": ["X", "S"]}
    (folder / "results.json").write_text(json.dumps(record))
    (fate,) = fates_of(load_results(folder), name)
    assert describe(fate, {"X": "X", "S": "S"}) == words
    assert tuple(fate.lowest) == fate.persisting

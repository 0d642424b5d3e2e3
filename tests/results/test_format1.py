"""format1/ is a fit to simulated counts, as format 1 saved it. Such folders must keep opening."""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from popfit.cli.main import run_command
from popfit.results.saved import load_results

SAVED = Path(__file__).with_name("format1")
R, K = 0.86249041418028, 203.05417403781348


def test_its_numbers_and_its_model_come_back(capsys):
    results = load_results(SAVED)
    assert (results.record["format"], results.simulated, results.ranked) == (1, True, ["logistic"])
    assert results.parameters().loc[["r", "K"], "value"].tolist() == [R, K]
    assert run_command(["simulate", "logistic", "--fit", str(SAVED), "--initial", "N=1", "--until", "9"]) == 0
    curve = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(curve["N"], K / (1 + (K - 1) * np.exp(-R * curve["t"])), rtol=1e-7)


def test_its_report_is_redrawn_in_full(tmp_path):
    folder = shutil.copytree(SAVED, tmp_path / "old")
    assert run_command(["report", str(folder)]) == 0
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "203" in page and "imulated" in page and "could not be drawn" not in page


@pytest.mark.parametrize(
    ("harm", "state"), [(Path.unlink, "missing"), (lambda p: p.write_text("x"), "damaged")]
)
def test_a_report_is_not_replaced_by_one_with_holes(tmp_path, capsys, harm, state):
    folder = shutil.copytree(SAVED, tmp_path / "old")
    (folder / "report.html").write_text("whole")
    harm(folder / "saved/curves-logistic.npz")
    assert run_command(["report", str(folder)]) == 2
    assert f"curves-logistic.npz is {state}" in capsys.readouterr().err
    assert (folder / "report.html").read_text() == "whole"

"""Folders as format 1 saved them, from simulated counts. They must keep opening.

format1/ is a plain fit. format1-simulated-full/ has two models with posteriors, profiles, bootstraps and forecasts,
and the .txt file beside it is the `outline` of the report that was drawn with it. Never write them afresh.
"""

import importlib
import io
import json
import pkgutil
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from popfit.cli.main import run_command
from popfit.estimate.compare import ComparisonRow
from popfit.results import records
from popfit.results.record import Record
from popfit.results.records.fit import ComparisonRecord
from popfit.results.records.forecast import ScoresRecord
from popfit.results.records.intervals import WinsRecord
from popfit.results.records.study import DataRecord, FailuresRecord, ReproduceRecord
from popfit.results.saved import Results, load_results

SAVED = Path(__file__).with_name("format1")
FULL = Path(__file__).with_name("format1-simulated-full")
OF_THE_STUDY = (ComparisonRecord, DataRecord, FailuresRecord, ReproduceRecord, ScoresRecord, WinsRecord)
R, K = 0.86249041418028, 203.05417403781348


def outline(page):
    """Each section, each table with its size and last row, and each figure."""
    lines = []
    parts = r'<section id="(\w+)"|<b>(Table S?\d+)\..*?<tbody>(.*?)</tbody>|<span class="file">(.*?)</span>'
    for section, table, body, figure in re.findall(parts, page, re.DOTALL):
        rows = [re.findall(r"<td.*?>(.*?)</td>", row) for row in body.strip().splitlines()]
        item = f"{table}, row {len(rows)}: {' | '.join(rows[-1])}" if table else figure
        lines.append(section or f"  {item}".rstrip())
    return lines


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


def test_every_section_table_and_figure_of_a_full_run_is_redrawn(tmp_path):
    folder = shutil.copytree(FULL, tmp_path / "old")
    assert run_command(["report", str(folder)]) == 0
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert outline(page) == FULL.with_suffix(".txt").read_text(encoding="utf-8").splitlines()
    assert "could not be drawn" not in page


def test_no_number_is_refused_for_being_null():
    nulls = json.loads((FULL / "results.json").read_text(), parse_float=lambda text: None)
    results, intact = Results(FULL, nulls), load_results(FULL)
    assert np.isnan(results.fits["logistic"].aicc) and np.isnan(
        results.rows(ComparisonRow)["logistic"].weight
    )
    kinds = [
        kind
        for module in pkgutil.iter_modules(records.__path__, f"{records.__name__}.")
        for kind in vars(importlib.import_module(module.name)).values()
        if isinstance(kind, type) and Record in kind.__bases__
    ]
    assert len(kinds) > 15
    for kind in kinds:
        model = None if kind in OF_THE_STUDY else "logistic"
        assert (results.read(kind, model) is None) == (intact.read(kind, model) is None)


@pytest.mark.parametrize(
    ("old", "new", "place"),
    [
        ('"walkers"', '"runners"', "models.logistic.posterior.sampler.walkers"),
        ('"status": "estimated"', '"status": "guessed"', "models.logistic.parameters.r.status"),
        ('"profile": {', '"profile": 3, "other": {', "models.logistic.profile"),
    ],
)
def test_a_damaged_record_is_named_and_the_report_is_left_alone(tmp_path, capsys, old, new, place):
    folder = shutil.copytree(FULL, tmp_path / "old")
    (folder / "results.json").write_text((FULL / "results.json").read_text().replace(old, new))
    (folder / "report.html").write_text("whole")
    assert run_command(["report", str(folder)]) == 2
    assert f"`{place}`" in capsys.readouterr().err
    assert (folder / "report.html").read_text() == "whole"

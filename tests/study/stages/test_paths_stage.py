"""A study that mixes models with and without [process], as its reader meets it."""

import copy
import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sde import euler_maruyama, negative_binomial, rows

from popfit import run_study
from popfit.api import redraw
from popfit.cli.options import choose_point
from popfit.cli.running import sum_up
from popfit.report.verdicts.ranking import process_verdict

TIMES = np.arange(1.0, 11)
EQUATIONS = '[equations]\nN = "r*N*(1 - N/K)"\n[parameters]\nr = 0.5\nK = 200\n'
STUDY = """
noise = "negative-binomial"
starts = 2
[initial]
N = {start}
[data]
time = "time"
replicate = "cage"
t0 = 0
simulated = true
"""


def run(home, start, counts, models, end=""):
    for name, text in models.items():
        (home / f"{name}.toml").write_text(text)
    names = [f"{name}.toml" for name in models]
    (home / "study.toml").write_text(f"models = {names}\n{STUDY.format(start=start)}{end}")
    table = pd.DataFrame(rows(counts, TIMES, ["N"]))
    table["cage"] = "<b>" + table.cage.astype(str)
    results = run_study(home / "study.toml", home / "out", data=table, mcmc=False, jobs=1)
    page = (results.folder / "report.html").read_text(encoding="utf-8")
    assert not results.failures and "could not be drawn" not in page and "<b>1" not in page
    return results, page


def section(page, anchor):
    return html.unescape(re.search(rf'<section id="{anchor}".*?</section>', page, re.DOTALL)[0])


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    rng = np.random.default_rng(1)
    levels = {"environmental": 0.7, "lost_below": 2, "step": 0.01}
    paths = euler_maruyama(lambda n: [0.5 * n * (1 - n / 200)], [5], TIMES, 12, rng, **levels)
    models, own = (
        {"curve": EQUATIONS, "chance": EQUATIONS},
        "[per_model.chance.process]\nenvironmental = true\nlost_below = 2",
    )
    return *run(tmp_path_factory.mktemp("mixed"), 5, negative_binomial(paths, 30, rng), models, own), paths


def test_both_kinds_rank_together_by_aicc_and_never_by_sse(mixed, capsys):
    results, page, _ = mixed
    chance, curve = results.comparison
    assert chance["model"] == "chance" and chance["loglik_error"] > 0 and curve["loglik_error"] is None
    assert results.models["curve"]["loglik_error"] is None
    assert results.models["chance"]["without_process"]["aicc"] == pytest.approx(curve["aicc"], abs=0.01)
    table = pd.read_csv(results.folder / "comparison.csv")
    assert table.loglik_error.isna().tolist() == table.sse_one_step_ahead.isna().tolist() == [False, True]
    text = section(page, "comparison")
    assert "clearly support process noise plus loss in chance" in text and "do not rank by these" in text
    sum_up(results, [])
    printed = capsys.readouterr().out
    assert re.search(r"chance +\d+ +– +−[\d.]+ ± ", printed) and "clearly support" in printed


def test_the_cages_that_were_lost_are_the_ones_shown_lost(mixed):
    results, _, paths = mixed
    table = pd.read_csv(results.folder / "paths-chance.csv").query("time == 10")
    lost = {f"<b>{cage + 1}" for cage in np.flatnonzero(paths[:, -1, 0] == 0)}
    assert lost and set(table.replicate[table.lost > 0.5]) == lost
    assert "paths" not in results.models["curve"]


def test_the_skeleton_is_called_so_once_wherever_it_is_analysed(mixed):
    results, page, _ = mixed
    for anchor in ("curves", "equilibria", "attractors", "tipping"):
        assert section(page, anchor).count("the skeleton:") == 1
    assert "one step ahead" in section(page, "residuals") and "one step ahead" in section(page, "misfit")
    headings = [choose_point(name, None, None, results.folder, None).heading for name in results.ranked]
    assert ["skeleton" in each for each in headings] == [True, False]


def test_a_threshold_does_not_pass_for_evidence_of_noise(mixed):
    results = replace(mixed[0], record=copy.deepcopy(mixed[0].record))
    results.models["chance"]["parameters"]["environmental_N"] |= {"stderr": None, "status": "at-bound"}
    assert "may be down to loss alone" in process_verdict(results, "chance").text


def test_the_saved_folder_is_enough_to_draw_it_again(mixed):
    results, page, _ = mixed
    (results.folder / "report.html").unlink()
    redraw(results.folder)
    again = (results.folder / "report.html").read_text(encoding="utf-8")
    assert section(again, "paths").count("<img") == section(page, "paths").count("<img") == 2


def test_with_a_threshold_alone_the_curves_drop_to_zero(tmp_path):
    sizes = 400 * np.exp(-0.5 * TIMES)
    counts = np.random.default_rng(1).poisson(np.where(sizes > 25, sizes, 0)[:, None], (4, len(TIMES), 1))
    decay = {"decay": '[equations]\nN = "-m*N"\n[parameters]\nm = 0.4\n'}
    results, page = run(tmp_path, 400, counts, decay, "[process]\nlost_below = 25")
    curve = pd.read_csv(results.folder / "curves-decay.csv")
    assert (curve.fitted[curve.time > 6] == 0).all() and (curve.fitted[curve.time < 5] > 25).all()
    assert 'id="paths"' not in page and "one step ahead" not in page
    assert "support the threshold of loss" in section(page, "comparison")

"""From counts to the attractors and tipping points of each treatment, and on to the map."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint

from popfit.cli.main import run_command
from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.outcomes.result import CoarseAttractor
from popfit.report.figures.style import plot_style
from popfit.report.page.blocks import Plot, Table
from popfit.report.sections import attractors as attractors_section
from popfit.report.sections import tipping as tipping_section
from popfit.report.sections.tipping import what_changes
from popfit.study.file.study import load_study
from popfit.study.run import execute

MODEL = """
[equations]
x = "x*(1 - x/K) - x*y/(1 + x)"
y = "y*(x/(1 + x) - m)"
[parameters]
K = { value = 3, bounds = [0.5, 20] }
m = { value = 0.5, fixed = true }
"""
# Cycles need K > 3, and the wasp needs K > 1.
CAPACITIES = {"poor": 1.2, "rich": 4}
STUDY = """
models = ["mine.toml"]
starts = 4
data = { file = "counts.csv", treatment = "Soil", columns = { x = "Aphids", y = "Wasps" }, simulated = true }
initial = { x = 1, y = 0.5 }
parameters = { K = { by = "treatment" } }
"""


def run(home, stages):
    times, rng, rows = np.arange(20.0), np.random.default_rng(1), []
    for soil, K in CAPACITIES.items():

        def rates(s, _, K=K):
            return [s[0] * (1 - s[0] / K - s[1] / (1 + s[0])), s[1] * (s[0] / (1 + s[0]) - 0.5)]

        counts = odeint(rates, [1, 0.5], times) + 0.002 * rng.standard_normal((20, 2))
        rows += [(soil, t, *count) for t, count in zip(times, counts, strict=True)]
    pd.DataFrame(rows, columns=["Soil", "Time", "Aphids", "Wasps"]).to_csv(home / "counts.csv", index=False)
    (home / "mine.toml").write_text(MODEL)
    (home / "study.toml").write_text(STUDY)
    study = load_study(home / "study.toml")
    results = execute(study, study.settings, home / "out", lambda results, folder: [], stages)[0]
    assert not results.failures
    return results


@pytest.fixture(scope="module")
def results(tmp_path_factory, only):
    return run(tmp_path_factory.mktemp("tipping"), only("attractors", "tipping"))


def test_each_treatment_has_its_attractor_and_its_cultures(results):
    found = results.models["mine"]["attractors"]
    assert [(a["treatment"], a["type"], len(a["cultures"])) for a in found] == [
        ("poor", "equilibrium", 1),
        ("rich", "cycle", 1),
    ]
    with plot_style():
        section = attractors_section.build(results)
    assert any("cycle of Aphids and Wasps" in block for block in section.blocks if isinstance(block, str))
    assert sum(isinstance(block, Plot) for block in section.blocks) == 1


def test_the_report_says_which_change_loses_the_wasp(results):
    section = tipping_section.build(results)
    poor, rich = ({row[0]: row for row in block.rows} for block in section.blocks if isinstance(block, Table))
    assert (poor["m"][1], *poor["m"][3:]) == ("+9.1%", "not fitted", "Wasps is lost")  # at m = K/(1 + K)
    assert (rich["K"][1], rich["K"][4]) == ("−25%", "the fluctuations die away")
    assert "m +9.1%: Wasps is lost" in section.blocks[0]


def test_a_saved_fit_is_put_on_the_map(results, capsys):
    words = [
        "map",
        "mine",
        "--fit",
        str(results.folder),
        "--treatment",
        "rich",
        "--resolution",
        "4",
        "--json",
    ]
    assert run_command([*words, "--vary", "K=1:5", "--vary", "m=0.3:0.7"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["point"] == {"x": pytest.approx(4, rel=0.01), "y": 0.5, "fitted": True}
    assert record["posterior"] is None


@pytest.mark.slow
def test_the_posterior_of_the_chosen_treatment_is_put_on_the_map(tmp_path, capsys, only):
    folder = run(tmp_path, only("posterior")).folder
    words = ["map", "mine", "--fit", str(folder), "--treatment", "poor", "--resolution", "4", "--json"]
    assert (
        run_command([*words, "--vary", "m=0.3:0.7", "--vary", "K=1:5", "-o", str(tmp_path / "map.svg")]) == 0
    )
    cloud = json.loads(capsys.readouterr().out)["posterior"]
    assert (
        set(cloud["x"]) == {0.5}
        and np.mean(cloud["y"]) == pytest.approx(1.2, rel=0.01)
        and np.std(cloud["y"]) > 0
    )
    assert all(text in (tmp_path / "map.svg").read_text() for text in ("posterior draws", "Simulated data"))


@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        ("=ab", "=a", "B is lost"),
        ("=a", "~ab", "B can persist and lasting cycles begin"),
        ("=ab =", "=b =", "from some starts, A is lost"),
        ("=ab", "=ab =b", "a steady state of B alone becomes possible too, depending on the start"),
        ("~ab =", "=", "fluctuation of A and B is no longer possible, which leaves extinction of all"),
        ("=a =a", "=a", "one of the steady levels of A vanishes"),
        ("=ab", "+", "a steady state of A and B gives way to unbounded growth"),
        ("=ab !", "!", "a steady state of A and B is no longer possible, which leaves collapse"),
        ("=ab", "!", "a steady state of A and B gives way to collapse"),
        ("=ab", "?", "a steady state of A and B is no longer stable; what follows could not be determined"),
    ],
)
def test_changes_in_words(before, after, words):
    kinds = {"=": "equilibrium", "~": "fluctuating", "+": "unbounded", "?": "undetermined", "!": "collapse"}
    before, after = (
        [CoarseAttractor(Fate(kinds[e[0]]), tuple(e[1:])) for e in side.split()] for side in (before, after)
    )
    assert what_changes(before, after, {"a": "A", "b": "B"}) == words

"""From simulated counts to the report's regimes, with posterior draws whose regimes are known."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from popfit.model.model import load_model
from popfit.report.page.blocks import Caution, Table
from popfit.report.sections.regimes import build
from popfit.results.saved import load_results
from popfit.study.file.study import load_study
from popfit.study.run import execute
from popfit.study.stage import Output

REGIMES = """
[[regimes]]
name = "Slow"
condition = "r < 1"
conclusion = "It grows slowly."
claim = { within = { N = [0, "K"] } }
[[regimes]]
name = "Fast"
condition = "1 < r < 50"
conclusion = "It grows fast."
claim = { lost = ["N"] }
[[regimes]]
name = "Never"
condition = "r > 50"
conclusion = "It leaps."
"""
STUDY = """
models = ["mine.toml"]
starts = 4
data = { file = "counts.csv", treatment = "Room" }
initial = { N = 5 }
parameters = { r = { by = "treatment" } }
"""


def run(home, only, converged):
    times, rooms = np.tile(np.arange(10.0), 2), np.repeat(["cold", "warm"], 10)
    counts = 100 / (1 + 19 * np.exp(-np.where(rooms == "cold", 0.6, 1.5) * times))
    counts += np.random.default_rng(1).normal(0, 0.01, 20)
    pd.DataFrame({"t": times, "Room": rooms, "N": counts}).to_csv(home / "counts.csv", index=False)
    (home / "mine.toml").write_text(load_model("logistic").source.replace("logistic", "mine") + REGIMES)
    (home / "study.toml").write_text(STUDY)

    def draw(run, candidate):
        draws = np.tile(candidate.fit.x, (400, 1))
        draws[:100, list(candidate.likelihood.names).index("r[cold]")] = 2
        return Output(
            product=SimpleNamespace(thinned=lambda count: draws, converged=converged, smallest_ess=75.0)
        )

    stages = only("regimes") if converged is None else only("regimes", posterior=draw)
    study = load_study(home / "study.toml")
    execute(study, study.settings, home / "out", lambda results, folder: [], stages)
    results = load_results(home / "out")
    assert not results.failures
    return results


def tables(section):
    return [block for block in section.blocks if isinstance(block, Table)]


def test_each_treatment_gets_its_regime_and_its_probability(tmp_path, only):
    results = run(tmp_path, only, converged=False)
    cold, warm = results.models["mine"]["regimes"]
    assert (cold["treatment"], warm["treatment"]) == ("cold", "warm")
    found = [(case["name"], case["holds"], case["probability"]) for case in cold["cases"]]
    assert found == [("Slow", True, 0.75), ("Fast", False, 0.25)]
    assert cold["cases"][0]["monte_carlo_error"] == pytest.approx(0.05)
    assert cold["cases"][0]["bounds"]["N"] == pytest.approx([0, 100], rel=1e-3)
    assert any("for warm" in text and "'Fast'" in text for text in results.models["mine"]["warnings"])
    assert pd.read_csv(results.folder / "regimes-mine.csv")["probability"].tolist() == [0.75, 0.25, 1]

    section = build(results)
    assert [row[:3] for row in tables(section)[0].rows] == [["Slow", "yes", "0.75"], ["Fast", "no", "0.25"]]
    assert "does not hold here" in tables(section)[1].rows[0][-1]
    assert any(isinstance(block, Caution) for block in section.blocks)


def test_without_a_posterior_no_probability_is_given(tmp_path, only):
    results = run(tmp_path, only, converged=None)
    assert "probability" not in json.dumps(results.models["mine"]["regimes"])
    assert tables(build(results))[0].columns == ["Regime", "Best fit", "Conclusion"]

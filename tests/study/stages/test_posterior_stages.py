"""The posterior in a run: what is saved, what the report says, and what survives a kill."""

import json
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from popfit import load_results
from popfit.parallel import workers
from popfit.report.figures.style import plot_style
from popfit.report.page.blocks import Caution, Plot, Table
from popfit.report.page.section import Weight
from popfit.report.sections import loo as loo_section
from popfit.report.sections import posterior as posterior_section
from popfit.results.records.posterior import PosteriorRecord
from popfit.results.tables import parameter_table
from popfit.study.file.study import load_study
from popfit.study.pipeline import STAGES
from popfit.study.run import execute

NAMES = ("search", "fit", "comparison", "curves", "posterior", "predictive")
CHOSEN = [stage for stage in STAGES if stage.name in NAMES]
TIMES = np.repeat(np.arange(1.0, 11), 10)
STUDY = """
models = ["line.toml", "growth.toml"]
noise = "lognormal"
starts = 4
data = { file = "counts.csv", t0 = 0, simulated = true }
initial = { N = 1 }
parameters = { sigma_N = { bounds = [0.001, 10] } }
derived = { doubling = "log(2)/r" }
"""


def write_study(home, extra=""):
    counts = np.exp(0.5 * TIMES + 0.1 * np.random.default_rng(1).normal(size=len(TIMES)))
    pd.DataFrame({"t": TIMES, "N": counts}).to_csv(home / "counts.csv", index=False)
    (home / "growth.toml").write_text('[equations]\nN = "r*N"\n[parameters]\nr = 1')
    (home / "line.toml").write_text('[equations]\nN = "r"\n[parameters]\nr = 1')
    (home / "study.toml").write_text(STUDY + extra)
    return home / "study.toml"


def run(home, extra=""):
    return run_study(write_study(home, extra))


def run_study(file):
    study, home = load_study(file), file.parent
    with workers(jobs=1):
        results = execute(study, study.settings, home / "out", lambda *_: [], CHOSEN)[0]
    assert results.failures == []
    return results


def section(module, results):
    with plot_style():
        return module.build(results)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return run(tmp_path_factory.mktemp("posterior"))


def test_the_record_the_table_and_the_chains_describe_the_same_draws(results):
    record, saved = results.models["growth"]["posterior"], results.read(PosteriorRecord, "growth")
    rate = saved.draws[:, saved.names.index("r")]
    assert record["converged"] is saved.summary.converged is True
    assert record["parameters"]["r"]["q95"] == pytest.approx(np.quantile(rate, 0.95))
    assert record["derived"]["doubling"]["mean"] == pytest.approx(np.mean(np.log(2) / rate))
    assert pd.read_csv(results.folder / "draws-growth.csv")["r"].to_numpy() == pytest.approx(rate)
    assert (results.folder / "posterior-growth.nc").is_file()


def test_bands_are_those_of_a_linear_regression_and_cover_as_they_say(results):
    logs = np.log(pd.read_csv(results.folder.parent / "counts.csv")["N"].to_numpy())
    slope = TIMES @ logs / (TIMES @ TIMES)
    spread = stats.t(99).ppf([[0.05], [0.5], [0.95]]) * np.sqrt(((logs - slope * TIMES) ** 2).sum() / 99)
    (series,) = results.drawing("predictive", "growth")["series"]
    clock, times = series["clock"], series["times"]
    credible = slope * clock + spread * clock / np.sqrt(TIMES @ TIMES)
    assert np.log(series["credible"]) == pytest.approx(credible, abs=0.004)
    predicted = slope * times + spread * np.sqrt(1 + times**2 / (TIMES @ TIMES))
    assert np.log(series["predictive"]) == pytest.approx(predicted, abs=0.006)
    inside = np.abs(logs - slope * TIMES) < np.repeat(predicted[2] - predicted[1], 10)
    assert results.models["growth"]["posterior"]["coverage"]["observed"] == pytest.approx(
        inside.mean(), abs=0.021
    )


def test_leave_one_out_joins_the_comparison(results):
    best, worst = results.comparison
    assert (best["model"], best["delta_elpd_loo"]) == ("growth", 0)
    assert best["elpd_loo"] == pytest.approx(-best["aic"] / 2, abs=0.5)  # as it must for a regular model
    assert worst["delta_elpd_loo"] == pytest.approx(best["elpd_loo"] - worst["elpd_loo"])
    assert "favours growth over line" in section(loo_section, results).blocks[0]


def test_the_section_draws_the_figures_and_names_its_intervals(results):
    built = section(posterior_section, results)
    plots = {block.name: block for block in built.blocks if isinstance(block, Plot)}
    assert list(plots) == ["posterior-bands", "prior-and-posterior", "posterior-pairs"]
    assert "probability 90%" in plots["posterior-bands"].caption
    table = next(block for block in built.blocks if isinstance(block, Table))
    assert [row[0] for row in table.rows] == ["r", "sigma_N", "doubling"]
    assert "90% credible interval" in table.columns
    assert built.sentences == []


def test_separate_modes_are_saved_and_shown_apart(tmp_path):
    study = write_study(tmp_path)
    study.write_text(STUDY.replace('"line.toml", ', "").replace("log(2)/r", "log(2)/r^2"))
    model = '[equations]\nN = "r^2*N"\n[parameters]\nr = { value = 1, bounds = [-2, 2] }'
    (tmp_path / "growth.toml").write_text(model)
    results = run_study(study)
    saved = results.models["growth"]["posterior"]
    assert sorted(part["q50"] for part in saved["parameters"]["r"]["by_mode"]) == pytest.approx(
        [-(0.5**0.5), 0.5**0.5], abs=0.005
    )
    assert [mode["mass"] for mode in saved["modes"]] == pytest.approx([0.5, 0.5], abs=0.02)
    spans = parameter_table(results.models["growth"])["posterior_spans_modes"].dropna()
    assert spans.to_dict() == {"r": True, "sigma_N": False}
    built = section(posterior_section, results)
    modes, parameters = (block for block in built.blocks if isinstance(block, Table))
    assert [row[0] for row in modes.rows] == ["Probability", "Check", "r", "sigma_N"]
    assert [row[0] for row in parameters.rows] == ["r (mode 1)", "r (mode 2)", "sigma_N", "doubling"]
    assert [sentence.text for sentence in built.sentences] == [
        "The data allow 2 separate sets of parameters for growth."
    ]


def test_not_converging_is_the_first_thing_said(tmp_path):
    results = run(tmp_path, "mcmc = { budget = 1 }")
    assert results.models["growth"]["posterior"]["converged"] is False
    assert "elpd_loo" not in results.comparison[0]
    built = section(posterior_section, results)
    assert isinstance(built.blocks[0], Caution)
    assert built.blocks[0].text.startswith("growth: converged: false.")
    assert "Raise the budget" in built.blocks[0].text
    assert built.sentences[0].weight > Weight.CRITICAL


@pytest.mark.slow
def test_a_killed_run_resumes_and_gives_the_draws_of_an_unbroken_one(tmp_path):
    study = write_study(tmp_path, "mcmc = { draws = 20000 }")

    def command(folder, jobs):
        return [sys.executable, "-m", "popfit", "run", study, "-o", tmp_path / folder, "--jobs", jobs]

    with subprocess.Popen(
        command("broken", "2"), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        while not list(tmp_path.glob("broken/.popfit/checkpoints/*.npz")):
            assert process.poll() is None
            time.sleep(0.02)
        process.kill()
    assert not (tmp_path / "broken/results.json").exists()
    resumed = subprocess.run(command("broken", "2"), check=True, capture_output=True, text=True)
    assert "Resuming the sampler after round" in resumed.stderr
    subprocess.run(command("unbroken", "1"), check=True, capture_output=True)
    for model in ("line", "growth"):
        folders = [tmp_path / "broken", tmp_path / "unbroken"]
        assert np.array_equal(
            *(load_results(folder).read(PosteriorRecord, model).draws for folder in folders)
        )
        one, other = (
            json.loads((folder / "results.json").read_text())["models"][model] for folder in folders
        )
        assert one["posterior"] == other["posterior"]

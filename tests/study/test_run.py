"""A run with a few real stages and some that misbehave on purpose."""

import errno
import hashlib
import json
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

from popfit.errors import InputError, NoResultError
from popfit.results.record import Record
from popfit.results.records.intervals import Beside, beside_values
from popfit.results.saved import load_results
from popfit.study.file.study import load_study
from popfit.study.pipeline import STAGES
from popfit.study.run import execute
from popfit.study.stage import Output, by_model, each_model, whole_study

BASIC = [stage for stage in STAGES if stage.name in ("search", "fit", "comparison")]
TIMES = np.arange(8.0)
COUNTS = np.round(5 * np.exp(0.4 * TIMES) + np.array([0.3, -0.6, 0.2, 0.9, -1.1, 0.4, -0.2, 0.1]), 3)
ODD = "../=odd <b>"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("study")
    pd.DataFrame({"t": TIMES, "N": COUNTS}).to_csv(home / "counts.csv", index=False)
    (home / "growth.toml").write_text('[equations]\nN = "r*N"\n[parameters]\nr = 1')
    (home / "line.toml").write_text(f'name = "{ODD}"\n[equations]\nN = "r"\n[parameters]\nr = 1')
    (home / "study.toml").write_text(
        'models = ["line.toml", "growth.toml"]\nstarts = 4\ndata.file = "counts.csv"'
    )
    return home


@pytest.fixture(scope="module")
def study(home):
    return load_study(home / "study.toml")


@pytest.fixture(scope="module")
def quick(study):
    """The basic stages, with each model searched once for the whole module."""
    fits = {}

    def remembered(run, candidate):
        if candidate.name not in fits:
            fits[candidate.name] = BASIC[0].work(run, candidate)
        return fits[candidate.name]

    return [replace(BASIC[0], work=remembered), *BASIC[1:]]


@dataclass(frozen=True)
class Half(Record):
    half: int


def no_report(results, folder):
    (folder / "report.html").write_text(results.title)
    return ["Drawn."]


def run(study, folder, stages, draw=no_report):
    return execute(study, study.settings, folder, draw, stages)[0]


def raising(error):
    def work(*_):
        raise error

    return work


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_results_hold_the_fit_and_what_is_needed_to_repeat_it(home, study, quick, tmp_path):
    record = run(study, tmp_path / "out", quick).record
    assert record == json.loads((tmp_path / "out/results.json").read_text(), parse_constant=pytest.fail)
    assert [row["model"] for row in record["comparison"]] == ["growth", ODD]
    line = record["models"][ODD]
    start, rate = (line["parameters"][name]["value"] for name in ("N_0", "r"))
    assert line["sse"]["total"] == pytest.approx(np.sum((start + rate * TIMES - COUNTS) ** 2))
    assert record["models"]["growth"]["parameters"]["r"]["value"] == pytest.approx(0.4, abs=0.01)
    reproduce = record["reproduce"]
    assert reproduce["data_sha256"] == hashlib.sha256((home / "counts.csv").read_bytes()).hexdigest()
    assert reproduce["study"] == (home / "study.toml").read_text()
    assert reproduce["models"]["growth"] == (home / "growth.toml").read_text()
    assert str(home) not in json.dumps(record)


def test_a_models_name_steers_no_path_and_is_no_formula(study, quick, tmp_path):
    results = run(study, tmp_path / "deep" / "out", quick)
    assert all(path.is_relative_to(results.folder) for path in snapshot(tmp_path))
    fitted = pd.read_csv(results.folder / "fitted-odd-b.csv")
    np.testing.assert_allclose(fitted["fitted"] + fitted["residual"], COUNTS)
    assert load_results(results.folder).model(ODD).name == ODD


def test_a_stage_can_replace_a_fit_and_add_to_records_rows_and_tables(study, quick, tmp_path):
    def lower_k(run, candidate):
        record = beside_values(candidate.fit, {"r": Beside(profile=(0.1, np.inf))})
        return Output([record], fit=replace(candidate.fit, k=1), product=7)

    def score(run, early):
        return Output(comparison={name: {"score": value} for name, value in early.items()})

    early = each_model("early", "Early", lower_k)
    stages = [quick[0], early, *quick[1:], whole_study("late", "Late", score, by_model(early))]
    results = run(study, tmp_path, stages)
    model, row = results.models["growth"], results.comparison[0]
    assert (model["k"], row["k"], row["score"]) == (1, 1, 7)
    assert row["aic"] == pytest.approx(2 - 2 * model["loglik"])
    assert (model["parameters"]["r"]["profile"], model["parameters"]["r"]["status"]) == (
        [0.1, None],
        "estimated",
    )
    assert pd.read_csv(tmp_path / "parameters-growth.csv").loc[0, "profile_lower"] == 0.1
    assert pd.read_csv(tmp_path / "comparison.csv")["score"].tolist() == [7, 7]


def test_one_failing_model_or_stage_does_not_stop_the_rest(study, quick, tmp_path):
    def fit_one(run, candidate):
        if candidate.name == ODD:
            raise NoResultError("No start could be solved.")
        return quick[0].work(run, candidate)

    def half_saved(run, candidate):
        tables = {"half": pd.DataFrame({"a": [1]})}
        return Output([Half(1)], tables=tables, files={"half.nc": raising(ZeroDivisionError("oops"))})

    stages = [replace(quick[0], work=fit_one), *quick[1:], each_model("half", "Half", half_saved)]
    results = run(study, tmp_path, stages, draw=raising(KeyError("figure")))
    assert [(failure["stage"], failure["model"]) for failure in results.failures] == [
        ("search", ODD),
        ("half", "growth"),
        ("report", None),
    ]
    assert list(results.models) == results.ranked == ["growth"]
    assert "half" not in results.models["growth"] and not list(tmp_path.glob("half*"))
    assert load_results(tmp_path).failures[0]["message"] == "No start could be solved."


@pytest.mark.parametrize(
    ("place", "raised", "seen"),
    [
        (0, InputError("Too many."), InputError),
        (0, FloatingPointError(), NoResultError),
        (3, OSError(errno.ENOSPC, "No space left on device"), NoResultError),
        (3, KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_run_that_ends_early_leaves_earlier_results_whole(study, quick, tmp_path, place, raised, seen):
    run(study, tmp_path, quick)
    before = snapshot(tmp_path)
    stages = [*quick[:place], each_model("bad", "Bad", raising(raised)), *quick[place:]]
    with pytest.raises(seen):
        run(replace(study, title="Later"), tmp_path, stages)
    assert snapshot(tmp_path) == before


def test_fits_that_cannot_be_compared_are_reported_unranked(home, tmp_path):
    (home / "two.csv").write_text("t,N,M\n" + "".join(f"{t},{3 + t},{2**t}\n" for t in range(6)))
    text = (home / "study.toml").read_text() + '\nper_model.growth.columns = { N = "M" }'
    (home / "two.toml").write_text(text)
    results = run(load_study(home / "two.toml", home / "two.csv"), tmp_path, BASIC)
    assert (results.comparison, len(results.models)) == ([], 2)
    assert "different rows or columns" in results.warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"format": 1', '"format": 2'), "newer popfit"),
        (lambda text: text[:200], "damaged"),
        (lambda text: "[]", "not written by popfit"),
        (lambda text: text.replace('"file_stem": "growth"', '"file_stem": "../x"'), "damaged"),
    ],
)
def test_results_that_cannot_be_trusted_are_refused(study, quick, tmp_path, change, message):
    path = run(study, tmp_path, quick).folder / "results.json"
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=message):
        load_results(tmp_path)

"""The commands, as a user types them."""

import io
import json
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest

from popfit.cli.main import run_command
from popfit.study.file.study import load_study

LABEL = "=Flask $x$ <b>"


def logistic(t, r=0.9, K=200.0, start=4.0):
    return K / (1 + (K / start - 1) * np.exp(-r * t))


@pytest.fixture
def popfit(capsys):
    def run(*words, code=0):
        assert run_command([str(word) for word in words]) == code, capsys.readouterr().err
        return capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A table of two flasks, and the results of fitting it."""
    home = tmp_path_factory.mktemp("commands")
    days = np.tile(np.arange(12.0), 2)
    cells = logistic(days) + np.repeat([1.0, -1.0], 12)  # the flasks' mean is the exact curve
    table = pd.DataFrame({"Day": days, "Flask": np.repeat([LABEL, "b"], 12), "Cells, total": cells})
    table.to_csv(home / "yeast.csv", index=False)
    words = ["fit", home / "yeast.csv", "-m", "logistic", "--map", "N=Cells, total", "-o", home / "out"]
    assert run_command([*map(str, words), "--jobs", "1"]) == 0
    return home


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_fit_recovers_the_curve_and_writes_every_kind_of_output(home):
    record = json.loads((home / "out/results.json").read_text())
    model = record["models"]["logistic"]
    assert record["failures"] == [] and "posterior" not in model
    fitted = {name: model["parameters"][name]["value"] for name in ("r", "K", "N_0")}
    assert fitted == pytest.approx({"r": 0.9, "K": 200, "N_0": 4}, rel=1e-5)
    assert model["sse"]["total"] == pytest.approx(24)
    assert any("Guessed replicate" in line for line in record["data"]["lines"])
    assert set(pd.read_csv(home / "out/fitted-logistic.csv")["replicate"]) == {f"'{LABEL}", "b"}
    assert LABEL not in (home / "out/report.html").read_text(encoding="utf-8")
    assert list((home / "out/figures").iterdir())


def test_report_redraws_the_same_page_and_touches_nothing_else(home, popfit):
    before = snapshot(home / "out")
    (home / "out/report.html").unlink()
    printed = popfit("report", home / "out")
    assert snapshot(home / "out") == before
    assert "logistic" in printed.out and "Drawing" in printed.err and "Drawing" not in printed.out


def test_init_writes_a_study_that_reads_as_fit_did_and_whose_examples_are_valid(home, popfit):
    path = home / "studies" / "yeast.toml"
    popfit("init", home / "yeast.csv", "-o", path)
    saved = json.loads((home / "out/results.json").read_text())["reproduce"]
    assert load_study(path).candidates[0].likelihood.data.fingerprint() == saved["data_fingerprint"]
    settings, _, examples = path.read_text().partition("# [initial]")
    edited = settings + "[initial]" + examples.replace("\n# ", "\n")
    assert {"initial", "events", "parameters"} <= tomllib.loads(edited).keys()
    path.write_text(edited)
    assert len(load_study(path).candidates[0].likelihood.cultures[0].events) == 1
    assert "exists already" in popfit("init", home / "yeast.csv", "-o", path, code=2).err
    assert path.read_text() == edited


def test_simulate_follows_the_closed_form_from_given_or_fitted_values(home, popfit):
    for words in (["--set", "r=0.9", "--set", "K=200", "--initial", "N=4"], ["--fit", home / "out"]):
        printed = popfit("simulate", "logistic", "--until", 5.2, "--step", 0.5, *words)
        table = pd.read_csv(io.StringIO(printed.out))
        assert table["t"].tolist() == [*np.arange(0, 5.1, 0.5), 5.2]
        np.testing.assert_allclose(table["N"], logistic(table["t"]), rtol=1e-5)
        assert "Simulated" in printed.err


@pytest.mark.parametrize(
    ("noise", "level", "variance"),
    [
        ("normal", ",sigma=3", 9),
        ("poisson", "", 50),
        ("negative-binomial", ",dispersion=10", 50 + 50**2 / 10),
    ],
)
def test_simulated_noise_has_the_stated_variance(popfit, noise, level, variance):
    words = ["simulate", "lv-competition", "--initial", "N1=0,N2=50", "--until", 4000, "--noise", noise]
    counts = pd.read_csv(io.StringIO(popfit(*words, "--set", f"a22=0.02{level}").out))["N2"]
    assert counts.mean() == pytest.approx(50, abs=1)
    assert counts.var() == pytest.approx(variance, rel=0.1)


def test_models_lists_describes_and_copies(popfit, tmp_path):
    assert "kuang-wang" in popfit("models").out
    (tmp_path / "mine.toml").write_text(popfit("models", "logistic", "--source").out, encoding="utf-8")
    assert popfit("models", tmp_path / "mine.toml").out == popfit("models", "logistic").out


@pytest.mark.parametrize(
    ("words", "wrong", "nearest"),
    [
        ("fit yeast.csv -o out -m logistik", "logistik", "'logistic'"),
        ("fit yeast.csv -o out -m logistic --time Dya", "Dya", "'Day'"),
        ("fit yeast.csv -o out -m logistic --map n1=Day", "n1", "'N'"),
        ("fit yeast.csv -o out -m logistic --noise poison", "poison", "'poisson'"),
        ("fit yeast.csv -o out -m logistic --mcnc", "--mcnc", "--mcmc"),
        ("fit yeast.csv -o out -m logistic --read mising=-9", "mising", "'missing'"),
        ("fit gone.csv -o out -m logistic", "gone.csv", ""),
        ("run yeast.csv -o out", "yeast.csv", "popfit fit"),
        ("run gone.toml -o out", "gone.toml", "Check the name"),
        ("demo cages -o out", "cages", "'cage'"),
        ("simulat", "simulat", "simulate"),
        ("report .", "results.json", "Name the folder"),
        ("simulate logistic --until 1 --initial N=1 --set k=2", "'k'", "'K'"),
        ("simulate logistic --until 1 --initial N=1,5", "'5'", "point"),
        ("simulate logistic --until nan --initial N=1", "--until", "above 0"),
        ("simulate logistic --until 1", "N", "--initial"),
        ("simulate allee --until 1 --fit out", "allee", "logistic"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(home, popfit, monkeypatch, words, wrong, nearest):
    monkeypatch.chdir(home)
    before = snapshot(home)
    printed = popfit(*words.split(), code=2)
    assert printed.out == "" and printed.err.count("Error") == 1
    assert wrong in printed.err and nearest in printed.err
    assert snapshot(home) == before


def test_a_solution_that_blows_up_is_no_result(popfit, tmp_path):
    (tmp_path / "burst.toml").write_text('[equations]\nN = "r*N^2"\n[parameters]\nr = 1')
    printed = popfit("simulate", tmp_path / "burst.toml", "--initial", "N=1", "--until", 3, code=1)
    assert printed.out == "" and "could not be followed" in printed.err


def test_help_imports_no_numerical_library():
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "popfit", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "typer" in imported and not imported & {"numpy", "pandas", "sympy", "pydantic", "matplotlib"}
    assert all(f"\n  {name} " in ran.stdout for name in ("demo", "run", "fit", "init", "report", "simulate"))


def test_a_saved_fit_is_that_of_the_file_named_even_if_it_kept_its_originals_name(tmp_path, popfit):
    days = np.arange(100.0, 112)
    counts = 5 * np.exp(0.3 * (days - 100) + np.sin(days) - np.sin(100)) + np.resize([0.01, -0.01], 12)
    pd.DataFrame({"t": days, "N": counts}).to_csv(tmp_path / "counts.csv", index=False)
    text = 'name = "logistic"\n[equations]\nN = "(r + cos(t))*N"\n[parameters]\nr = 0.2'
    (mine := tmp_path / "mine.toml").write_text(text)
    popfit("fit", tmp_path / "counts.csv", "-m", "logistic", "-m", mine, "-o", tmp_path / "out", "--jobs", 1)

    words = ("simulate", mine, "--fit", tmp_path / "out", "--until", 111)
    path = pd.read_csv(io.StringIO(popfit(*words).out))
    assert path["t"].tolist() == days.tolist() and path["N"].tolist() == pytest.approx(counts, abs=0.02)
    sigma = float(popfit(*words, "--noise", "normal").err.partition("sigma = ")[2].partition(",")[0])
    assert sigma == pytest.approx(0.01, rel=0.1)
    mine.write_text(text.replace("cos", "sin"))
    assert "as they were then" in popfit(*words).err

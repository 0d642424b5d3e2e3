"""From simulated counts to the risk in results.json, the report and its opening."""

import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from sde import euler_maruyama, rows

import popfit
from popfit.cli.main import run_command
from popfit.long_run.risk import cultures
from popfit.long_run.risk.draws import ParameterDraws
from popfit.long_run.risk.observed import seen, sightings, simulated_sightings
from popfit.long_run.risk.result import RiskBasis
from popfit.report.page.blocks import Plot, Table
from popfit.report.page.opening import MOST_WORDS
from popfit.report.sections import risk as section
from popfit.report.verdicts.long_run import long_run_verdict
from popfit.report.verdicts.risk import missed_losses, risk_verdict
from popfit.results.saved import Results
from popfit.study.file.study import load_study
from popfit.study.run import execute

TIMES = [1, 2, 4, 6, 8]
MODEL = 'name = "decline"\n[equations]\nN = "u*N"\n[parameters]\nu = { value = -0.1, bounds = [-2, 2] }\n'
STUDY = """
models = ["decline.toml"]
noise = "poisson"
starts = 2
process = { environmental = true, lost_below = 5 }
initial = { N = 60 }
treatments.harvested.events = [{ time = 3, multiply = { N = 0.3 } }]
[data]
file = "counts.csv"
simulated = true
time = "time"
time_unit = "week"
replicate = "cage"
treatment = "kind"
columns = { N = "mites" }
t0 = 0
"""
EVENTS = {"control": {}, "harvested": {3: lambda x: np.where(0.3 * x > 5, 0.3 * x, 0)}}


def cages(kind, count, rng, u=-0.15, e=0.4):
    return euler_maruyama(
        lambda n: (u * n,),
        [60],
        TIMES,
        count,
        rng,
        environmental=e,
        lost_below=5,
        events=EVENTS[kind],
        step=0.002,
    )


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("risk"), np.random.default_rng(1)
    counts = [
        row for kind in EVENTS for row in rows(rng.poisson(cages(kind, 25, rng)), TIMES, ["mites"], kind=kind)
    ]
    pd.DataFrame(counts).to_csv(folder / "counts.csv", index=False)
    (folder / "decline.toml").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    return folder


@pytest.fixture(scope="module")
def results(home, only):
    study = load_study(home / "study.toml")
    return execute(study, study.settings, home / "out", lambda *_: (), only("equilibria", "risk"))[0]


@pytest.fixture(scope="module")
def likelihood(home):
    return load_study(home / "study.toml").candidates[0].likelihood


@pytest.mark.slow
def test_the_right_model_is_seldom_said_to_miss(likelihood):
    rng, x = np.random.default_rng(2), likelihood.as_batch({"u": -0.15, "environmental_N": 0.4})[0]
    simulated, p_values = simulated_sightings(likelihood, x, rng), []
    own, control = likelihood.data.treatment == 0, likelihood.cultures[:1]
    for paths in cages("control", 200 * 25, rng).reshape(200, -1):
        values = likelihood.data.value.copy()
        values[own] = rng.poisson(paths)
        again = likelihood.with_data(likelihood.data.with_values(values))
        p_values.append(sightings(again, control, np.array([0.0, *TIMES]), simulated)["N"][1].p_value)
    assert 2 <= np.sum(np.array(p_values) < 0.05) <= 20 and 0.4 < np.mean(p_values) < 0.65


def test_a_model_that_loses_too_few_is_said_to_miss(likelihood, monkeypatch):
    monkeypatch.setattr(cultures, "PATHS", 0)
    x = likelihood.as_batch({"u": 0.05, "environmental_N": 0.2})[0]
    misses = missed_losses(cultures.culture_risks(likelihood, ParameterDraws(x, RiskBasis.BEST_FIT), 1))
    assert [(miss.cultures.risk.treatment, miss.beyond_chance) for miss in misses] == [
        ("harvested", True),
        ("control", True),
    ]
    assert misses[0].gap > 0.4


def test_additive_errors_give_no_prediction_of_zeros_without_a_detection_limit(likelihood):
    def normal(**more):
        return likelihood.rebuilt(
            likelihood.data, likelihood.settings.model_copy(update={"noise": "normal"} | more)
        )

    rng, limited = np.random.default_rng(1), normal(detection_limit=3.0)
    assert simulated_sightings(normal(), normal().as_batch({"sigma": 1})[0], rng) is None
    assert not simulated_sightings(limited, limited.as_batch({"u": -2, "sigma": 0.1})[0], rng)[:, -1].any()
    assert (seen(limited, limited.data.value) == (limited.data.value >= 3)).all()


def test_each_treatment_has_its_risk_and_its_observed_share(results, home):
    found, counts = results.models["decline"]["risk"], pd.read_csv(home / "counts.csv")
    assert not results.failures and [each["treatment"] for each in found] == list(EVENTS)
    fitted = [results.models["decline"]["parameters"][name]["value"] for name in ("u", "environmental_N")]
    for each in found:
        assert (each["times"], each["over"]) == ([0, *TIMES], "sampling distribution")
        fresh = cages(each["treatment"], 3000, np.random.default_rng(3), *fitted)
        np.testing.assert_allclose(each["lost"]["N"][1:], (fresh[..., 0] == 0).mean(axis=0), atol=0.045)
        own = counts[counts["kind"] == each["treatment"]]
        unseen = [(own[own["time"] >= time].groupby("cage")["mites"].sum() == 0).mean() for time in TIMES]
        np.testing.assert_allclose(each["observed"]["N"], [0, *unseen])
    table = pd.read_csv(results.folder / "risk-decline.csv")
    np.testing.assert_allclose(table["lost_N"], found[0]["lost"]["N"] + found[1]["lost"]["N"])


def test_the_opening_gives_the_risk_in_place_of_the_skeletons_fate(results, capsys):
    high, low = (f"{each['all_persist'][-1]:.2f}" for each in results.models["decline"]["risk"])
    assert run_command(["report", str(results.folder)]) == 0
    opening = [line[2:] for line in capsys.readouterr().out.splitlines() if line.startswith("- ")]
    assert f"keeps mites to week 8 runs from {low} in “harvested” to {high} in “control”." in opening[1]
    assert len(" ".join(opening).split()) <= MOST_WORDS + 6 and long_run_verdict(results, "decline") is None
    blocks = section.build(results).blocks
    assert [sum(isinstance(block, kind) for block in blocks) for kind in (Table, Plot)] == [1, 2]
    assert "could not be drawn" not in (results.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("change", "words", "quoted"),
    [
        (lambda risk: risk.update(over="best fit"), "for the best fit alone", True),
        (
            lambda risk: risk["never_seen"]["N"].update(p_value=0.002),
            "misses the observed losses of mites",
            True,
        ),
        (
            lambda risk: risk["never_seen"]["N"].update(predicted=None, low=[0.9] * 6),
            "another risk for mites",
            True,
        ),
        (lambda risk: risk.update(failed=[0.05] * 6), "could not be followed", False),
        (lambda risk: risk.update(safe=["N"]), "Add `lost_below`", False),
    ],
)
def test_an_unreliable_risk_is_hedged_or_withheld(results, change, words, quoted):
    record = json.loads(json.dumps(results.record))
    for risk in record["models"]["decline"]["risk"]:
        change(risk)
    text = risk_verdict(Results(results.folder, record), "decline").text
    assert words in text and words not in risk_verdict(results, "decline").text
    assert ("the probability that" in text) == quoted


def test_the_commands_take_the_fitted_noise_from_the_folder(results, tmp_path, capsys):
    folder, saved = shutil.copytree(results.folder, tmp_path / "moved"), results.models["decline"]["risk"][1]
    again = popfit.risk("decline", fit=folder, treatment="harvested", step=2, paths=5000)
    assert again.over == "sampling distribution"
    np.testing.assert_allclose(again.lost["N"][1:], saved["lost"]["N"][2:], atol=0.03)

    def last_sizes(*more):
        words = ["simulate", "decline", "--fit", str(folder), "--until", "8", "--replicates", "200", *more]
        assert run_command(words) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out)).query("t == 8")["N"]

    control = results.models["decline"]["risk"][0]["lost"]["N"][-1]
    assert (last_sizes() == 0).mean() == pytest.approx(control, abs=0.12)
    rate = results.models["decline"]["parameters"]["u"]["value"]
    np.testing.assert_allclose(last_sizes("--skeleton"), 60 * np.exp(8 * rate), rtol=1e-6)


@pytest.mark.parametrize(("gap", "heard"), [(1.0, True), (20.0, False)])
def test_a_close_rival_with_another_risk_is_heard(results, gap, heard):
    record = json.loads(json.dumps(results.record))
    record["models"]["rival"] = rival = json.loads(json.dumps(record["models"]["decline"]))
    record["comparison"].append(record["comparison"][0] | {"model": "rival", "delta_aicc": gap})
    rival["risk"][1]["all_persist"] = [0.97] * 6
    text = risk_verdict(Results(results.folder, record), "decline").text
    assert (
        "under rival" in text and "“harvested” keeps its species to week 8 with probability 0.97" in text
    ) == heard


def test_a_fitted_rule_of_loss_stays_soft_unless_a_threshold_replaces_it(home, only, capsys):
    fixed = "parameters = { u = { value = -0.2, fixed = true }, lost_below_N = { value = 2, fixed = true } }"
    text = STUDY.replace("{ environmental = true, lost_below = 5 }", f'{{ lost_below = "fit" }}\n{fixed}')
    (home / "soft.toml").write_text(text.replace("poisson", "negative-binomial"))
    study, folder = load_study(home / "soft.toml"), home / "soft"
    saved = execute(study, study.settings, folder, lambda *_: (), only("risk"))[0].models["decline"]["risk"][
        0
    ]

    def exact(c):
        return 1 - np.exp(-c * np.expm1(0.2 * 8) / (0.2 * 60))

    def lost(**more):
        return popfit.risk("decline", fit=folder, treatment="control", paths=4000, **more).lost["N"][-1]

    assert saved["safe"] == [] and saved["lost"]["N"][-1] == pytest.approx(exact(2), abs=0.02)
    assert lost(parameters={"lost_below_N": 0.5}) == pytest.approx(exact(0.5), abs=0.025)
    assert (lost(lost_below=11), lost(lost_below=13)) == (0, 1)  # it ends at 12.1
    capsys.readouterr()
    assert (
        run_command(["simulate", "decline", "--fit", str(folder), "--until", "8", "--replicates", "1000"])
        == 0
    )
    last = pd.read_csv(io.StringIO(capsys.readouterr().out)).query("t == 8")["N"]
    assert (last == 0).mean() == pytest.approx(exact(2), abs=0.06)

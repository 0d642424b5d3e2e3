"""The risk of loss, against closed forms, a plain SDE code and SciPy. All counts here are simulated."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sde import euler_maruyama

import popfit
from popfit.cli.main import run_command
from popfit.long_run.risk import tally
from popfit.long_run.risk.draws import parameter_draws
from popfit.long_run.risk.observed import kaplan_meier, sightings, wilson
from popfit.results.records.posterior import PosteriorRecord
from popfit.study.file.study import load_study

ROOT = Path(__file__).resolve().parents[2]
FORMAT1 = ROOT / "tests/results/format1-simulated-full"
DECLINE = '[equations]\nN = "u*N"\n[parameters]\nu = { value = -0.1, bounds = [-9, 9] }\n'
SIGNED = '[equations]\nN = "-u*N"\nx = "-u"\n[parameters]\nu = 0.5\n'
TWO = '[equations]\nN = "N*(1 - N/100) - a*N*P"\nP = "0.01*N*P - 0.8*P"\n[parameters]\na = 0.05\n'


@pytest.fixture(autouse=True)
def among_model_files(tmp_path, monkeypatch):
    for name, text in {"decline": DECLINE, "signed": SIGNED, "two": TWO}.items():
        (tmp_path / f"{name}.toml").write_text(text)
    monkeypatch.chdir(tmp_path)


def printed(capsys, line, *more):
    capsys.readouterr()
    assert run_command([*line.split(), *map(str, more)]) == 0
    return capsys.readouterr().out


def agree(found, exact, paths):
    """To four standard errors, at every time."""
    assert (np.abs(np.asarray(found) - exact) <= 4 * np.sqrt(exact * (1 - exact) / paths) + 1 / paths).all()


def dennis(t, distance, u, e):
    below = stats.norm.cdf((-distance + np.outer([-u, u], t)) / (e * np.sqrt(t)))
    return below[0] + np.exp(-2 * u * distance / e**2) * below[1]


def feller(t, start, r, d):
    return np.exp(-2 * r * start / (d**2 * (1 - np.exp(-r * t))))


def faded(t, start, u, c):
    """One less the chance of surviving the rate c/N."""
    return -np.expm1(c * np.expm1(-u * t) / (u * start))


CLOSED_FORMS = {
    "environmental": (
        60,
        {"u": -0.05, "environmental_N": 0.3},
        5,
        lambda t: dennis(t, np.log(12), -0.05, 0.3),
    ),
    "soft rule": (50, {"u": -0.1, "fading_N": 0.2}, None, lambda t: faded(t, 50, -0.1, 0.2)),
    "demographic": (4, {"u": 0.1, "demographic_N": 1}, None, lambda t: feller(t, 4, 0.1, 1)),
}


@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_the_closed_forms_hold_in_python_and_in_the_command(case, capsys):
    start, values, threshold, exact = CLOSED_FORMS[case]
    found = popfit.risk("decline.toml", {"N": start}, 40, values, lost_below=threshold, step=10)
    assert found.times.tolist() == [0, 10, 20, 30, 40] and found.lost["N"][0] == 0
    agree(found.lost["N"][1:], exact(found.times[1:]), 20_000)
    np.testing.assert_allclose(found.all_persist, 1 - found.lost["N"])
    line = f"risk decline.toml --initial N={start} --until 40 --json --seed 2"
    line += "".join(f" --set {name}={value}" for name, value in values.items())
    answer = json.loads(printed(capsys, line + (f" --lost-below N={threshold}" if threshold else "")))
    assert (answer["times"], answer["paths"], answer["over"]) == (list(range(41)), 20_000, "given values")
    agree(answer["lost"]["N"][1:], exact(np.arange(1, 41)), 20_000)


def test_simulated_paths_are_lost_as_often_and_stay_lost(capsys):
    line = "simulate decline.toml --initial N=4 --until 10 --set u=0.1,demographic_N=1 --replicates 4000"
    paths = pd.read_csv(io.StringIO(printed(capsys, line))).pivot(index="replicate", columns="t", values="N")
    gone = (paths == 0).to_numpy()
    agree(gone.mean(axis=0)[1:], feller(np.arange(1, 11), 4, 0.1, 1), 4000)
    assert (gone[:, 1:] >= gone[:, :-1]).all()
    counts = (
        pd.read_csv(io.StringIO(printed(capsys, line + " --noise poisson")))["N"]
        .to_numpy()
        .reshape(gone.shape)
    )
    assert not counts[gone].any() and counts.mean() == pytest.approx(paths.to_numpy().mean(), rel=0.01)


def test_a_simulated_path_has_the_stated_variance_and_follows_its_seed():
    def logs(seed):
        found = popfit.simulate(
            "decline.toml", {"N": 1}, [2, 6], {"environmental_N": 0.3}, replicates=2000, seed=seed
        )
        return np.log(found.values[1::2, 0])

    assert stats.kstest(logs(1), stats.norm(-0.4, 0.6).cdf).pvalue > 0.001
    assert (logs(1) == logs(1)).all() and (logs(1) != logs(2)).all()


def test_the_result_depends_on_the_seed_but_not_on_the_jobs():
    def lost(**more):
        return (
            popfit.risk("decline.toml", {"N": 4}, 5, {"demographic_N": 1}, paths=5333, **more)
            .lost["N"]
            .tolist()
        )

    assert lost(jobs=1) == lost(jobs=2) != lost(seed=2)


def test_paths_are_taken_a_few_at_a_time(monkeypatch):
    sizes, sample = [], tally.sample_paths
    monkeypatch.setattr(tally, "_MOST_NUMBERS", 5000)
    monkeypatch.setattr(tally, "sample_paths", lambda *a, **k: sizes.append(len(a[1])) or sample(*a, **k))
    found = popfit.risk(
        "decline.toml", {"N": 4}, 2, {"u": 0.1, "demographic_N": 2}, paths=3001, step=1, jobs=1
    )
    assert sum(sizes) == 3001 and max(sizes) < 100
    agree(found.lost["N"][1:], feller(np.array([1, 2]), 4, 0.1, 2), 3001)


def test_a_path_that_fails_is_neither_lost_nor_persisting():
    model = popfit.Model.from_text('[equations]\nN = "u*N*(N - 10)"\n[parameters]\nu = 0.1\n')
    found = popfit.risk(model, {"N": 8}, 6, {"environmental_N": 0.3}, lost_below=1, paths=400, step=2)
    assert 0.1 < found.failed[-1] < 0.5 and "could not be followed" in found.notes[0]
    np.testing.assert_allclose(found.lost["N"] + found.all_persist + found.failed, 1)
    with pytest.raises(popfit.NoResultError, match="could not be followed"):
        popfit.risk(model, {"N": 20}, 6, {"environmental_N": 0.3}, lost_below=1, paths=40)


def test_text_claims_no_more_than_the_paths_show(capsys):
    line = "risk decline.toml --initial N=100 --until 100 --paths 500 --set u=-0.2,environmental_N=0.1"
    rows = [" ".join(row.split()) for row in printed(capsys, line + " --lost-below 1").splitlines()]
    assert "10 < 1/500 > 1 − 1/500" in rows and "100 > 1 − 1/500 < 1/500" in rows
    assert any(row.startswith("20 0.") and "±" in row for row in rows)
    assert "cannot reach zero" in (text := printed(capsys, line)) and "1/500" not in text


def test_a_threshold_alone_is_passed_when_the_equations_say():
    found = popfit.risk("decline.toml", {"N": 10}, 30, lost_below=1)
    assert (found.lost["N"] == (found.times > np.log(10) / 0.1)).all() and "no process noise" in found.notes[
        0
    ]


def test_absent_species_and_signed_states_are_not_lost():
    found = popfit.risk("two.toml", {"N": 50, "P": 0}, 5, {"environmental_N": 0.1}, lost_below=1, paths=50)
    assert found.species == ("N",) and not found.lost["P"].any() and found.all_persist.all()
    found = popfit.risk("signed.toml", {"N": 1e6, "x": 1}, 5, lost_below={"N": 1})
    assert found.species == ("N",) and found.all_persist.all()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("decline.toml --initial N=9 --until 5 --lost-below -1", "cannot be negative. Give the size"),
        ("decline.toml --initial N=9 --until 5 --lost-below few", "not a number"),
        ("decline.toml --initial N=9 --until 5 --lost-below M=1", "unknown state 'M'"),
        ("decline.toml --initial N=9 --until 5 --set environmental_M=1", "Did you mean 'environmental_N'"),
        ("decline.toml --initial N=9 --until 5 --set demographic_N=-1", "noise cannot be negative"),
        ("decline.toml --initial N=9 --until 5 --lost-below 9", "Lower the threshold"),
        ("signed.toml --initial N=9,x=1 --until 5 --set environmental_x=1", "x can change sign"),
        ("signed.toml --initial N=9,x=5 --until 5 --lost-below 1", "Name only the other states"),
        ("two.toml --initial N=9 --until 5 --lost-below 1", "No starting value for P"),
        ("decline.toml --initial N=9 --until -5 --lost-below 1", "give a number above 0"),
    ],
)
@pytest.mark.parametrize("command", ["risk", "simulate"])
def test_bad_input_gets_one_message(command, line, words, capsys):
    assert run_command([command, *line.split()]) == 2
    out, error = capsys.readouterr()
    assert not out and words in error and error.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "neither process noise nor a threshold"),
        ({"lost_below": 1, "until": None}, "how far ahead"),
        ({"lost_below": 1, "initial": {"N": 0}}, "ever present"),
        ({"lost_below": "fit"}, "not a finite number"),
        ({"lost_below": 1, "paths": 0}, "whole number"),
        ({"lost_below": 1, "step": 1e-6}, "larger --step"),
        ({"lost_below": 1, "treatment": "a"}, "needs a fit"),
        ({"lost_below": 1, "fit": FORMAT1, "preset": "a"}, "Use one of them"),
    ],
)
def test_a_question_without_an_answer_is_refused(arguments, words):
    with pytest.raises(popfit.InputError, match=words):
        popfit.risk("decline.toml", **{"initial": {"N": 9}, "until": 5} | arguments)


def test_an_old_folder_without_process_noise_gives_its_start_and_its_posterior(capsys):
    answer = json.loads(printed(capsys, "risk exponential --set demographic_N=2 --json --fit", FORMAT1))
    rates = popfit.load_results(FORMAT1).read(PosteriorRecord, "exponential").draws
    assert (answer["over"], answer["simulated"], answer["times"][-1]) == ("posterior", True, 8)
    agree(answer["lost"]["N"][1:], feller(np.array(answer["times"][1:]), 5, rates, 2).mean(axis=0), 20_000)


def test_the_uncertainty_of_the_parameters_adds_to_the_risk():
    """A threshold alone, so that the risk is the probability that the rate is steep enough."""
    times = np.arange(30.0)
    counts = 100 * np.exp(-0.05 * times) + np.random.default_rng(1).normal(0, 5, 30)
    data = popfit.read_data(pd.DataFrame({"t": times, "N": counts}), time="t", columns={"N": "N"})
    fit = popfit.fit(popfit.Likelihood("decline.toml", data, initial={"N": 100}), starts=2)
    found, rate = popfit.risk(fit, until=110, lost_below=1, paths=2000), fit.parameters["u"]
    exact = stats.norm.cdf(np.log(0.01) / found.times[1:], rate.value, rate.stderr)
    assert found.over == "sampling distribution" and ((exact > 0.1) & (exact < 0.9)).any()
    agree(found.lost["N"][1:], exact, 400)
    assert found.error.lost["N"].max() > 0.02  # that of 400 draws, and not of 2,000 paths


def test_an_undetermined_parameter_gets_no_sampling_distribution():
    model = popfit.Model.from_text('[equations]\nN = "-a*b*N"\n[parameters]\na = 0.1\nb = 1\n')
    frame = pd.DataFrame({"t": range(6), "N": [100, 81, 69, 53, 46, 36]})
    fit = popfit.fit(
        popfit.Likelihood(model, popfit.read_data(frame, time="t", columns={"N": "N"})), starts=2
    )
    assert parameter_draws(fit, None, 1).source == "best fit"


STUDY = """
models = ["two.toml"]
starts = 2
data = { file = "counts.csv", time = "t", treatment = "kind", columns = { N = "N", P = "P" }, t0 = 10 }
initial = { N = 50, P = 0 }
per_model.two.fit = []
treatments.hunted.events = [{ time = 12.5, add = { P = 2 } }, { time = 13, every = 1, multiply = { N = 0.7 } }]
"""


def test_a_folder_gives_its_own_clock_events_and_treatments(capsys):
    rows = [
        (kind, t, 50 + t, (kind == "hunted") * (t > 12))
        for kind in ("alone", "hunted")
        for t in range(10, 15)
    ]
    pd.DataFrame(rows, columns=["kind", "t", "N", "P"]).to_csv("counts.csv", index=False)
    Path("study.toml").write_text(STUDY)
    popfit.run_study("study.toml", "out", mcmc=False)
    for name in ("counts.csv", "two.toml", "study.toml"):
        Path(name).unlink()
    asked = {"until": 18, "parameters": {"demographic_P": 0.7}, "fit": "out", "step": 2, "paths": 4000}
    found = popfit.risk("two", treatment="hunted", **asked)
    events = {2.5: lambda x: np.add(x, [0, 2])} | dict.fromkeys(range(3, 8), lambda x: x * [0.7, 1])
    paths = euler_maruyama(
        lambda n, p: (n * (1 - n / 100) - 0.05 * n * p, 0.01 * n * p - 0.8 * p),
        [50, 0], [4, 6, 8], 4000, np.random.default_rng(1), demographic=[0, 0.7], events=events, step=0.005,
    )  # fmt: skip
    assert found.times.tolist() == [10, 12, 14, 16, 18] and not found.lost["P"][:2].any()
    agree(found.lost["P"][2:], (paths[..., 1] == 0).mean(axis=0), 2000)
    assert popfit.risk("two", events=False, **asked).species == ("N",)
    with pytest.raises(popfit.InputError, match=r"Choose one .*hunted; alone"):
        popfit.risk("two", **asked)
    text = printed(capsys, "risk two --fit out --set demographic_N=1,demographic_P=1 --paths 100")
    assert "\nhunted\n" in text and "\nalone\n" in text and text.count("P lost") == 1


def test_shares_with_replicates_that_stopped_are_kaplan_meiers():
    rng, times = np.random.default_rng(1), np.arange(1.0, 13)
    gone, ends = rng.integers(1, 20, 40).astype(float), rng.integers(4, 12, 40).astype(float)
    shares, _ = kaplan_meier(np.where(gone <= ends, gone, np.inf)[None], ends, times)
    censored = stats.CensoredData.right_censored(np.minimum(gone, ends), gone > ends)
    np.testing.assert_allclose(shares[0, :11], stats.ecdf(censored).cdf.evaluate(times[:11]))
    assert np.isnan(shares[0, 11])


def test_zeros_count_only_after_a_species_is_put_in_and_if_it_does_not_return():
    wasps = {
        "never took": [0, 0, 0, 0, 0],
        "returns": [0, 0, 0, 0, 3],
        "lost": [0, 0, 4, 0],
        "stays": [0, 0, 1, 1, 1],
    }
    rows = [(cage, t, 9, count) for cage, counts in wasps.items() for t, count in enumerate(counts)]
    frame = pd.DataFrame(rows, columns=["cage", "t", "N", "P"])
    data = popfit.read_data(frame, time="t", replicate="cage", columns={"N": "N", "P": "P"})
    likelihood = popfit.Likelihood("two.toml", data, initial={"P": 0}, events=[{"time": 1, "add": {"P": 2}}])
    found = sightings(likelihood, likelihood.cultures, np.arange(5.0), None)
    share, wasp = found["P"]
    assert share.tolist() == [0, 0, 0.25, 0.5, 0.5] and not found["N"][0].any()
    assert (wasp.stopped, found["N"][1].stopped) == (0, 1)
    exact = [stats.binomtest(count, 4).proportion_ci(method="wilson") for count in (0, 0, 1, 2, 2)]
    np.testing.assert_allclose(np.c_[wasp.low, wasp.high], exact, atol=1e-9)
    assert wilson(np.ones(1), np.full(1, 60))[1] == 1


def test_barbours_observed_losses(shared):
    study = load_study(ROOT / "data/barbour-process.toml", shared / "data/InsectAbundanceSurvival.csv")
    likelihood = study.candidates[0].likelihood
    found = sightings(likelihood, likelihood.cultures, np.arange(18.0), None)
    shares = [found[name][0][[6, 8, 12, 17]] for name in ("N1", "N2", "P")]
    known = [[0, 0.33, 0.37, 0.53], [0.47, 0.98, 1, 1], [0, 0.25, 0.60, 0.98]]
    np.testing.assert_allclose(shares, known, atol=0.005)

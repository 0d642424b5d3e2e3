"""`variation = "auto"` on logistic growth whose source of scatter is known. The cages are simulated without popfit."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sde import euler_maruyama, negative_binomial, rows

import popfit
from popfit.cli.main import run_command
from popfit.errors import NoResultError
from popfit.estimate import fit as fitting
from popfit.estimate.scatter.account import keeping
from popfit.estimate.scatter.choice import Exploration
from popfit.estimate.variation import ScatterSource, ScatterTrial
from popfit.likelihood.additions import Additions, may_differ, process_additions
from popfit.results.saved import load_results
from popfit.study.reopen import saved_likelihood

TIMES = range(1, 13)


def table(seed, cages=6, capacities=0.0, environmental=0.0, dispersion=200):
    rng = np.random.default_rng(seed)
    capacity = 400 * rng.lognormal(0, capacities, cages)
    paths = euler_maruyama(
        lambda n: [0.7 * n * (1 - n / capacity)], [10], TIMES, cages, rng, environmental=environmental
    )
    return pd.DataFrame(rows(negative_binomial(paths, dispersion, rng), TIMES, ["N"]))


def likelihood(counts, replicate="cage", **settings):
    data = popfit.read_data(
        counts, time="time", replicate=replicate, columns={"N": "N"}, t0=0, simulated=True
    )
    usual = {"noise": "negative-binomial", "initial": {"N": 10}, "variation": "auto"}
    return popfit.Likelihood("logistic", data, **usual | settings)


@pytest.fixture(scope="module")
def unequal():
    return popfit.fit(likelihood(table(1, capacities=0.3)))


def test_counting_error_alone_gives_the_plain_fit():
    counts = table(1)
    auto, plain = (popfit.fit(likelihood(counts, variation=each)) for each in ("auto", "none"))
    assert auto.variation.kept == ScatterSource.COUNTING
    assert (auto.loglik, auto.parameters) == (plain.loglik, plain.parameters)
    assert {each.source for each in auto.variation.trials} == set(ScatterSource) - {ScatterSource.BOTH}
    assert "variation" not in plain.to_json()


def test_a_rate_that_differs_is_named_and_the_others_may_differ_too(unequal):
    assert unequal.variation.kept == ScatterSource.REPLICATES
    assert "K clearly differs, and the rest may" in unequal.variation.sentence
    assert unequal.likelihood.effects.names == ("r", "K")
    (kept,) = (each for each in unequal.to_json()["variation"] if each["kept"])
    assert (kept["loglik"], kept["k"], kept["random"]) == (unequal.loglik, 5, ["r", "K"])


def test_the_sentence_gives_the_gain_of_a_fit_made_by_hand(unequal):
    counts = table(1, capacities=0.3)
    plain, by_hand = (
        popfit.fit(likelihood(counts, variation="none", parameters=own))
        for own in ({}, {"K": {"random": True}})
    )
    assert "with only K differing, AICc is lower" in unequal.variation.sentence
    said = float(unequal.variation.sentence.partition("lower by ")[2].split()[0])
    assert said == pytest.approx(plain.aicc - by_hand.aicc, abs=0.3)


def test_errors_allow_for_spreads_that_few_cages_leave_open(unequal):
    """They come near the posterior's, which the same fit's conventional errors fall well short of."""
    parameters = {name: {"random": True} for name in ("r", "K")}
    conventional = popfit.fit(likelihood(table(1, capacities=0.3), variation="none", parameters=parameters))
    sampled = popfit.sample(unequal).parameters["K"]
    spread = (sampled.q95 - sampled.q05) / (2 * 1.645)
    assert conventional.parameters["K"].stderr < 0.8 * spread
    assert unequal.parameters["K"].stderr == pytest.approx(spread, rel=0.15)


def test_process_noise_is_told_from_unequal_cages():
    found = popfit.fit(likelihood(table(1, cages=16, environmental=0.25)))
    assert found.variation.kept == ScatterSource.PROCESS
    by_hand = popfit.fit(
        likelihood(table(1, cages=16, environmental=0.25), variation="none", process={"environmental": True})
    )
    assert found.x == pytest.approx(by_hand.x, rel=0.02)
    assert found.deterministic.loglik == found.variation.trials[0].loglik


def test_counting_error_of_another_shape_does_not_pass_for_process_noise():
    counts = table(1, dispersion=15)
    fooled = popfit.fit(likelihood(counts, noise="normal", variation="none", process={"environmental": True}))
    assert fooled.aicc < fooled.deterministic.aicc - 10
    found = popfit.fit(likelihood(counts, noise="normal"))
    assert (found.variation.kept, found.likelihood.noise.name) == (ScatterSource.COUNTING, "normal")
    assert any('set noise = "negative-binomial"' in each for each in found.warnings)


def test_a_choice_that_rests_on_a_typing_error_names_it():
    counts = table(1)
    counts.loc[9, "N"] *= 10
    found = popfit.fit(likelihood(counts))
    assert f"rests on one count, {counts.N[9]:g} at " in found.process_cautions[0]
    assert "Without it, counting error would be kept" in found.process_cautions[0]
    assert "clearly" not in found.variation.sentence


def test_one_cage_in_each_treatment_is_no_evidence_that_cages_are_alike():
    counts = table(1, cages=2).assign(warmth=lambda own: own.cage)
    data = popfit.read_data(
        counts, time="time", replicate="cage", treatment="warmth", columns={"N": "N"}, t0=0
    )
    settings = {"initial": {"N": 10}, "parameters": {"K": {"by": "treatment"}}, "variation": "auto"}
    found = popfit.fit(popfit.Likelihood("logistic", data, noise="negative-binomial", **settings))
    assert found.process_cautions[0].startswith("No two replicates share K[")


def test_one_series_can_only_show_process_noise():
    counts = table(1, cages=1).drop(columns="cage")
    found = popfit.fit(likelihood(counts, replicate=None)).variation
    trials = {each.source: each for each in found.trials}
    assert found.sentence.endswith("differences between replicates could not be tried.")
    assert trials[ScatterSource.REPLICATES].loglik is None
    assert "no replicate column" in trials[ScatterSource.REPLICATES].note
    assert trials[ScatterSource.PROCESS].loglik < 0


def test_what_the_study_says_of_a_parameter_stands():
    counts = table(1)
    assert may_differ(likelihood(counts, initial={})) == ("r", "K", "N_0")
    assert may_differ(likelihood(counts, initial={"N": "fit-each"})) == ("r", "K")
    for said in ({"random": False}, {"random": "normal"}, {"fixed": True}):
        assert may_differ(likelihood(counts, parameters={"r": said})) == ("K",)
    assert process_additions(likelihood(counts, process={"demographic": True})) is None


def test_loss_is_tried_only_where_a_replicate_ends_in_zeros():
    counts = table(1)
    assert process_additions(likelihood(counts)) == Additions((), ("N",), ())
    counts.loc[(counts.cage == counts.cage[0]) & (counts.time > 9), "N"] = 0
    assert process_additions(likelihood(counts)) == Additions((), ("N",), ("N",))


def test_a_favourite_that_cannot_be_fitted_gives_way_and_says_so(monkeypatch):
    def refuse(*_):
        raise NoResultError("it blew up.")

    monkeypatch.setattr(fitting, "starts_with_effects", refuse)
    found = popfit.fit(likelihood(table(1, capacities=0.3)))
    assert found.variation.kept == ScatterSource.PROCESS
    assert any(
        "favour differences between replicates" in each and "blew up" in each for each in found.warnings
    )


@pytest.mark.parametrize(
    ("process", "replicates", "both", "kept", "words"),
    [
        (3, 2, None, ScatterSource.COUNTING, "AICc rises by 3.0 with process noise and by 2.0 with"),
        (1, -3, None, ScatterSource.COUNTING, "lowers AICc by only 3.0"),
        (-30, -20, None, ScatterSource.PROCESS, "by 30.0 than with counting error alone and by 10.0 than"),
        (-30, -29, None, ScatterSource.REPLICATES, "cannot tell that from process noise"),
        (-30, -27, None, ScatterSource.PROCESS, "cannot tell that from differences between replicates"),
        (-30, -36, -39, ScatterSource.REPLICATES, "cannot tell that from process noise"),
        (-30, -36, -45, ScatterSource.BOTH, "by 9.0 than with differences between replicates alone"),
    ],
)
def test_the_choice_and_its_sentence(process, replicates, both, kept, words):
    scores = dict(zip(ScatterSource, (0, process, replicates, both), strict=True))
    scores = {source: score for source, score in scores.items() if score is not None}
    trial = ScatterTrial(source=ScatterSource.COUNTING, noise="negative-binomial")
    trials = tuple(replace(trial, source=source, aicc=score) for source, score in scores.items())
    found = Exploration(likelihood(table(1)), trials, scores, dict.fromkeys(scores, (Additions(), {})))
    assert found.favourite == kept
    assert words in keeping(found, kept, 0.0, 1, 0.0).sentence


def test_rivals_get_the_same_source_and_the_saved_run_knows_it(tmp_path):
    """By itself, growth without a limit would put its misfit down to process noise."""
    table(2, capacities=0.3).to_csv(tmp_path / "cages.csv", index=False)
    (tmp_path / "endless.toml").write_text('[equations]\nN = "r*N"\n[parameters]\nr = 0.5')
    arguments = [
        tmp_path / "cages.csv",
        "-m",
        "logistic",
        "-m",
        tmp_path / "endless.toml",
        "--replicate",
        "cage",
    ]
    options = ["--noise", "negative-binomial", "--variation", "auto", "-o", tmp_path / "out"]
    assert not run_command(["fit", *map(str, arguments + options)])
    models = json.loads((tmp_path / "out/results.json").read_text())["models"]
    kept = [each["source"] for own in models.values() for each in own["variation"] if each["kept"]]
    assert kept == [ScatterSource.REPLICATES] * 2
    assert "by itself this one would take process noise" in models["endless"]["variation_verdict"]
    assert "Where the scatter comes from" in (tmp_path / "out/report.html").read_text()
    reopened = saved_likelihood(load_results(tmp_path / "out"), "logistic")
    assert set(reopened.names) == set(models["logistic"]["parameters"])


@pytest.mark.parametrize(("cages", "written"), [(6, True), (1, False)])
def test_init_asks_for_it_where_there_are_replicates(tmp_path, cages, written):
    table(1, cages=cages).to_csv(tmp_path / "cages.csv", index=False)
    assert not run_command(
        ["init", str(tmp_path / "cages.csv"), "-m", "logistic", "-o", str(tmp_path / "study.toml")]
    )
    assert ('\nvariation = "auto"' in (tmp_path / "study.toml").read_text()) == written

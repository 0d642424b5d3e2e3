"""The opening gives one verdict on each question, briefly, and no surer than the checks allow."""

import copy
import html
import itertools
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from popfit import load_results, run_study
from popfit.api import redraw
from popfit.report.verdicts.long_run import long_run_verdict, prior_overrules
from popfit.report.verdicts.ranking import process_verdict, ranking_verdict
from popfit.results.records.long_run import OutcomesRecord

STORED = Path(__file__).parents[1] / "results"
STUDIES = Path(__file__).parents[2] / "data"
LONGEST = 140  # words


def opening_of(folder):
    """The verdict on the models, that on the long run, and the cautions; held to the rules of every opening."""
    page = (folder / "report.html").read_text(encoding="utf-8")
    summary = re.search(r'<section id="summary".*?</section>', page, re.DOTALL)[0]
    lists = {
        topic: [
            html.unescape(re.sub(r"&nbsp;<a.*|<.*?>", "", item))
            for item in re.findall("<li>(.*?)</li>", items)
        ]
        for topic, items in re.findall(r'<ul class="(\w+)">(.*?)</ul>', summary, re.DOTALL)
    }
    [ranking], [fate], cautions = lists["verdict"], lists["fate"], lists.get("caution", [])
    whole = " ".join([ranking, fate, *cautions])
    assert len(whole.split()) <= LONGEST and "could not be drawn" not in page
    assert not ("do not settle this" in whole and "> 0.99" in whole)
    assert "probability" not in " ".join(cautions)
    return ranking, fate, " ".join(cautions)


@pytest.mark.parametrize("name", ["format1", "format1-simulated-full"])
def test_stored_folders_open_by_the_rules_and_the_terminal_has_the_same_words(tmp_path, name):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    printed = redraw(folder)[1]
    assert list(opening_of(folder)[:2]) == printed[:2]


def doubted(*, share=1.0, disputed=False, converged=True, correlated=False, misfit=False, resampled=False):
    """A stored run of logistic against exponential growth, with its findings rewritten."""
    results = load_results(STORED / "format1-simulated-full")
    results = replace(results, record=copy.deepcopy(results.record))
    best = results.models["logistic"]
    best["fates"][0]["disputed"], best["outcomes"]["converged"] = disputed, converged
    [end] = best["outcomes"]["fates"][0]["ends"]
    lost = [end | {"persisting": [], "probability": 1 - share}] if share < 1 else []
    best["outcomes"]["fates"][0]["ends"] = [end | {"probability": share}, *lost]
    best["misfit"]["correlations"]["successive"]["detected"] = correlated
    best["misfit"]["lack_of_fit"]["detected"] = misfit
    best["warnings"] = ["Errors are correlated. To allow for it, use --bootstrap."] if correlated else []
    if not resampled:
        del best["bootstrap"], results.record["bootstrap"]
    return results


@pytest.mark.parametrize(("behind", "settled"), [(1.0, False), (30.0, True)])
def test_a_lead_that_comes_from_the_scatter_given_to_the_rival_settles_nothing(behind, settled):
    results = doubted()
    least = results.models["logistic"]["aicc"]
    for name, own in results.models.items():
        aicc = least + behind * (name != "logistic")
        own["variation"] = [{"source": "process noise", "noise": "normal", "aicc": aicc}]
    assert ("is 1.0 behind if each has" not in ranking_verdict(results).text) == settled
    assert ("do not settle" not in ranking_verdict(results).text) == settled


@pytest.mark.parametrize("share", [1.0, 0.97, 0.7])
def test_no_mix_of_findings_gives_two_answers_or_a_bare_number(share):
    for disputed, converged, correlated, misfit in itertools.product([False, True], repeat=4):
        results = doubted(
            share=share, disputed=disputed, converged=converged, correlated=correlated, misfit=misfit
        )
        ranking, fate = ranking_verdict(results).text, long_run_verdict(results, "logistic").text
        assert ("do not settle" in fate) == (disputed or share < 0.95)
        assert ("clearly best" in ranking) == (not correlated and not misfit)
        assert ("did not converge" in fate and "raise `budget`" in fate) == (not converged)
        numbered = [sentence for sentence in re.split(r"\. (?=[A-Z])", fate) if "probability" in sentence]
        assert len(numbered) == (converged and (share < 0.95 or not disputed))
        for sentence in [ranking, *numbered]:
            assert ("are correlated" in sentence) == ("--bootstrap" in sentence) == correlated
            assert ("misfits" in sentence) == ("try other equations" in sentence) == misfit
        assert len(f"{ranking} {fate}".split()) <= 110


def test_a_bootstrap_of_replicates_answers_the_doubt_about_correlation():
    results = doubted(correlated=True, resampled=True)
    assert "clearly best" in ranking_verdict(results).text
    fate = long_run_verdict(results, "logistic").text
    assert "In 100% of bootstrap refits, fleas persists" in fate and "probability" not in fate


def test_a_ranking_that_other_methods_dispute_is_not_called_clear():
    results = doubted(resampled=True)
    results.record["bootstrap"]["shares"] = {"logistic": 0.6, "exponential": 0.4}
    assert re.match("The data do not settle which model .* only 60% of", ranking_verdict(results).text)
    results = doubted()
    results.comparison[1]["delta_elpd_loo_se"] = results.comparison[1]["delta_elpd_loo"]
    assert re.match("The data do not settle which model .* leave-one-out", ranking_verdict(results).text)


@pytest.mark.parametrize(
    ("error", "said"), [(1, "clearly best"), (7, "but not decisively"), (12, "cannot be told apart")]
)
def test_a_lead_is_judged_less_its_monte_carlo_error(error, said):
    results = doubted()
    results.comparison[1] |= {"delta_aicc": 20.0, "delta_aicc_error": error}
    assert said in ranking_verdict(results).text


@pytest.mark.parametrize(
    ("gain", "error", "said"),
    [
        (30, 0.5, "clearly support"),
        (30, 6, "but not decisively"),
        (30, 9, "cannot be told apart"),
        (1, None, "cannot be told apart"),
        (-5, 0.1, "do not support"),
    ],
)
def test_the_verdict_on_process_allows_for_the_error(gain, error, said):
    results = doubted()
    best = results.models["logistic"]
    best |= {"loglik_error": error, "without_process": {"loglik": 0.0, "k": 3, "aicc": best["aicc"] + gain}}
    assert said in process_verdict(results, "logistic").text
    assert process_verdict(results, "exponential") is None


def simulated(rates, start, time, seed=1, **labels):
    levels = solve_ivp(rates, time[[0, -1]], list(start.values()), "LSODA", time, rtol=1e-9, atol=1e-12).y
    levels *= np.random.default_rng(seed).lognormal(0, 0.05, levels.shape)
    return pd.DataFrame({"t": time, **dict(zip(start, levels, strict=True)), **labels})


def opening_for(home, table, equations, study="", *, mcmc=False):
    (home / "mine.toml").write_text(f"[equations]\n{equations}")
    (home / "study.toml").write_text(
        f'models = ["mine.toml"]\nnoise = "lognormal"\nstarts = 8\n{study}\n[data]\ntime = "t"\nsimulated = true\n'
        + "".join(f'{role} = "{role}"\n' for role in ("treatment", "replicate") if role in table)
    )
    results = run_study(home / "study.toml", home / "out", data=table, mcmc=mcmc, jobs=1)
    assert not results.failures
    return opening_of(results.folder)


LOGISTIC = 'N = "r*N*(1 - N/K)"\n[parameters]\nr = 1\nK = 100'
BY_TREATMENT = 'parameters = { K = { by = "treatment" } }'
GRAZING = 'N = "N*(1 - N/K - P/(40 + N))"\nP = "P*(N/(40 + N) - m)"\n[parameters]\nK = 100\nm = 0.5'


def grazing(capacity):
    """P is lost below K = 40, and the two cycle above K = 120."""
    return lambda t, y: [y[0] * (1 - y[0] / capacity - y[1] / (40 + y[0])), y[1] * (y[0] / (40 + y[0]) - 0.5)]


def test_levels_that_differ_between_treatments_are_given_as_a_range(tmp_path):
    tables = [
        simulated(lambda t, n, k=k: n * (1 - n / k), {"N": 4}, np.arange(16.0), k, treatment=label)
        for label, k in {"a": 200, "b": 500, "c": 80}.items()
    ]
    fate = opening_for(tmp_path, pd.concat(tables), LOGISTIC, BY_TREATMENT)[1]
    ends = re.search(r"differ between treatments \(N from ([\d.]+) in “c” to ([\d.]+) in “b”\)", fate)
    assert list(map(float, ends.groups())) == pytest.approx([80, 500], rel=0.05)


def test_levels_are_given_as_a_range_even_when_another_treatment_dies_out(tmp_path):
    tables = [
        simulated(lambda t, n, r=r: n * (r - n / 400), {"N": 30}, np.arange(16.0), seed, treatment=label)
        for seed, (label, r) in enumerate({"a": 1.0, "b": 0.25, "c": -0.2}.items())
    ]
    equations = 'N = "N*(1 - d - N/400)"\n[parameters]\nd = 0.5'
    study = 'parameters = { d = { by = "treatment", bounds = [-1, 5] } }'
    fate = opening_for(tmp_path, pd.concat(tables), equations, study)[1]
    ends = re.search(r"levels that differ \(N from ([\d.]+) in “b” to ([\d.]+) in “a”\)", fate)
    assert list(map(float, ends.groups())) == pytest.approx([100, 400], rel=0.05)
    assert "in “c”, every species dies out" in fate


@pytest.mark.parametrize(
    "events",
    [
        "{ time = 3, every = 3, multiply = { N = 0.03 } }",
        ", ".join(f"{{ time = {time}, multiply = {{ N = 0.03 }} }}" for time in (3, 6, 9)),
    ],
)
def test_treatments_that_differ_in_repeated_events_are_said_to(tmp_path, events):
    time, culled = np.arange(12.0), [50.0]
    for day in time[:-1]:
        start = culled[-1] * (0.03 if day in (3, 6, 9) else 1)
        culled.append(200 / (1 + (200 / start - 1) / np.e))
    kept = simulated(lambda t, n: n * (1 - n / 200), {"N": 50}, time, treatment="kept")
    table = pd.concat([kept, kept.assign(N=culled, treatment="culled")])
    fate = opening_for(tmp_path, table, LOGISTIC, f"treatments.culled.events = [{events}]")[1]
    assert fate.startswith("The treatments differ in their repeated events")
    assert "only for cultures left alone" in fate and "those of “culled”." in fate


def test_a_probability_after_repeated_events_says_that_they_have_stopped():
    results = doubted()
    results.models["logistic"]["unequally_disturbed"] = ["culled"]
    assert "persists once the events stop is > 0.99" in long_run_verdict(results, "logistic").text


def test_no_probability_is_quoted_against_a_rate_that_may_be_zero():
    results = doubted(disputed=True)
    results.models["logistic"]["fates"][0]["unless_zero"] = ["r"]
    fate = long_run_verdict(results, "logistic").text
    assert "do not settle this: r may be zero" in fate and "probability" not in fate
    assert prior_overrules(results, "logistic", results.require(OutcomesRecord, "logistic").odds)


@pytest.mark.parametrize(
    ("cages", "noise", "remedy"),
    [
        (8, "", "add --bootstrap 200"),
        pytest.param(1, "", "set autocorrelation = true", marks=pytest.mark.slow),
        pytest.param(1, "detection_limit = 0.5", "", marks=pytest.mark.slow),
    ],
)
def test_the_remedy_for_correlated_errors_is_one_that_the_study_allows(tmp_path, cages, noise, remedy):
    time, rng = np.linspace(0, 12, 120 // cages), np.random.default_rng(2)
    tables = [simulated(lambda t, n: n * (1 - n / 200), {"N": 4}, time, i, replicate=i) for i in range(cages)]
    for table in tables:
        table["N"] *= np.exp(0.2 * np.sin(time + rng.uniform(0, 2 * np.pi)))
    fate = opening_for(tmp_path, pd.concat(tables), LOGISTIC, noise, mcmc=True)[1]
    [doubts] = re.findall(r"probability that N persists is > 0.99, but [^.]*are correlated[^.]*", fate)
    assert re.findall("add --bootstrap 200|set autocorrelation = true", doubts) == (
        [remedy] if remedy else []
    )


@pytest.mark.slow
def test_coexistence_on_a_cycle_is_coexistence(tmp_path):
    table = simulated(grazing(200), {"N": 60, "P": 30}, np.arange(50.0))
    fate = opening_for(tmp_path, table, GRAZING, mcmc=True)[1]
    assert "N and P coexist on a cycle" in fate and "no species is lost is > 0.99" in fate
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    summary = re.search(r'<section id="outcomes">.*?<p>(.*?)\. ', page, re.DOTALL)[1]
    assert "no species is lost with probability &gt; 0.99 (in lasting fluctuations" in summary


@pytest.mark.slow
def test_each_of_several_fates_is_named(tmp_path):
    tables = [
        simulated(grazing(capacity), {"N": 30, "P": 20}, np.arange(30.0), capacity, treatment=label)
        for label, capacity in {"poor": 25, "fair": 80, "rich": 200}.items()
    ]
    fate = opening_for(tmp_path, pd.concat(tables), GRAZING, BY_TREATMENT, mcmc=True)[1]
    assert "in “poor”, N persists at a steady level, while P dies out" in fate
    assert "in “fair”, N and P coexist at steady levels" in fate
    assert "in “rich”, N and P coexist in lasting fluctuations" in fate


@pytest.mark.slow
def test_a_chemostat_and_a_forced_model(tmp_path):
    def chemostat(t, y):
        growth = y[0] * y[1] / (2 + y[0])
        return [0.5 * (10 - y[0]) - growth, growth - 0.5 * y[1]]

    equations = (
        'S = "0.5*(10 - S) - mu*S*X/(Ks + S)"\nX = "X*(mu*S/(Ks + S) - 0.5)"\n[parameters]\nmu = 1\nKs = 1'
    )
    fate = opening_for(tmp_path, simulated(chemostat, {"S": 10, "X": 0.1}, np.arange(30.0)), equations)[1]
    levels = re.search(r"S settles at ([\d.]+) and X at (\d\.?\d*)", fate).groups()
    assert list(map(float, levels)) == pytest.approx([2, 8], rel=0.05)
    table = simulated(lambda t, n: n * (1 + np.sin(t) - n / 90), {"N": 9}, np.arange(30.0))
    fate = opening_for(tmp_path, table, 'N = "N*(1 + b*sin(t) - N/K)"\n[parameters]\nb = 0.5\nK = 100')[1]
    assert "N persists in lasting fluctuations" in fate


@pytest.mark.slow
def test_gauses_winner_is_given_with_its_doubt_and_the_other_stable_state(shared, tmp_path):
    run_study(STUDIES / "gause.toml", tmp_path, data=shared / "data/gause_1934_book_app_t03.csv", jobs=1)
    fate = opening_of(tmp_path)[1]
    assert "caudatum dies out" in fate and re.search(r"probability.*, but errors are correlated", fate)


@pytest.mark.slow
def test_barbours_cages_with_counting_noise_get_one_answer(shared, tmp_path):
    study = (STUDIES / "barbour.toml").read_text().replace('"normal"', '"negative-binomial"')
    study = study.replace("# zero_after_loss", "zero_after_loss").replace('"kuang-wang", ', "")
    (tmp_path / "study.toml").write_text(f"{study}\n[mcmc]\nbudget = 20000\n")
    run_study(
        tmp_path / "study.toml", tmp_path / "out", data=shared / "data/InsectAbundanceSurvival.csv", jobs=1
    )
    ranking, fate, _ = opening_of(tmp_path / "out")
    assert "clearly" not in ranking and "every model misfits" in ranking and "--bootstrap" in ranking
    assert "BRBR dies out" in fate and "did not converge" in fate and "probability" not in fate


@pytest.mark.slow
@pytest.mark.parametrize(
    ("demo", "words"), [("lynx-hare", "hare and lynx coexist"), ("cage", "no species is lost")]
)
def test_the_demos_open_by_the_rules(tmp_path, demo, words):
    run_study(STUDIES / f"{demo}.toml", tmp_path, mcmc=False, jobs=1)
    assert words in opening_of(tmp_path)[1]

"""The long run is not stated more firmly than the fit allows."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import popfit


def report_of(tmp_path, counts, extra=""):
    pd.DataFrame({"t": np.arange(len(counts)), "N": counts}).to_csv(tmp_path / "counts.csv", index=False)
    study = tmp_path / "study.toml"
    study.write_text(
        f'models = ["logistic"]\nnoise = "lognormal"\nstarts = 8\n[data]\nfile = "counts.csv"\n{extra}'
    )
    results = popfit.run_study(study, tmp_path / "out", mcmc=False)
    return results.to_json()["models"]["logistic"]["fates"][0], (tmp_path / "out/report.html").read_text()


def test_no_level_is_quoted_from_growth_that_never_slowed(tmp_path):
    fate, page = report_of(tmp_path, [10, 15, 21, 34, 49, 75, 112, 175])
    assert fate["open_levels"] == ["N"]
    assert "N settles at a level that the data do not determine" in page
    assert "nearest tipping point" not in page


def test_a_known_level_is_quoted_and_the_end_of_the_events_is_said(tmp_path):
    counts, size = [], 5.0
    for error in np.random.default_rng(1).lognormal(0, 0.01, 15):
        counts.append(size * error)
        size = 400 / (1 + (400 / (0.7 * size) - 1) * np.exp(-1.2))
    fate, page = report_of(tmp_path, counts, "[[events]]\ntime = 0\nevery = 1\nmultiply = { N = 0.7 }")
    assert (fate["open_levels"], fate["disputed"]) == ([], False)
    assert fate["state"]["N"] == pytest.approx(400, rel=0.03)
    assert "If left alone after the last event (time 14), under the fitted logistic, N settles at" in page


def run_on(tmp_path, table, study, model=None, **options):
    """The only model's record, and the page."""
    table.to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "mine.toml").write_text(model or "")
    (tmp_path / "study.toml").write_text(
        f"starts = 8\n{study}".replace("[data]", '[data]\nfile = "counts.csv"')
    )
    results = popfit.run_study(tmp_path / "study.toml", tmp_path / "out", **({"mcmc": False} | options))
    assert not results.to_json().get("failures")
    return next(iter(results.to_json()["models"].values())), (tmp_path / "out/report.html").read_text()


def monocultures(tmp_path, **options):
    rng, time = np.random.default_rng(0), np.tile(np.arange(12), 3)
    table = pd.DataFrame({"t": time, "set": "mono", "jar": np.repeat(list("abc"), 12)}).assign(
        N1=rng.poisson(100 / (1 + 19 * np.exp(-time))), N2=rng.poisson(80 / (1 + 19 * np.exp(-0.8 * time)))
    )
    study = (
        'models = ["lv-competition"]\nnoise = "poisson"\n[data]\ntime = "t"\ntreatment = "set"\n'
        'replicate = "jar"\n[treatments.mono]\nalone = true'
    )
    return run_on(tmp_path, table, study, **options)


def test_species_that_never_met_are_not_said_to_coexist(tmp_path):
    record, page = monocultures(tmp_path, bootstrap=40)
    assert record["undetermined_rates"] == record["bootstrap"]["outcomes_withheld_for"] == ["a12", "a21"]
    assert record["bootstrap"]["outcomes"] is None
    before_the_verdict = page.partition("The fitted lv-competition is permanent")[0]
    assert "may not for the real community: the data do not determine a12 and a21" in before_the_verdict


@pytest.mark.slow
def test_a_prior_is_not_quoted_as_the_probability_of_coexistence(tmp_path):
    page = monocultures(tmp_path, mcmc=True)[1]
    assert "The data cannot tell whether both species coexist" in page
    assert "Grown alone, N1 persists with probability" in page
    assert "coexist stably with probability" not in page


PREDATOR = """[equations]
N = "r*N*(1 - N/K)"
P = "e*N*P - mu*P - 0.00001*P^2"
[parameters]
r = 1
K = 100
e = 0.001
mu = 0.2
"""


@pytest.mark.parametrize(("seed", "gain", "open_"), [(9, 0.0025, True), (0, 0.0025, True), (0, 0.006, False)])
def test_a_fate_is_disputed_when_the_profile_of_the_invasion_rate_spans_zero(tmp_path, seed, gain, open_):
    time = np.arange(9)
    levels = solve_ivp(
        lambda t, y: [y[0] * (1 - y[0] / 100), y[1] * (gain * y[0] - 0.2)],
        (0, 8),
        [5, 50],
        t_eval=time,
        rtol=1e-9,
    ).y * np.exp(np.random.default_rng(seed).normal(0, 0.2, (2, 9)))
    table = pd.DataFrame({"t": time, "N": levels[0], "P": levels[1]})
    study = 'models = ["mine.toml"]\nnoise = "lognormal"\n[data]\ntime = "t"'
    record, page = run_on(tmp_path, table, study, PREDATOR)
    data = popfit.read_data(table, time="t", columns={"N": "N", "P": "P"})
    found = popfit.fit(popfit.Likelihood(tmp_path / "mine.toml", data, noise="lognormal"), starts=8)
    low, high = popfit.profile(found, [], derived={"growth": "e*K - mu"}).intervals["growth"]
    assert record["fates"][0]["disputed"] == ((low or -np.inf) < 0 < high) == open_
    assert ("The data do not settle this" in page) == open_


HARVEST = """[equations]
N = "r*N*(1 - N/K) - h"
[parameters]
r = { value = 1, fixed = true }
K = { value = 400, fixed = true }
h = 90
"""


@pytest.mark.parametrize(("harvest", "disputed"), [(125, False), (100.3, True)])
def test_a_harvest_above_a_quarter_of_r_times_k_is_called_a_collapse(tmp_path, harvest, disputed):
    time = np.arange(0, 8, 0.5)
    level = solve_ivp(lambda t, n: n * (1 - n / 400) - harvest, (0, 8), [400], t_eval=time, rtol=1e-9).y[0]
    table = pd.DataFrame({"t": time, "N": level + 5 * (-1) ** np.arange(16)})
    record, page = run_on(
        tmp_path, table, 'models = ["mine.toml"]\n[data]\ntime = "t"', HARVEST, bootstrap=40
    )
    (fate,) = record["fates"]
    assert (fate["outcome"], fate["lost"], fate["disputed"]) == ("collapse", ["N"], disputed)
    assert "N collapses: the equations take it to zero and then below" in page
    assert [each["type"] for each in record["attractors"]] == ["collapse"]
    (search,) = record["tipping"]
    assert search["outcome"] == [{"type": "collapse", "species": []}] and "ends in collapse." in page
    assert {p["parameter"]: p["value"] for p in search["points"]}["h"] == pytest.approx(100, rel=1e-3)
    ends = {end["outcome"] for end in record["bootstrap"]["outcomes"]["fates"][0]["ends"]}
    assert ends == ({"collapse", "equilibrium"} if disputed else {"collapse"})


def test_the_share_of_jars_that_die_out_is_not_quoted_as_a_probability(tmp_path):
    rng, time, starts = np.random.default_rng(1), np.arange(10.0), {"a": 120, "b": 90, "c": 25}
    paths = solve_ivp(
        lambda t, n: n * (n / 50 - 1) * (1 - n / 200), (0, 9), list(starts.values()), t_eval=time
    ).y
    table = pd.DataFrame(
        {"t": np.tile(time, 3), "jar": np.repeat(list(starts), 10), "N": rng.poisson(paths.ravel())}
    )
    model = '[equations]\nN = "r*N*(N/A - 1)*(1 - N/K)"\n[parameters]\nr = 1\nA = 50\nK = 200'
    study = 'models = ["mine.toml"]\nnoise = "poisson"\n[data]\nreplicate = "jar"\n[initial]\nN = "fit-each"'
    record, page = run_on(tmp_path, table, study, model, bootstrap=40)
    fates = record["bootstrap"]["outcomes"]["fates"]
    assert [fate["cultures"] for fate in fates] == [["a", "b"], ["c"]]
    assert [fate["all_persist"] for fate in fates] == pytest.approx([1, 0], abs=0.05)
    assert "67%" not in page


GROWTH = '[equations]\nN = "r*N"\n[parameters]\nr = 0.5'


def test_a_rate_that_wants_to_be_negative_is_said_to_have_run_to_zero(tmp_path):
    table = pd.DataFrame({"t": range(8), "N": [209, 200, 196, 181, 177, 170, 166, 157]})
    record, page = run_on(tmp_path, table, 'models = ["mine.toml"]\nnoise = "poisson"\n[data]', GROWTH)
    assert any("r ran to zero" in warning for warning in record["warnings"])
    assert "That says nothing of the real population" in page


def test_models_are_not_ranked_in_words_on_a_constant_series(tmp_path):
    table = pd.DataFrame({"t": range(12), "N": 50})
    page = run_on(tmp_path, table, 'models = ["mine.toml", "logistic"]\n[data]', GROWTH, bootstrap=40)[1]
    assert "the counts never change" in page and "fits best" not in page


def test_given_values_get_no_bootstrap_verdict_and_too_small_an_sd_is_noticed(tmp_path):
    table = pd.DataFrame({"t": range(6), "N": np.exp(0.5 * np.arange(6)) + np.resize([-1, 1], 6), "sd": 0.2})
    study = 'models = ["mine.toml"]\n[data]\nsd = "sd"\n[per_model.mine]\nfit = []'
    record, page = run_on(tmp_path, table, study, GROWTH, bootstrap=40)
    assert record["misfit"]["shapes"]["N"]["faults"] == ["overdispersed"]
    assert "bootstrap refits, the outcome" not in page

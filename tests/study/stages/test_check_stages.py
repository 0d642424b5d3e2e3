"""The checks as a user meets them: in results.json, the tables and the report."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from popfit.api import draw
from popfit.study.file.study import load_study
from popfit.study.pipeline import STAGES
from popfit.study.run import execute, settings_for

DATA = Path(__file__).resolve().parents[3] / "data"
FITS = ("search", "fit", "comparison", "curves", "misfit")
CHECKS = ("profile", "derived", "bootstrap", "bootstrap-outcomes", "forecast")
PRODUCT = '[equations]\nN = "a*b*N*(1 - N/K)"\n[parameters]\na = 1\nb = 1\nK = 300\n'


def run(study, data, folder, stages=FITS + CHECKS, starts=4):
    loaded = load_study(study, data)
    settings = settings_for(loaded, None, 40, mcmc=False, profile=True, forecast=True)
    chosen = [stage for stage in STAGES if stage.name in stages]
    results, opening = execute(loaded, replace(settings, starts=starts), folder, draw, chosen)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert not results.failures and "could not be drawn" not in page
    return results, " ".join(opening), page


def small_study(tmp_path, frame, models='["logistic"]'):
    (tmp_path / "product.toml").write_text(PRODUCT)
    replicate = 'replicate = "cage"' * ("cage" in frame)
    text = f'models = {models}\n[data]\ntime = "day"\ncolumns = {{ N = "fleas" }}\n{replicate}\n[derived]\nhalf = "K/2"'
    (tmp_path / "study.toml").write_text(text)
    return run(tmp_path / "study.toml", frame, tmp_path / "out")


def test_every_check_reaches_the_results_and_the_report(tmp_path):
    day = np.tile(np.arange(12), 3)
    fleas = 400 / (1 + 19 * np.exp(-0.8 * day)) + np.random.default_rng(0).normal(0, 5, 36)
    frame = pd.DataFrame({"day": day, "cage": np.repeat(list("abc"), 12), "fleas": fleas})
    results, opening, page = small_study(tmp_path, frame, '["logistic", "product.toml"]')
    plain, product = results.models.values()
    for key in ("profile", "bootstrap"):
        low, high = plain["parameters"]["K"][key]
        assert 380 < low < plain["parameters"]["K"]["value"] < high < 420
        assert plain["derived"]["half"][key] == pytest.approx([low / 2, high / 2], rel=1e-3)
        rate = product["identifiability"]["combinations"]["a*b"][key]
        assert rate == pytest.approx(plain["parameters"]["r"][key], rel=1e-2)
    assert product["k"] == plain["k"] == 4 and "a and b cannot be determined separately" in opening
    assert [row["bootstrap_wins"] for row in results.comparison] == [0.5, 0.5]
    assert plain["bootstrap"]["outcomes"]["fates"][0]["persists"] == {"N": 1}
    assert list(results.record["forecast"]["scores"]) == ["rolling", "replicates"]
    assert plain["forecast"]["bands"][0]["median"] == pytest.approx(400, rel=0.02)
    for title in (
        "Forecasts",
        "What the data can determine",
        "Profile likelihoods",
        "Bootstrap",
        "Checks of the fit",
    ):
        assert title in page


@pytest.mark.parametrize(
    ("fleas", "message"),
    [([5, 20, 90], "too few for 4 estimated parameters"), ([50] * 10, "constant series")],
)
def test_hopeless_data_get_a_message_and_still_a_report(tmp_path, fleas, message):
    results, _, page = small_study(tmp_path, pd.DataFrame({"day": range(len(fleas)), "fleas": fleas}))
    for check in ("profile", "bootstrap", "misfit", "forecast"):
        assert message in results.models["logistic"][check]["skipped"]
    assert message in page and "Equations and parameters" in page


def test_a_derived_quantity_with_an_open_profile_is_not_quoted(tmp_path):
    """Growth has only begun to slow, so K, and with it K/2, may be far larger than it seems."""
    day = np.arange(10)
    fleas = 900 / (1 + 89 * np.exp(-0.3 * day)) + 2.5 * (-1) ** day
    results, opening, _ = small_study(tmp_path, pd.DataFrame({"day": day, "fleas": fleas}))
    half = results.models["logistic"]["derived"]["half"]
    assert (half["stderr"], half["status"], half["profile"][1]) == (None, "unidentifiable", None)
    assert "levels out" in half["caution"] and "the derived half is not determined" in opening


@pytest.mark.slow
def test_every_model_misfits_barbours_cages(shared, tmp_path):
    counts = shared / "data/InsectAbundanceSurvival.csv"
    results, opening, page = run(DATA / "barbour.toml", counts, tmp_path, FITS, starts=None)
    excess = {"van-veen": 4.40e6, "kuang-wang": 4.54e6, "van-veen-two-hosts": 1.73e6}
    for name, model in results.models.items():
        checks = model["misfit"]
        assert checks["lack_of_fit"]["pure_error"] == pytest.approx(38_579_363, abs=1)
        assert checks["lack_of_fit"]["excess"] == pytest.approx(excess[name], abs=5e3)
        assert (
            checks["correlations"]["within_replicate"]["detected"] and checks["dominance"]["species"] == "N1"
        )
    assert "every model misfits" in opening and "within a replicate are correlated" in opening
    assert "LYER makes up" in page

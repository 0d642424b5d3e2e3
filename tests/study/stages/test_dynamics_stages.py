"""From counts to the fate of each culture and its probability, with draws whose outcomes are known."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from popfit.long_run.odds import DRAWS
from popfit.report.figures.style import plot_style
from popfit.report.page.blocks import Caution, Plot
from popfit.report.page.images import image
from popfit.report.sections import outcomes as outcomes_section
from popfit.report.sections import persistence as persistence_section
from popfit.report.verdicts.long_run import long_run_verdict
from popfit.study.file.study import load_study
from popfit.study.pipeline import POSTERIOR
from popfit.study.run import execute
from popfit.study.stage import Output, each_model, required

MODEL = """
[equations]
N = "r*N*(1 - N/100) - N*P/50"
P = "P*(N/100 - m)"
[parameters]
r = { value = 1, fixed = true }
m = 0.5
"""
# The predator comes late. It persists if m < 1, which holds in the cold room only.
STUDY = """
models = ["mine.toml"]
starts = 4
data = { file = "counts.csv", treatment = "Room", columns = { N = "Aphids", P = "Wasps" } }
initial = { N = 100, P = 0 }
events = [{ time = 2, add = { P = 5 } }]
parameters = { m = { by = "treatment" } }
"""
DYNAMICS = ("equilibria", "persistence", "outcomes")


def run(study, folder, stages):
    results = execute(study, study.settings, folder, lambda results, folder: [], stages)[0]
    assert not results.failures
    return results


@pytest.fixture(scope="module")
def results(tmp_path_factory, only):
    from scipy.integrate import odeint

    home, times, rows = tmp_path_factory.mktemp("fates"), np.arange(2.0, 12), []
    for room, m in (("cold", 0.5), ("warm", 1.2)):
        path = odeint(
            lambda s, _, m=m: [s[0] * (1 - s[0] / 100 - s[1] / 50), s[1] * (s[0] / 100 - m)], [100, 5], times
        )
        rows += [
            (0, room, 100, 0),
            *((t, room, *state.round(2)) for t, state in zip(times[1:], path[1:], strict=True)),
        ]
    pd.DataFrame(rows, columns=["t", "Room", "Aphids", "Wasps"]).to_csv(home / "counts.csv", index=False)
    (home / "mine.toml").write_text(MODEL)
    (home / "study.toml").write_text(STUDY)

    def draws(run, candidate):
        x = np.tile(candidate.fit.x, (100, 1))
        x[:30, candidate.likelihood.names.index("m[warm]")] = 0.8
        return Output(product=SimpleNamespace(thinned=lambda count: x, converged=False, smallest_ess=25))

    stages = only(*DYNAMICS, posterior=draws)
    return run(load_study(home / "study.toml"), home / "out", stages)


def test_each_treatment_has_its_equilibria_fate_and_verdict(results):
    record = results.models["mine"]
    assert [point["treatment"] for point in record["equilibria"]] == ["cold"] * 3 + ["warm"] * 2
    cold, warm = record["fates"]
    assert cold["start"] == pytest.approx({"N": 100, "P": 5}) and cold["after"] == 2
    assert cold["state"] == pytest.approx({"N": 50, "P": 25}, rel=1e-3)
    assert (cold["lost"], cold["equilibrium"], warm["lost"], warm["equilibrium"]) == ([], 2, ["P"], 4)
    assert [each["verdict"] for each in record["persistence"]] == ["permanent", "not permanent"]
    assert len(pd.read_csv(results.folder / "equilibria-mine.csv")) == 5


def test_probabilities_are_the_shares_of_the_draws(results):
    record = json.loads((results.folder / "results.json").read_text())["models"]["mine"]["outcomes"]
    assert [each["coexistence"] for each in record["equilibria"]] == [1, 0.3]
    assert [fate["persists"] for fate in record["fates"]] == [{"N": 1, "P": 1}, {"N": 1, "P": 0.3}]
    assert record["monte_carlo_error"] == pytest.approx(0.1)


def test_the_report_uses_the_users_names_and_qualifies_an_unconverged_posterior(results):
    with plot_style():
        section = outcomes_section.build(results)
        (plot,) = (block for block in section.blocks if isinstance(block, Plot))
        assert b"Aphids + Wasps" in image(plot.figure, "svg")
    summary = section.blocks[0]
    assert "no species is lost with 0.30 in “warm”, but sampling did not converge" in summary
    assert "0.30 in warm" in summary and any(isinstance(block, Caution) for block in section.blocks)
    verdict = long_run_verdict(results, "mine").text
    assert "in “cold”, Aphids and Wasps coexist" in verdict and "in “warm”, Aphids persists" in verdict
    assert "do not settle this" in verdict and "did not converge" in verdict and "0.30" not in verdict
    paragraphs = [block for block in persistence_section.build(results).blocks if isinstance(block, str)]
    assert "The equilibrium of Aphids cannot be invaded by Wasps" in paragraphs[1]


@pytest.mark.slow
def test_gauses_probabilities_are_the_closed_form_conditions_on_the_same_draws(shared, tmp_path, only):
    from popfit.model.library import bundled

    draws = []
    kept = each_model(
        "kept",
        "Keeping",
        lambda run, _, found: draws.append(found.thinned(DRAWS)),
        required(POSTERIOR),
    )
    study = load_study(bundled("data") / "gause.toml", shared / "data" / "gause_1934_book_app_t03.csv")
    record = run(study, tmp_path, [*only(*DYNAMICS, "posterior"), kept]).models["lv-competition"]
    p = dict(zip(study.candidates[0].likelihood.names, draws[0].T, strict=True))
    first, second = p["a21"] > p["a11"], p["a12"] > p["a22"]
    (odds,) = record["outcomes"]["equilibria"]
    found = {str(outcome["stable"]): outcome["probability"] for outcome in odds["outcomes"]}
    assert found.get("[['N1']]", 0) == (first & ~second).mean()
    assert found.get("[['N2']]", 0) == (second & ~first).mean()
    assert odds["coexistence"] == (~first & ~second).mean()
    assert 0.2 < odds["multistable"] == (first & second).mean() < 0.9

"""Each row of the manual's table of what goes with [process], tried on a few simulated cages."""

import re
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sde import euler_maruyama, rows

import popfit
from popfit.cli.main import run_command
from popfit.estimate.forecast.folds import Fold, score_by_paths
from popfit.likelihood.process.objective import StateSpace
from popfit.parallel import workers
from popfit.results.records.forecast import ProjectionRecord, ScoresRecord
from popfit.results.records.posterior import PredictiveRecord

MANUAL = (Path(__file__).resolve().parents[2] / "docs/study-files.md").read_text(encoding="utf-8")
TABLE = dict(re.findall(r"^\| (.+?) \| (works|refused) \|", MANUAL, re.MULTILINE))

MODEL = """
[equations]
N = "r*N*log(K/N)"
[observe]
half = "N/2"
[parameters]
r = { value = 0.3, fixed = true }
K = { value = 300, bounds = [30, 3000] }
"""
FED = MODEL.replace('"r*N*log(K/N)"', '"r*N*log(K*F/N)"\nF = "0.1*F*(1 - F)"')


@cache
def sizes(halved=False, cages=8, counted=5):
    """(cages, times, 1) before counting."""
    rng, events = np.random.default_rng(1), {2: lambda x: x / 2} if halved else {}
    return euler_maruyama(
        lambda n: (0.3 * n * np.log(400 / n),),
        [200],
        range(1, counted + 1),
        cages,
        rng,
        environmental=0.3,
        events=events,
    )


def counts(**design):
    seen = np.random.default_rng(2).poisson(sizes(**design))
    table = pd.DataFrame(rows(seen, range(1, seen.shape[1] + 1), ["N"]))
    return table.assign(half=table["N"] // 2, sd=15.0, warmth=np.where(table["cage"] > 4, "warm", "cool"))


def seen_exactly(cages=8, counted=5):
    """What the true sizes say: log K, its standard error, and the noise. Their logs are an autoregression."""
    logs, kept = np.log(np.c_[np.full(cages, 200), sizes(False, cages, counted)[..., 0]]), np.exp(-0.3)
    steps = logs[:, 1:] - kept * logs[:, :-1]
    error = steps.std() / np.sqrt(steps.size)
    return steps.mean() / (1 - kept), error / (1 - kept), steps.std() * np.sqrt(0.6 / (1 - kept**2))


def likelihood(model=MODEL, table=counts, read=(), **settings):
    layout = {"time": "time", "columns": {"N": "N"}, "replicate": "cage", "t0": 0, "simulated": True}
    data = popfit.read_data(table(), **layout | dict(read))
    usual = {"noise": "poisson", "initial": {"N": 200}, "process": {"environmental": ["N"]}}
    return popfit.Likelihood(popfit.Model.from_text(model, "mine"), data, **usual | settings)


def counted_with(noise, name, value):
    """The size of the counting error is given, since so few counts could not tell it from the process."""
    return {"noise": noise, "parameters": {name: {"value": value, "fixed": True}}}


TREATED = {"treatment": "warmth"}
DESIGNS = {
    "`normal` noise": counted_with("normal", "sigma", 15),
    "`normal-each` noise": counted_with("normal-each", "sigma_N", 15),
    "`lognormal` noise": counted_with("lognormal", "sigma_N", 0.06),
    "`student-t` noise": counted_with("student-t", "sigma_N", 15),
    "`poisson` noise": {},
    "`negative-binomial` noise": counted_with("negative-binomial", "dispersion_N", 500),
    "Known `sd`": {"noise": "normal", "read": {"sd": "sd"}},
    "`detection_limit`": counted_with("lognormal", "sigma_N", 0.06) | {"detection_limit": 200},
    "Events": {"table": lambda: counts(halved=True), "events": [{"time": 2, "multiply": {"N": 0.5}}]},
    "Treatments": {"read": TREATED, "treatments": {"warm": {"initial": {"N": 210}}}},
    "A parameter by treatment": {"read": TREATED, "parameters": {"K": {"by": "treatment"}}},
    'Initial values `"fit"`': {"initial": {"N": "fit"}},
    'Initial values `"fit-each"`': {"initial": {"N": "fit-each"}},
    "Observables": {"read": {"columns": {"half": "half"}}},
    "Unobserved states": {"model": FED, "initial": {"N": 200, "F": 0.9}},
    "One series": {"table": lambda: counts(cages=1, counted=30), "read": {"replicate": None}},
}
REFUSALS = {
    "`autocorrelation`": (
        lambda: likelihood(noise="normal", autocorrelation=True),
        r"autocorrelation and \[process",
    ),
    "Process noise by treatment": (
        lambda: likelihood(read=TREATED, parameters={"environmental_N": {"by": "treatment"}}),
        "environmental_N cannot be by",
    ),
    "lmfit's `residual`": (lambda: likelihood().lmfit_parameters(), r"lmfit.*\[process\]"),
}


def holds_k(ends):
    centre, error, _ = seen_exactly()
    low, high = (np.log(ends) - centre) / error
    return -4 < low < -1 and 1 < high < 4


ANALYSES = {
    "Profiles": lambda found: holds_k(found["parameters"]["K"]["profile"]),
    "Bootstrap by replicates": lambda found: holds_k(found["parameters"]["K"]["bootstrap"]),
    "Parametric bootstrap": lambda found: holds_k(found["bootstrap"]["parametric"]["intervals"]["K"]),
    "Forecasts": lambda found: 150 < found["forecast"]["bands"][0]["median"] < 400,
    "Posterior": lambda found: found["posterior"]["converged"],
    "Leave-one-out scores": lambda found: 0 < found["loglik"] - found["posterior"]["loo"]["elpd_loo"] < 6,
}


def test_the_table_lists_what_is_tried_here():
    assert dict.fromkeys(DESIGNS | ANALYSES, "works") | dict.fromkeys(REFUSALS, "refused") == TABLE


@pytest.mark.parametrize("feature", REFUSALS)
def test_a_pair_is_refused_by_name_before_any_fitting(feature, monkeypatch):
    monkeypatch.setattr(StateSpace, "shares", lambda self, x: pytest.fail("the fit began"))
    ask, message = REFUSALS[feature]
    with pytest.raises(popfit.InputError, match=message):
        ask()


@pytest.mark.slow
@pytest.mark.parametrize("feature", DESIGNS)
def test_the_noise_is_recovered_and_forecast_with_each_feature(feature):
    fit = popfit.fit(likelihood(**DESIGNS[feature]), starts=2)
    found, data = fit.parameters["environmental_N"], fit.likelihood.data
    noise = seen_exactly(len(data.replicates), int(data.time.max()))[2]
    assert found.value == pytest.approx(noise, abs=2 * found.stderr) and found.stderr < 0.5 * noise
    assert fit.loglik == pytest.approx(fit.height, abs=1.5)
    last = data.time == data.time.max()
    ahead = score_by_paths(fit.likelihood, Fold("", ~last, last), fit.x, np.random.default_rng(1))
    # The paths and the filter are two ways to the same prediction.
    assert ahead.log_density == pytest.approx(fit.likelihood.pointwise(fit.x)[last], abs=0.4)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("process")
    counts().to_csv(folder / "counts.csv", index=False)
    for name in ("drifting", "plain"):
        (folder / f"{name}.toml").write_text(MODEL)
    (folder / "study.toml").write_text(
        """
        models = ["drifting.toml", "plain.toml"]
        starts = 2
        noise = "poisson"
        initial.N = 200
        per_model.drifting.process = { environmental = true, lost_below = 1 }
        per_model.plain.noise = "negative-binomial"
        data = { file = "counts.csv", time = "time", columns.N = "N", replicate = "cage", t0 = 0, simulated = true }
        """
    )
    return folder / "study.toml"


@pytest.fixture(scope="module")
def results(study):
    found = popfit.run_study(study, study.parent / "out", profile=True, bootstrap=40, forecast=True)
    assert not found.failures
    return found


@pytest.mark.slow
@pytest.mark.parametrize("feature", ANALYSES)
def test_a_run_makes_each_analysis(results, feature):
    assert ANALYSES[feature](results.models["drifting"])


@pytest.mark.slow
def test_a_rival_without_process_noise_is_scored_by_replicate_too(results):
    assert all(record.loo.by_replicate for record in results.each(PredictiveRecord).values())
    assert len(results.each(PredictiveRecord)) == 2
    for scheme in ("rolling", "replicates"):
        scores = results.require(ScoresRecord).forecasts.scores[scheme]
        assert all(-8 < score.log_score < -4 and score.covered > 0.7 for score in scores)
    assert "whole replicates are left out" in (results.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_saved_folder_is_reopened_and_drawn_again_without_the_likelihood(results, tmp_path, monkeypatch):
    folder = shutil.copytree(results.folder, tmp_path / "copy")
    (folder / "report.html").unlink()
    monkeypatch.setattr(StateSpace, "of", lambda *given: pytest.fail("the report computed"))
    assert run_command(["report", str(folder)]) == 0
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page == (results.folder / "report.html").read_text(encoding="utf-8")
    assert "could not be drawn" not in page and "own last state" in page
    assert popfit.load_results(folder).require(ProjectionRecord, "drifting").source == "posterior"


@pytest.mark.slow
def test_a_cluster_gives_the_local_results(tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")

    def everything():
        fit = popfit.fit(likelihood(), starts=2)
        posterior = popfit.sample(fit, budget=10_000)
        others = popfit.bootstrap(fit, 4, method="parametric"), fit.project(1, draws=posterior.thinned(40))
        return fit.to_json(), posterior.draws.tolist(), others[0].draws.tolist(), others[1].to_json()

    local = everything()
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        workers(scheduler=client),
    ):
        assert everything() == local
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 40


def test_with_a_threshold_alone_the_forecast_is_the_curve_until_it_is_cut_off():
    dying = MODEL.replace("value = 300, bounds = [30, 3000]", "value = 30, fixed = true")
    settings = {"noise": "negative-binomial", "process": {"lost_below": 40}}
    fit = popfit.fit(likelihood(dying, **settings), starts=1)
    found = fit.project(4, draws=np.tile(fit.x, (40, 1)))
    curve = 30 * (200 / 30) ** np.exp(-0.3 * found.times)
    assert curve[-1] < 40 and found.bands[0].median == pytest.approx(curve * (curve > 40), rel=1e-3)

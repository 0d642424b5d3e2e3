"""A kind of likelihood that popfit has never heard of: gamma errors, with no residuals and no derivatives.

Its truths come from the closed form of logistic growth, with SciPy's optimisers and a grid.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import popfit
from popfit.likelihood.interface import NoiseModel, Objective
from popfit.model.definition import Parameter

TIMES = np.tile(np.arange(1.0, 13.0), 3)
RANGES = {"r": [0.1, 5], "K": [50, 5000], "shape": [1, 500]}  # so the default priors are flat in the logs


class GammaObjective(Objective):
    def loglik(self, x):
        shape, counts = self._experiment.levels["shape"](x), self._experiment.data.value
        with np.errstate(all="ignore"):
            total = stats.gamma.logpdf(counts, shape, scale=self.predict(x) / shape).sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)


class GammaErrors(NoiseModel):
    name = "gamma"

    def parameters(self, data):
        return [("shape", "shape", Parameter(3.0, *RANGES["shape"]))]

    def objective(self, experiment):
        return GammaObjective(experiment)


class GammaLikelihood(popfit.Likelihood):
    def _noise_model(self, data):
        return GammaErrors()


def curve(r, K):
    return K / (1 + (K / 5 - 1) * np.exp(-r * TIMES))


COUNTS = np.random.default_rng(1).gamma(20, curve(0.8, 400) / 20)
DATA = popfit.read_data(pd.DataFrame({"t": TIMES, "N": COUNTS}), time="t", columns={"N": "N"}, t0=0)


def exact(r, K, shape):
    r, K, shape = (np.asarray(each)[..., None] for each in (r, K, shape))
    return stats.gamma.logpdf(COUNTS, shape, scale=curve(r, K) / shape).sum(axis=-1)


def highest(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxiter": 5000}
    found = optimize.minimize(
        lambda u: -function(*np.exp(u)), np.log(start), method="Nelder-Mead", options=options
    )
    return np.exp(found.x), -found.fun


def gamma_fit(rate="r*N*(1 - N/K)", name="growth", **parameters):
    parameters = parameters or {key: RANGES[key] for key in ("r", "K")}
    lines = [
        f"{key} = {{ value = {(3 * low + high) / 4}, bounds = {[low, high]} }}"
        for key, (low, high) in parameters.items()
    ]
    model = popfit.Model.from_text("\n".join([f'[equations]\nN = "{rate}"\n[parameters]', *lines]), name)
    return popfit.fit(GammaLikelihood(model, DATA, initial={"N": 5}), starts=8)


@pytest.fixture(scope="module")
def fit():
    return gamma_fit()


def test_it_is_fitted_with_the_errors_of_the_observed_information(fit):
    best, top = highest(exact, [0.8, 400, 20])
    assert fit.x == pytest.approx(best, rel=1e-4) and fit.loglik == pytest.approx(top, abs=1e-6)
    assert fit.sse == pytest.approx(((COUNTS - curve(*best[:2])) ** 2).sum(), rel=1e-4)

    def slope(x):
        return optimize.approx_fprime(x, lambda point: exact(*point), 1e-5 * best)

    errors = np.sqrt(np.diag(np.linalg.inv(-optimize.approx_fprime(best, slope, 1e-4 * best))))
    assert [fit.parameters[name].stderr for name in RANGES] == pytest.approx(errors, rel=0.01)
    assert not fit.warnings


def test_its_profiles_end_where_the_likelihood_has_fallen_by_the_threshold(fit):
    found = popfit.profile(fit, derived={"a": "r/K"})
    r, K, shape = fit.x
    held = {
        "r": lambda end: highest(lambda K, shape: exact(end, K, shape), [K, shape]),
        "K": lambda end: highest(lambda r, shape: exact(r, end, shape), [r, shape]),
        "shape": lambda end: highest(lambda r, K: exact(r, K, end), [r, K]),
        "a": lambda end: highest(lambda K, shape: exact(end * K, K, shape), [K, shape]),
    }
    for name, refit in held.items():
        drops = [fit.loglik - refit(end)[1] for end in found.intervals[name]]
        assert drops == pytest.approx([stats.chi2.ppf(0.95, 1) / 2] * 2, abs=0.03), name


def test_its_posterior_is_that_of_a_grid(fit):
    posterior = popfit.sample(fit)
    assert posterior.converged
    reach = np.linspace(-1, 1, 41)
    grid = np.meshgrid(*(x * np.exp(w * reach) for x, w in zip(fit.x, (0.15, 0.35, 1.5), strict=True)))
    weights = np.exp(exact(*grid) - fit.loglik)
    for name, values in zip(RANGES, grid, strict=True):
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        assert posterior.parameters[name].mean == pytest.approx(mean, abs=0.1 * sd)
        assert posterior.parameters[name].sd == pytest.approx(sd, rel=0.1)


def test_it_is_ranked_against_its_own_kind_and_against_least_squares(fit):
    unlimited = gamma_fit("r*N", "unlimited", r=RANGES["r"])
    normal = popfit.fit(popfit.Likelihood("logistic", DATA, initial={"N": 5}), starts=8)
    rows = popfit.compare([unlimited, normal, fit]).rows
    assert [(row.model, row.noise, row.k) for row in rows] == [
        ("growth", "gamma", 3),
        ("logistic", "normal", 3),
        ("unlimited", "gamma", 2),
    ]
    top = highest(lambda r, shape: exact(r, 1e300, shape), [0.5, 2])[1]
    assert rows[2].aicc == pytest.approx(4 - 2 * top + 12 / (len(COUNTS) - 3), abs=1e-5)


@pytest.mark.parametrize("rate", ["a*b*N*(1 - N/K)", "(a + b)*N*(1 - N/K)"])
def test_a_flat_ridge_gets_no_standard_errors_but_what_it_determines_does(fit, rate):
    ridge = gamma_fit(rate, a=[0.01, 50], b=[0.01, 50], K=RANGES["K"])
    assert ridge.loglik == pytest.approx(fit.loglik, abs=1e-5)
    assert ridge.parameters["a"].stderr is None and ridge.parameters["b"].stderr is None
    assert ridge.parameters["K"].stderr == pytest.approx(fit.parameters["K"].stderr, rel=0.02)
    growth = ridge.derive({"r": rate.partition("*N")[0]})["r"]
    assert growth.stderr == pytest.approx(fit.parameters["r"].stderr, rel=0.05)


def test_a_value_on_a_bound_is_named_as_that():
    pressed = gamma_fit(r=RANGES["r"], K=[50, 300])
    assert (pressed.parameters["K"].value, pressed.parameters["K"].status) == (300, "at-bound")
    assert pressed.loglik == pytest.approx(
        highest(lambda r, shape: exact(r, 300, shape), [1, 9])[1], abs=1e-6
    )


def test_a_bound_that_hardly_presses_does_not_make_a_partner_look_better_known(fit):
    free = gamma_fit("r*N*(1 - N/K) + m", r=RANGES["r"], K=RANGES["K"], m=[-5, 5])
    bound = free.x[2] + 0.02 * free.parameters["m"].stderr
    pressed = gamma_fit("r*N*(1 - N/K) + m", r=RANGES["r"], K=RANGES["K"], m=[float(bound), 50])
    assert pressed.parameters["m"].status == "at-bound"
    assert free.parameters["r"].stderr > 2 * fit.parameters["r"].stderr
    assert pressed.parameters["r"].stderr == pytest.approx(free.parameters["r"].stderr, rel=0.15)


@pytest.mark.parametrize(
    ("ask", "purpose", "lacking"),
    [
        (popfit.bootstrap, "The bootstrap", "refits to resampled data"),
        (popfit.forecast, "Scoring forecasts", "a probability for each observation"),
        (lambda fit: fit.misfit(), "Checking the residuals", "a probability for each observation"),
        (lambda fit: fit.likelihood.simulate(fit.x, np.random.default_rng(0)), "simulate", "simulated"),
        (lambda fit: fit.likelihood.lmfit_parameters(), "lmfit", "residuals"),
    ],
)
def test_what_it_cannot_give_is_refused_by_name(fit, ask, purpose, lacking):
    with pytest.raises(
        popfit.InputError, match=f"{purpose}.* growth, since gamma noise does not give {lacking}"
    ):
        ask(fit)


@pytest.fixture
def study(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(popfit.Likelihood, "_noise_model", GammaLikelihood._noise_model)
    pd.DataFrame({"t": TIMES, "N": COUNTS}).to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "growth.toml").write_text(fit.likelihood.model.source)
    (tmp_path / "study.toml").write_text(
        'models = ["growth.toml"]\nstarts = 8\ninitial.N = 5\ndata = { file = "counts.csv", t0 = 0, simulated = true }'
    )
    return tmp_path / "study.toml"


def test_a_study_runs_every_stage_that_it_can_and_names_the_others(fit, study):
    results = popfit.run_study(study, study.parent / "out", profile=True)
    record = results.models["growth"]
    assert not results.failures and record["loglik"] == pytest.approx(fit.loglik, abs=1e-6)
    assert record["posterior"]["converged"] and all(record["parameters"]["K"]["profile"])
    assert record["fates"][0]["state"]["N"] == pytest.approx(fit.values()["K"], rel=1e-4)
    left_out = [text.partition(" cannot be had")[0] for text in record["warnings"]]
    assert left_out == ["Checking the residuals", "Posterior predictions"]
    assert "could not be drawn" not in (results.folder / "report.html").read_text(encoding="utf-8")


def test_a_stage_that_was_asked_for_is_refused_before_any_fitting(study, monkeypatch):
    monkeypatch.setattr(GammaObjective, "loglik", lambda self, x: pytest.fail("the fit began"))
    with pytest.raises(popfit.InputError, match="The bootstrap cannot be had for growth"):
        popfit.run_study(study, study.parent / "out", bootstrap=40)

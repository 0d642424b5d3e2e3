"""Standard errors where the plain recipe would mislead. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from popfit import Likelihood, Model, fit, read_data
from popfit.likelihood.predictor import Predictor

TIMES = np.arange(20.0)


def model_of(parameters, **rates):
    equations = "\n".join(f'{state} = "{rate}"' for state, rate in rates.items())
    return Model.from_text(f"[equations]\n{equations}\n[parameters]\n" + parameters.replace(";", "\n"))


def table(**columns):
    frame = pd.DataFrame(columns)
    labels = {name: name for name in ("treatment", "replicate") if name in frame}
    return read_data(frame, time="t", columns={name: name for name in "NP" if name in frame}, **labels)


def test_an_exponent_written_as_a_sum_has_its_derivative_where_the_species_is_absent():
    data = table(t=np.tile(TIMES[:6], 2), treatment=np.repeat(["fed", "starved"], 6), P=1.0)
    slopes = []
    for exponent, q in (("q", 1.5), ("(1 + q)", 0.5)):
        model = model_of(f"a = 0.1; q = {q}", N=f"-a*N^{exponent}*P", P=f"a*N^{exponent}*P - P")
        starts = {"initial": {"N": 5, "P": 1}, "treatments": {"starved": {"initial": {"N": 0}}}}
        objective, x = Likelihood(model, data, **starts).objective, np.array([[0.1, q, 1.0]])
        slopes.append(objective.jacobian(x, objective.solve(x), np.ones((1, 2))))
    assert np.abs(slopes[0][..., 1]).max() > 0.1 and slopes[1] == pytest.approx(slopes[0], rel=1e-6)


def two_lines(counts_of_p, model=None):
    rng, seen = np.random.default_rng(1), np.isin(TIMES, counts_of_p)
    n, p = 5 + 2 * TIMES + rng.normal(0, 1, 20), np.where(seen, 9 + TIMES + rng.normal(0, 0.3, 20), np.nan)
    model = model or model_of("a = 1; b = 1", N="a", P="b")
    found = fit(Likelihood(model, table(t=TIMES, N=n, P=p), noise="normal-each"), starts=4)
    return found, stats.linregress(TIMES, n).stderr, stats.linregress(TIMES[seen], p[seen]).stderr


def test_each_species_pays_for_its_own_parameters():
    found, of_n, of_p = two_lines([0, 6, 12, 19])
    assert [found.parameters[name].stderr for name in "ab"] == pytest.approx([of_n, of_p], rel=1e-5)
    assert "few counts of P" in found.warnings[0]
    assert not two_lines(TIMES)[0].warnings


def test_a_curve_through_all_of_one_species_counts_has_no_aicc():
    bent = model_of("a = 1; b = 1; c = { value = 0, bounds = [-9, 9] }", N="a", P="b + c*t")
    found = two_lines([0, 9, 19], bent)[0]
    assert np.isnan(found.aicc) and "pass through every count of P" in found.warnings[0]
    assert np.isfinite(two_lines([0, 9, 19])[0].aicc)


def test_an_undefined_sensitivity_is_not_taken_for_none(monkeypatch):
    exact = Predictor.jacobian

    def spoilt(self, x, sizes, accuracy):
        slopes = exact(self, x, sizes, accuracy)
        slopes[:, 0, 0] *= np.nan if accuracy.rtol < 1e-10 else 1
        return slopes

    monkeypatch.setattr(Predictor, "jacobian", spoilt)
    found, of_n, _ = two_lines(TIMES)
    assert found.parameters["a"].stderr == pytest.approx(of_n, rel=1e-4)


def test_errors_under_a_detection_limit_are_those_of_the_whole_hessian():
    times = np.repeat(TIMES[:12], 20)
    values = 100 * np.exp(-0.3 * times + np.random.default_rng(0).normal(0, 0.8, len(times)))
    data = table(t=times, N=values, replicate=np.tile(range(20), 12))
    likelihood = Likelihood(model_of("d = 0.3", N="-d*N"), data, noise="lognormal", detection_limit=60)
    found = fit(likelihood, starts=4)
    steps, signs = np.diag(found.x * 1e-3), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [
            sum(i * j * likelihood(found.x + i * a + j * b) for i, j in signs) / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    assert found.errors.stderr == pytest.approx(np.sqrt(np.diag(np.linalg.inv(-np.array(hessian)))), rel=0.03)


def test_treatments_that_began_differently_but_share_a_start_are_noted():
    data = table(t=[0, 1, 0, 1], treatment=["low", "low", "high", "high"], N=[3, 6, 87, 95])
    rate = {"r": {"by": "treatment"}}
    assert "from 3 in one treatment to 87" in Likelihood("logistic", data, parameters=rate).design.notes[0]
    assert not Likelihood("logistic", data, parameters=rate | {"N_0": rate["r"]}).design.notes

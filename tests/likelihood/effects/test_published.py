"""Random effects against what lme4, TMB and exact integration give for two well-known data sets."""

import numpy as np
import pytest

import popfit

TREES = '[equations]\nN = "N*(1 - N/K)/scal"\n[parameters]\nK = 200\nxmid = 700\nscal = 300'
DECAY = '[equations]\nN = "-k*N"\n[parameters]\nk = 0.5'
WANG = [("normal", "sigma", -1.9896), ("lognormal", "sigma_N", 40.0769)]  # -2 log L - 20 log 2π


def test_orange_trees_give_the_published_fit(shared):
    columns = {"time": "age", "replicate": "tree", "columns": {"N": "circumference"}}
    data = popfit.read_data(shared / "data/orange.csv", t0=0, **columns)
    settings = {"initial": {"N": "K/(1 + exp(xmid/scal))"}, "parameters": {"K": {"random": "normal"}}}
    found = popfit.fit(popfit.Likelihood(popfit.Model.from_text(TREES), data, **settings), jobs=1)
    estimates = {"K": 192.053, "xmid": 727.906, "scal": 348.073, "sd_K": 31.646, "sigma": 7.8430}
    errors = {"K": 15.66, "xmid": 35.25, "scal": 27.08}
    assert (found.loglik, found.k) == (pytest.approx(-131.57189, abs=1e-3), 5)
    assert {name: found.parameters[name].value for name in estimates} == pytest.approx(estimates, rel=1e-4)
    assert {name: found.parameters[name].stderr for name in errors} == pytest.approx(errors, abs=0.5)


def wang(shared, noise, parameters):
    data = popfit.read_data(shared / "data/wang2007.csv", time="Time", replicate="ID", columns={"N": "Y"})
    model = popfit.Model.from_text(DECAY)
    return popfit.Likelihood(model, data, noise=noise, initial={"N": 10}, parameters=parameters)


def objective_function(loglik):
    return -2 * loglik - 20 * np.log(2 * np.pi)


@pytest.mark.parametrize(("noise", "sigma", "exact"), WANG)
def test_wangs_integrals(shared, noise, sigma, exact):
    likelihood = wang(shared, noise, {"k": {"random": True}})
    x = {"k": 0.5, "sd_k": 0.2, sigma: 0.1**0.5}
    assert objective_function(likelihood(x)) == pytest.approx(exact, abs=0.01)
    # The control: Laplace's approximation alone would fail.
    assert 0.02 < abs(objective_function(likelihood.height(x)) - exact) < 0.2


@pytest.mark.parametrize(("noise", "sigma", "exact"), WANG)
def test_wangs_integrals_from_a_fit_with_nothing_free(shared, noise, sigma, exact):
    fixed = {name: {"value": value, "fixed": True} for name, value in (("sd_k", 0.2), (sigma, 0.1**0.5))}
    found = popfit.fit(wang(shared, noise, fixed | {"k": {"random": True, "fixed": True}}), jobs=1)
    assert (objective_function(found.loglik), found.k) == (pytest.approx(exact, abs=0.01), 0)

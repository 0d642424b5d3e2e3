"""Fits with process noise, to simulated counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from sde import euler_maruyama, negative_binomial, rows

import popfit
from popfit.estimate.coordinates import Coordinates
from popfit.estimate.search.descent import descend

TIMES = range(1, 13)


def model_of(parameters, **equations):
    rates = "".join(f'{name} = "{rate}"\n' for name, rate in equations.items())
    values = "".join(f"{name} = {value}\n" for name, value in parameters.items())
    return popfit.Model.from_text(f"[equations]\n{rates}[parameters]\n{values}")


def counts_of(rates, start, cages, seed, dispersion=20, **noise):
    rng = np.random.default_rng(seed)
    paths = euler_maruyama(rates, start, TIMES, cages, rng, step=0.005, **noise)
    frame = pd.DataFrame(rows(negative_binomial(paths[..., :1], dispersion, rng), TIMES, ["N"]))
    return popfit.read_data(frame, time="time", replicate="cage", columns={"N": "N"}, t0=0, simulated=True)


def likelihood_of(model, data, initial, **process):
    return popfit.Likelihood(model, data, noise="negative-binomial", initial=initial, process=process)


def logistic(n):
    return [0.7 * n * (1 - n / 200)]


LOGISTIC, DECLINE = model_of({"r": 2, "K": 50}, N="r*N*(1 - N/K)"), model_of({"m": 1}, N="-m*N")


@pytest.fixture(scope="module")
def drifting():
    data = counts_of(logistic, [10], 10, 1, environmental=0.4)
    return popfit.fit(likelihood_of(LOGISTIC, data, {"N": 10}, environmental=True))


def test_the_fit_is_the_maximum_that_scipy_finds_and_its_errors_are_the_curvature(drifting):
    def cost(logs):
        return -drifting.likelihood(np.exp(logs))

    found = optimize.minimize(
        cost, np.log([0.7, 200, 20, 0.4]), method="Nelder-Mead", options={"fatol": 1e-5}
    )
    assert drifting.height == pytest.approx(-found.fun, abs=5e-3)
    steps, centre = 0.01 * np.eye(4), np.log(drifting.x)
    hessian = [
        [sum(i * j * cost(centre + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4e-4 for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(drifting.errors.matrix)) / drifting.x
    assert errors == pytest.approx(np.sqrt(np.diag(np.linalg.inv(hessian))), rel=0.02)


def test_it_reports_the_unbiased_likelihood_and_beats_the_fit_without_process_noise(drifting):
    assert 0 < drifting.loglik_error < 0.3 and 0 < abs(drifting.loglik - drifting.height) < 1
    plain = popfit.fit(
        popfit.Likelihood(LOGISTIC, drifting.likelihood.data, noise="negative-binomial", initial={"N": 10})
    )
    assert drifting.summary().without_process.aicc == pytest.approx(plain.aicc) and plain.loglik_error is None
    assert drifting.aicc < plain.aicc - 10
    assert drifting.parameters["environmental_N"].value == pytest.approx(0.4, abs=0.12)


def test_profiles_end_where_the_likelihood_has_fallen_by_the_threshold(drifting):
    found, likelihood = (
        popfit.profile(drifting, "environmental_N", derived={"slope": "r/K"}),
        drifting.likelihood,
    )
    points = {
        "environmental_N": lambda end, free: [*free, end],
        "slope": lambda end, free: [end * free[0], *free],
    }
    for name, start in (("environmental_N", drifting.x[:3]), ("slope", drifting.x[1:])):
        for end in found.curves[name].interval:
            best = optimize.minimize(
                lambda logs, end=end, point=points[name]: -likelihood(point(end, np.exp(logs))),
                np.log(start),
                method="Powell",
                options={"xtol": 1e-2, "ftol": 1e-6},
            )
            assert drifting.height + best.fun == pytest.approx(1.92, abs=0.08)


def test_a_start_ends_in_the_same_place_whatever_climbs_beside_it(drifting):
    likelihood = drifting.likelihood
    starts = drifting.x * np.exp(np.random.default_rng(0).normal(0, 1, (3, 4)))
    together, alone = (
        descend(likelihood.objective, Coordinates.of(likelihood.free), own, iterations=6)
        for own in (starts, starts[1:2])
    )
    assert together.x[1] == pytest.approx(alone.x[0], rel=1e-6)


def test_noise_that_is_not_there_runs_to_zero_and_says_so():
    found = popfit.fit(
        likelihood_of(LOGISTIC, counts_of(logistic, [10], 10, 1), {"N": 10}, environmental=True)
    )
    assert found.parameters["environmental_N"].status == "at-bound"
    assert found.loglik == pytest.approx(found.deterministic.loglik, abs=0.02)
    said = " ".join(found.warnings)
    assert "environmental_N ran to zero" in said and "widen the bound" not in said


def test_the_scale_of_an_uncounted_state_is_a_symmetry_here_too():
    model = model_of({"r": 1, "a": 0.05, "b": 0.01, "m": 0.5}, N="r*N - a*N*P", P="b*N*P - m*P")
    data = counts_of(
        lambda n, p: [n - 0.05 * n * p, 0.01 * n * p - 0.5 * p], [80, 10], 6, 1, environmental=[0.2, 0]
    )
    found = popfit.fit(likelihood_of(model, data, {"N": 80, "P": "fit"}, environmental=["N"]), starts=8)
    assert found.k == len(found.x) - 1 and found.identifiability.symmetric == {"a", "P_0"}
    assert found.parameters["a"].stderr is None and found.parameters["r"].stderr > 0


def test_a_sharp_threshold_is_pointed_out_and_can_be_fitted():
    data = counts_of(lambda n: [-0.3 * n], [100], 30, 1, environmental=0.3, lost_below=8)
    soft = popfit.fit(
        likelihood_of(DECLINE, data, {"N": 100}, environmental=True, lost_below="fit"), starts=4
    )
    assert any("A sharp threshold fits better" in warning for warning in soft.warnings)
    settings = {
        "process": {"environmental": True, "lost_below": 1},
        "parameters": {"lost_below_N": {"fixed": False}},
    }
    hard = popfit.fit(
        popfit.Likelihood(DECLINE, data, noise="negative-binomial", initial={"N": 100}, **settings)
    )
    assert (
        hard.parameters["lost_below_N"].value == pytest.approx(8, rel=0.2) and hard.loglik > soft.loglik + 3
    )


def test_a_threshold_alone_is_exact_and_ends_the_tail():
    data = counts_of(lambda n: [-0.3 * n], [100], 8, 2, lost_below=8)
    found = popfit.fit(likelihood_of(DECLINE, data, {"N": 100}, lost_below=8))
    assert found.loglik_error is None and found.loglik > found.deterministic.loglik + 10
    assert found.parameters["m"].value == pytest.approx(0.3, abs=3 * found.parameters["m"].stderr)


def test_no_loss_in_a_few_cages_is_not_taken_for_a_known_safety():
    data = counts_of(logistic, [10], 4, 1, environmental=0.3)
    found = popfit.fit(
        likelihood_of(LOGISTIC, data, {"N": 10}, environmental=True, lost_below="fit"), starts=4
    )
    assert any("lost_below_N ran to zero" in warning for warning in found.warnings)
    assert popfit.risk(found, paths=200).over == "best fit"


def test_with_every_value_given_the_fit_is_their_likelihood():
    data, known = (
        counts_of(logistic, [10], 4, 1, 1e6, environmental=0.1),
        {"r": 0.7, "K": 200, "environmental_N": 0.1},
    )
    parameters = {name: {"value": value, "fixed": True} for name, value in known.items()}
    settings = {"initial": {"N": 10}, "process": {"environmental": True}, "parameters": parameters}
    likelihood = popfit.Likelihood(LOGISTIC, data, noise="poisson", **settings)
    found = popfit.fit(likelihood)
    assert found.k == 0 and found.loglik == pytest.approx(likelihood([]), abs=0.1 + 4 * found.loglik_error)


def test_counts_at_the_start_that_can_be_matched_exactly_are_no_evidence_of_process_noise():
    rng, times = np.random.default_rng(1), np.arange(12.0)
    counts = 200 / (1 + 19 * np.exp(-0.7 * times)) * rng.lognormal(0, 0.2, (4, 12))
    frame = pd.DataFrame(rows(counts[..., None], times, ["N"]))
    data = popfit.read_data(frame, time="time", replicate="cage", columns={"N": "N"}, simulated=True)
    settings = {"noise": "lognormal", "initial": {"N": "fit-each"}, "process": {"environmental": True}}
    likelihood = popfit.Likelihood(LOGISTIC, data, **settings)
    found = popfit.fit(likelihood, starts=8)
    assert likelihood([0.7, 200, *counts[:, 0], 1e-6, 0.3]) > found.loglik + 20  # the spike is there
    assert found.parameters["sigma_N"].value == pytest.approx(0.2, abs=0.06)
    assert found.aicc > found.deterministic.aicc


def test_zeros_after_a_loss_do_not_take_a_normal_error_to_nothing():
    data = counts_of(lambda n: [-0.3 * n], [100], 8, 1, environmental=0.4, lost_below=8)
    process = {"environmental": True, "lost_below": 8}
    found = popfit.fit(popfit.Likelihood(DECLINE, data, initial={"N": 100}, process=process), starts=4)
    assert found.parameters["sigma"].value > 1 and found.loglik_error < 1
    assert any("match the zeros exactly" in warning for warning in found.warnings)


@pytest.mark.parametrize(("dispersion", "environmental", "said"), [(4, 0, True), (1e6, 0.4, False)])
def test_overdispersed_counts_do_not_pass_for_process_noise(dispersion, environmental, said):
    data = counts_of(logistic, [10], 8, 1, dispersion, environmental=environmental)
    settings = {"noise": "poisson", "initial": {"N": 10}, "process": {"environmental": True}}
    found = popfit.fit(popfit.Likelihood(LOGISTIC, data, **settings), starts=4)
    assert any("scatter more than Poisson" in warning for warning in found.warnings) == said


def test_sampling_a_likelihood_is_sampling_its_fit():
    likelihood = likelihood_of(LOGISTIC, counts_of(logistic, [10], 3, 1), {"N": 10}, environmental=True)
    direct = popfit.sample(likelihood, budget=2000)
    assert direct.draws.tolist() == popfit.sample(direct.fit, budget=2000).draws.tolist()

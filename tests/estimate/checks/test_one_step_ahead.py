"""With process noise, a right model is not accused and a wrong one is caught. The cages come from a plain SDE."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sde import euler_maruyama, negative_binomial, rows

from popfit import Likelihood, Model, fit, read_data

TIMES = np.arange(1.0, 13)
EXPONENTIAL = Model.from_text(
    '[equations]\nN = "r*N"\n[parameters]\nr = { value = 0.1, bounds = [-2, 2] }', "free"
)
NOISE = {"environmental": True}


def logistic(n):
    return [0.8 * n * (1 - n / 400)]


def counted(rates, start, cages, seed, times=TIMES, **levels):
    rng = np.random.default_rng(seed)
    paths = euler_maruyama(rates, start, times, cages, rng, step=0.01, **levels)
    table = pd.DataFrame(rows(negative_binomial(paths, 30, rng), times, ["N"]))
    return read_data(table, time="time", replicate="cage", columns={"N": "N"}, t0=0, simulated=True)


def checks(model, data, start, process=NOISE):
    likelihood = Likelihood(model, data, noise="negative-binomial", initial={"N": start}, process=process)
    return fit(likelihood, starts=2).misfit()


def test_drifting_cages_are_sent_to_process_noise_which_clears_them():
    data = counted(logistic, [20], 20, 1, environmental=0.35)
    assert any("[process]" in warning for warning in checks("logistic", data, 20, None).warnings)
    found = checks("logistic", data, 20)
    assert found.warnings == () and "one step ahead" in repr(found)
    assert stats.kstest(found.residuals, "norm").pvalue > 0.01
    assert found.to_json()["lack_of_fit"]["pure_error"] is None


def test_process_noise_does_not_hide_missing_density_dependence():
    found = checks(EXPONENTIAL, counted(logistic, [20], 20, 1, environmental=0.35), 20)
    assert found.lack_of_fit.detected and found.bias.detected


def test_it_is_caught_by_size_where_there_are_no_replicates():
    found = checks(EXPONENTIAL, counted(logistic, [3], 1, 1, np.arange(0.5, 25, 0.5), environmental=0.1), 3)
    assert found.lack_of_fit is None and found.bias.detected


@pytest.mark.slow
def test_lasting_differences_between_cages_are_not_passed_as_chance():
    capacity = 400 * np.exp(np.linspace(-0.8, 0.8, 20))
    data = counted(
        lambda n: [0.8 * n * (1 - n / capacity)], [20], 20, 1, np.arange(1.0, 25), environmental=0.2
    )
    [warning] = [each for each in checks("logistic", data, 20).warnings if "correlated" in each]
    assert warning.startswith("Even with process noise") and "[process]" not in warning


@pytest.mark.slow
def test_chance_in_small_numbers_is_sent_to_demographic_noise():
    found = checks("logistic", counted(logistic, [8], 40, 1, demographic=2.0), 8, NOISE | {"lost_below": 0.5})
    assert found.suggested_process == "demographic"


@pytest.mark.slow
@pytest.mark.parametrize(("cages", "start", "noise", "threshold"), [(3, 20, 0.35, 0), (15, 4, 0.8, 2)])
def test_false_alarms_are_rare_one_step_ahead(cages, start, noise, threshold):
    """At the true values, with no fit to flatter the residuals. In the second case many cages are lost."""
    settings = {"initial": {"N": start}, "process": NOISE | {"lost_below": threshold or None}}
    truth, runs = {"r": 0.8, "K": 400, "dispersion_N": 30, "environmental_N": noise}, 100
    data = [
        counted(logistic, [start], cages, s, environmental=noise, lost_below=threshold) for s in range(runs)
    ]
    found = fit(Likelihood("logistic", data[0], noise="negative-binomial", **settings), starts=1)
    x = found.likelihood.as_batch(truth)[0][0]
    alarms = [
        replace(found, likelihood=found.likelihood.with_data(each), x=x).misfit().warnings for each in data
    ]
    assert sum(map(bool, alarms)) <= stats.binom.ppf(0.99, runs, 0.04)  # four tests at 1%


@pytest.mark.parametrize(("hot", "caught"), [(0.8, True), (0.15, False)])
def test_treatments_that_differ_in_their_noise_are_caught(hot, caught):
    rng, table = np.random.default_rng(1), []
    for label, e in (("cool", 0.15), ("hot", hot)):
        paths = euler_maruyama(logistic, [20], TIMES, 6, rng, step=0.01, environmental=e)
        table += rows(negative_binomial(paths, 30, rng), TIMES, ["N"], room=label)
    labels = {"time": "time", "replicate": "cage", "treatment": "room"}
    found = checks(
        "logistic", read_data(pd.DataFrame(table), columns={"N": "N"}, t0=0, simulated=True, **labels), 20
    )
    assert any("times as much in 'hot' as in 'cool'" in warning for warning in found.warnings) == caught

"""Paths, fans and the division of the scatter, against the closed forms of Gompertz growth."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from kalman import kalman
from scipy.stats import norm
from sde import euler_maruyama, rows

from popfit import Likelihood, read_data
from popfit.estimate.paths.fan import LEVELS, fans
from popfit.estimate.paths.smoothed import smoothed_paths
from popfit.estimate.paths.variance import DRAWS, variance_split

TIMES = np.arange(1.0, 9)
START, GROWTH, PULL, E, SIGMA = 20.0, 1.5, 0.3, 0.4, 0.25


def spread(time, e=E):
    return e * np.sqrt((1 - np.exp(-2 * PULL * time)) / (2 * PULL))


@pytest.fixture(scope="module")
def gompertz(make_model):
    """At the true values. What is counted is a tenth of the population."""
    model = make_model({"N": "N*(a - b*log(N))"}, {"a": GROWTH, "b": PULL}, extra='[observe]\nseen = "N/10"')

    def build(cages, **settings):
        rng = np.random.default_rng(1)
        paths = euler_maruyama(
            lambda n: [n * (GROWTH - PULL * np.log(n))],
            [START],
            TIMES,
            cages,
            rng,
            environmental=E,
            step=0.01,
        )
        table = pd.DataFrame(rows(paths / 10 * rng.lognormal(0, SIGMA, paths.shape), TIMES, ["seen"]))
        data = read_data(table, time="time", replicate="cage", columns={"seen": "seen"}, t0=0, simulated=True)
        likelihood = Likelihood(
            model, data, noise="lognormal", initial={"N": START}, process={"environmental": True}, **settings
        )
        x = likelihood.as_batch({"environmental_N": E, "sigma_seen": SIGMA})[0][0]
        return SimpleNamespace(likelihood=likelihood, x=x)

    return build


def test_each_cage_gets_its_own_kalman_smoother_and_all_are_tabled(gompertz):
    fit = gompertz(65)
    drawn, table = smoothed_paths(fit, np.random.default_rng(1))
    data, misses = fit.likelihood.data, []
    assert len(drawn) == 60 and len(table) == 65 * len(TIMES) * 2
    for cage in drawn:
        counts = data.value[data.replicate == data.replicates.index(cage.replicate)]
        exact = kalman(TIMES, np.log(10 * counts), np.log(START), GROWTH, PULL, E, SIGMA)
        band = cage.series["seen"].band[:, np.searchsorted(cage.clock, TIMES)]
        misses.append(
            (np.log(10 * band) - exact.mean) / np.sqrt(exact.variance) - norm.ppf([[0.05], [0.5], [0.95]])
        )
        own = table[(table.replicate == cage.replicate) & (table.quantity == "N")]
        assert own["median"].to_numpy() == pytest.approx(10 * band[1])
        assert np.array_equal(cage.series["seen"].value, counts)
    assert np.abs(np.mean(misses, axis=(0, 2))).max() < 0.1 and np.std(misses) < 0.3


def test_the_fan_holds_new_counts_and_widens_with_the_draws(gompertz):
    fit, rng = gompertz(5), np.random.default_rng(2)
    [fan] = fans(fit.likelihood, fit.x[None], rng)
    mean = GROWTH / PULL + (np.log(START) - GROWTH / PULL) * np.exp(-PULL * TIMES)
    exact = mean + norm.ppf(LEVELS)[:, None] * np.hypot(spread(TIMES), SIGMA)
    assert np.log(10 * fan.counts) == pytest.approx(exact, abs=0.07)
    draws = np.tile(fit.x, (50, 1))
    draws[:, fit.likelihood.names.index("a")] += np.linspace(-0.5, 0.5, 50)
    [wider] = fans(fit.likelihood, draws, rng)
    assert np.ptp(np.log(wider.counts[:, -1])) > 1.5 * np.ptp(exact[:, -1])


@pytest.mark.parametrize("events", [[], [{"time": 1, "every": 1, "multiply": {"N": 0.5}}]])
def test_the_scatter_divides_as_the_closed_form_says(gompertz, events):
    """Dilution only shifts the log, so it changes nothing."""
    fit = gompertz(5, events=events)
    draws, levels = np.tile(fit.x, (DRAWS, 1)), np.linspace(0.1, 0.7, DRAWS)
    draws[:, fit.likelihood.names.index("environmental_N")] = levels
    split = variance_split(fit, draws, np.random.default_rng(3))["seen"]
    for found, time in ((split.next_count, 1), (split.at_end, 8)):
        assert (found.process, found.counting) == pytest.approx((spread(time), SIGMA), rel=0.07)
        shares = 1 / (1 + (SIGMA / spread(time, np.r_[E, np.quantile(levels, [0.05, 0.95])])) ** 2)
        assert (found.share, *found.interval) == pytest.approx(shares, abs=0.06)

"""The bands past the last count, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from popfit.data.reader import read_data
from popfit.errors import InputError
from popfit.estimate.bootstrap.intervals import bootstrap
from popfit.estimate.fit import fit
from popfit.likelihood.likelihood import Likelihood


def test_a_band_from_few_replicates_is_students_interval_of_their_own_lines(experiment, line):
    times = np.arange(1, 13)
    found = fit(experiment(line, ["y"], times, replicates=4, at={"sigma": 1}), starts=2)
    own = np.polyval(np.polyfit(times, found.likelihood.data.value.reshape(4, -1).T, 1), 20)
    half = stats.t.ppf(0.975, 3) * stats.sem(own)
    resampled = bootstrap(found, 400, jobs=1)
    band, raw = (found.project(8, draws=draws).bands[0] for draws in (resampled, resampled.draws))
    assert (band.upper[-1] - band.lower[-1]) / 2 == pytest.approx(half, rel=0.15)
    assert (raw.upper[-1] - raw.lower[-1]) / 2 < 0.65 * half
    assert band.count_lower[-1] < band.lower[-1] < band.upper[-1] < band.count_upper[-1]


@pytest.mark.slow
def test_bands_from_three_replicates_cover_the_curve(experiment, logistic):
    truth, covered = 400 / (1 + 19 * np.exp(-0.8 * 13.75)), []
    for seed in range(150):
        at = {"N_0": 20, "sigma": 10}
        found = fit(experiment(logistic, ["N"], range(12), replicates=3, at=at, seed=seed), starts=2, jobs=1)
        band = found.project(draws=bootstrap(found, jobs=1)).bands[0]
        covered.append(band.lower[-1] < truth < band.upper[-1])
    assert 0.9 <= np.mean(covered) <= 0.99


@pytest.mark.parametrize("per_treatment", [False, True])
@pytest.mark.parametrize("until", [None, 20])
def test_a_repeated_event_goes_on_unless_it_was_given_an_end(experiment, logistic, until, per_treatment):
    events = {"events": [{"time": 1, "every": 1, "until": until, "multiply": {"N": 0.5}}]}
    settings = {"treatments": {"b": events}} if per_treatment else events
    data = experiment(
        logistic, ["N"], range(21), treatments=("a", "b"), at={"N_0": 100, "sigma": 1}, **events
    ).data
    found = fit(Likelihood(logistic, data, **settings), starts=2)
    r, capacity, size = found.x[:3]
    for day in range(25):
        size *= 0.5 if 1 <= day <= (until or 25) else 1
        size = capacity / (1 + (capacity / size - 1) * np.exp(-r))
    ahead = found.project(5, draws=np.tile(found.x, (40, 1)))
    assert ahead.bands[1].median[-1] == pytest.approx(size, rel=1e-5)
    assert ("Repeated events" in str(ahead)) == (until is None)
    if until is None:
        with pytest.raises(InputError, match="shorter horizon"):
            found.project(5000)


def test_known_standard_deviations_give_no_band_for_a_new_count(logistic):
    time = np.arange(12)
    level = 400 / (1 + 79 * np.exp(-0.7 * time))
    table = pd.DataFrame(
        {"t": time, "N": np.random.default_rng(1).normal(level, level / 10), "sd": level / 10}
    )
    found = fit(
        Likelihood(logistic, read_data(table, time="t", columns={"N": "N"}, sd={"N": "sd"})), starts=4
    )
    ahead = found.project(draws=bootstrap(found, 60, jobs=1))
    (band,) = ahead.to_json()["bands"]
    assert band["lower"] < 400 / (1 + 79 * np.exp(-0.7 * 13.75)) < band["upper"]
    assert band["count_lower"] is band["count_upper"] is None
    assert "no band for a new count" in str(ahead)

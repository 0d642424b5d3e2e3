"""Zeros that no fit can miss. The truth is the same simulated table with those cells blank."""

import numpy as np
import pandas as pd
import pytest

import popfit
from popfit import InputError, Likelihood, Model, read_data

TIMES = np.arange(10.0)
DESIGN = {"initial": {"N": 10, "P": 0}, "treatments": {"wasps": {"events": [{"time": 3, "add": {"P": 8}}]}}}


def model_of(wasps="b*P", more="", name="two"):
    return Model.from_text(
        f'[equations]\nN = "a*N"\nP = "{wasps}"\n[parameters]\na = 0.2\nb = 0.3\n{more}', name
    )


def cages(absent):
    """Wasps go into half of the cages after the count on day 3."""
    rows = [(t, f"{label} {cage}", label) for label in ("wasps", "none") for cage in range(3) for t in TIMES]
    frame = pd.DataFrame(rows, columns=["t", "cage", "treatment"])
    noise = np.random.default_rng(5).normal(0, 1.5, (2, len(frame)))
    present = (frame.treatment == "wasps") & (frame.t > 3)
    frame["N"] = 10 * np.exp(0.2 * frame.t) + noise[0]
    frame["P"] = np.where(present, 8 * np.exp(0.3 * (frame.t - 3)) + noise[1], absent)
    return read_data(frame, time="t", replicate="cage", treatment="treatment", columns={"N": "N", "P": "P"})


def both(model=None, **settings):
    return [
        popfit.fit(Likelihood(model or model_of(), cages(absent), **DESIGN, **settings), starts=4)
        for absent in (0.0, np.nan)
    ]


@pytest.mark.parametrize(
    "settings",
    [
        {"noise": "normal"},
        {"noise": "normal-each"},
        {"noise": "lognormal"},
        {"noise": "student-t"},
        {"noise": "normal-each", "autocorrelation": True},
        {"noise": "normal-each", "detection_limit": 1},
    ],
    ids=lambda settings: " ".join(map(str, settings.values())),
)
def test_the_fit_is_that_of_blank_cells_but_for_n(settings):
    zeros, blank = both(**settings)
    assert (zeros.n, blank.n) == (120, 78) and zeros.warnings == blank.warnings
    assert zeros.x == pytest.approx(blank.x, rel=1e-4, abs=1e-6)
    assert zeros.errors.stderr == pytest.approx(blank.errors.stderr, rel=1e-3, nan_ok=True)
    for score in ("sse", "loglik", "aicc", "bic"):
        assert getattr(zeros, score) == pytest.approx(getattr(blank, score), rel=1e-5)
    assert zeros.likelihood.pointwise(zeros.x).sum() == pytest.approx(blank.loglik)


def test_intervals_of_every_kind_are_those_of_blank_cells():
    zeros, blank = both(noise="normal-each")

    def widths(intervals):
        return np.ptp(list(intervals.values()), axis=1)

    for method, tolerance in [
        (popfit.profile, 0.01),
        (lambda fit: popfit.bootstrap(fit, 100, method="replicates"), 0.01),
        (lambda fit: popfit.bootstrap(fit, 1000, method="parametric"), 0.15),
    ]:
        assert widths(method(zeros).intervals) == pytest.approx(
            widths(method(blank).intervals), rel=tolerance
        )
    posterior = popfit.sample(zeros)
    assert posterior.parameters["b"].sd == pytest.approx(blank.parameters["b"].stderr, rel=0.15)


def test_lognormal_forecasts_take_them_too():
    zeros = both(noise="lognormal")[0]
    assert all(np.isfinite(own.log_score) for own, *_ in popfit.forecast(zeros, starts=4).scores.values())


@pytest.mark.parametrize(
    ("wasps", "more", "initial", "events", "expected"),
    [
        ("b*P", "", 0, [], TIMES),
        ("b*P^a*N/(P + b*P^2)", "", 0, [], TIMES),
        ("b*P", "", "fit", [], []),
        ("b*N", "", 0, [], [0]),
        ("b*P + m", "m = 1", 0, [], [0]),
        ("b*P + m", "m = { value = 0, fixed = true }", 0, [], TIMES),
        ("b*P", "", 0, [{"time": 0, "add": {"P": 1}}], [0]),
        ("b*P", "", 5, [{"time": 2, "set": {"P": 0}}, {"time": 5.5, "add": {"P": "a"}}], [3, 4, 5]),
        ("b*P", "", 5, [{"time": 2, "multiply": {"P": 0.5}}], []),
    ],
)
def test_which_zeros_are_certain(wasps, more, initial, events, expected):
    data = read_data(pd.DataFrame({"t": TIMES, "P": 0.0}), time="t", columns={"P": "P"})
    likelihood = Likelihood(model_of(wasps, more), data, initial={"N": 1, "P": initial}, events=events)
    certain = likelihood.objective.certain
    assert data.time[certain].tolist() == list(expected)
    assert (certain == (likelihood.predict({}) == 0)).all()


def test_a_reading_other_than_zero_still_tells_of_the_noise():
    assert not Likelihood(model_of(), cages(0.25), **DESIGN).objective.certain.any()


def test_models_that_differ_in_which_zeros_are_certain_are_not_ranked():
    closed, open_to_immigrants = both()[0], both(model_of("b*P + m", "m = 1", "open"))[0]
    with pytest.raises(InputError, match=r"cannot miss some zeros.*Leave those cells blank"):
        popfit.compare([closed, open_to_immigrants])

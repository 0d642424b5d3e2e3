import numpy as np
import pandas as pd
import pytest
from chain import Chain
from kalman import kalman
from scipy import stats
from sde import euler_maruyama

import popfit
from popfit.likelihood.process.particles.unbiased import summarise

GOMPERTZ = {"N": "N*(1.2 - 0.3*log(N))"}
LOGISTIC = {"N": "0.8*N*(1 - N/40)"}
TIMES = [0.5, 1, 2, 3, 4.5, 5, 6, 8, 9]
NAN = np.nan
CAGES = [
    [9, 14, 22, 30, 41, 25, NAN, 38, 52],
    [6, 3, 0, 0, 0, 0, 0, 0, 0],  # lost, or lingering
    [5, 2, 0, 0, 0, 2, 9, 20, 31],  # seen again, so it was never lost
    [11, 20, 31, 45, 38, 0, 0, 0, 0],  # lost against all odds
    [8, 12, 20, 260, 30, 35, 44, 28, 0],  # outliers
]


def objective_at(equations, rows, values, observe=None, **settings):
    """The objective for (cage, time, quantity...) rows, and its x for these values."""
    tables = {"equations": equations, "parameters": {}} | ({"observe": observe} if observe else {})
    text = "".join(
        f"[{title}]\n" + "".join(f'{name} = "{formula}"\n' for name, formula in table.items())
        for title, table in tables.items()
    )
    frame = pd.DataFrame(rows)
    columns = {name: name for name in frame.columns if name not in ("cage", "time")}
    data = popfit.read_data(frame, time="time", replicate="cage", columns=columns, t0=0)
    likelihood = popfit.Likelihood(popfit.Model.from_text(text), data, **settings)
    return likelihood.objective, np.array([values[name] for name in likelihood.names], dtype=float)


def rows_of(cages, times=TIMES, name="N"):
    return [
        {"cage": cage, "time": time, name: count}
        for cage, counts in enumerate(cages)
        for time, count in zip(times, counts, strict=True)
    ]


def gompertz_case(sigma, times, seed=1):
    rng = np.random.default_rng(seed)
    paths = euler_maruyama(
        lambda n: [n * (1.2 - 0.3 * np.log(n))], [8], times, 3, rng, environmental=0.4, step=0.02
    )
    logs = np.log(paths[..., 0]) + sigma * rng.normal(size=paths.shape[:2])
    logs[0, 3] = NAN
    values = {"sigma_N": sigma, "environmental_N": 0.4}
    settings = {"noise": "lognormal", "initial": {"N": 8}, "process": {"environmental": True}}
    return *objective_at(GOMPERTZ, rows_of(np.exp(logs), times), values, **settings), logs


def negative_binomial(y, mean):
    return stats.nbinom.pmf(y, 8, 8 / (8 + mean))


def censored_lognormal(y, mean):
    logs = np.log(np.maximum(mean, 1e-300))
    return stats.norm.cdf(np.log(1.5), logs, 0.3) if y < 1.5 else stats.norm.pdf(np.log(y), logs, 0.3) / y


COUNTING = {
    "negative-binomial": (negative_binomial, {}),
    "poisson": (stats.poisson.pmf, {}),
    "normal": (lambda y, mean: stats.norm.pdf(y, mean, 6), {}),
    "student-t": (lambda y, mean: stats.t.pdf(y, 4, mean, 0.3), {}),
    "lognormal": (censored_lognormal, {"detection_limit": 1.5}),
}


def logistic_case(noise, e, d, threshold, cages=CAGES, times=TIMES, events=None, **settings):
    """The objective and its x; and by brute force, each cage's log-likelihood and its smoothed probabilities."""
    density, extra = COUNTING[noise]
    process = {"environmental": e > 0, "demographic": d > 0} | (
        {"lost_below": threshold} if threshold else {}
    )
    values = {"dispersion_N": 8, "sigma": 6, "sigma_N": 0.3, "environmental_N": e, "demographic_N": d}
    settings |= {"noise": noise, "initial": {"N": 8}, "process": process, **extra}
    if events:
        settings["events"] = [event for event, _ in events]
    hard, values["lost_below_N"] = (0, 0.3) if threshold == "fit" else (threshold, 0)
    chain = Chain(lambda n: 0.8 * n * (1 - n / 40), 1500, e, d, hard, values["lost_below_N"], points=500)
    exact = [
        chain.smooth(
            8,
            times,
            lambda i, sizes, counts=counts: 1.0 if np.isnan(counts[i]) else density(counts[i], sizes),
            {event["time"]: effect for event, effect in events or ()},
        )
        for counts in cages
    ]
    objective, x = objective_at(LOGISTIC, rows_of(cages, times), values, **settings)
    return objective, x, np.array([total for total, _ in exact]), np.array([p for _, p in exact]), chain.sizes


def assert_agrees(found, exact, most_error=0.2):
    assert found.error < most_error and not found.degenerate
    assert found.loglik == pytest.approx(exact.sum(), abs=4 * found.error + 0.05)
    assert found.by_cage == pytest.approx(exact, abs=4 * found.error + 0.05)


@pytest.mark.parametrize("sigma", [0.3, 1e-9])
def test_gompertz_has_the_kalman_likelihood_however_exact_the_counts(sigma):
    objective, x, logs = gompertz_case(sigma, TIMES)
    exact = [kalman(TIMES, own, np.log(8), 1.2, 0.3, 0.4, sigma).loglik - np.nansum(own) for own in logs]
    assert_agrees(objective.unbiased(x, np.random.default_rng(1)), np.array(exact))


@pytest.mark.parametrize(
    ("noise", "e", "d", "threshold"),
    [
        ("negative-binomial", 0.6, 0, 0.5),
        ("negative-binomial", 0, 1.5, 0),
        ("negative-binomial", 0.6, 0, "fit"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("poisson", 0.6, 1.0, 0.5),
                ("normal", 0.6, 0, 0.5),
                ("normal", 0.3, 1.0, "fit"),
                ("student-t", 0.6, 0, 0.5),
                ("lognormal", 0.4, 1.0, 0),
            ]
        ),
    ],
)
def test_losses_and_outliers_have_the_brute_force_likelihood(noise, e, d, threshold):
    cages = CAGES[:4] if noise in ("poisson", "normal", "student-t") else CAGES
    objective, x, exact, *_ = logistic_case(noise, e, d, threshold, cages)
    assert_agrees(objective.unbiased(x, np.random.default_rng(1)), exact)


def test_fading_without_noise_sums_over_the_time_of_loss():
    rows, process = rows_of([[9, 0, 0]], [1, 2, 3]), {"lost_below": "fit"}
    settings = {"noise": "poisson", "initial": {"N": 8}, "process": process}
    objective, x = objective_at({"N": "-0.5*N"}, rows, {"lost_below_N": 0.3}, **settings)
    size = 8 * np.exp(-0.5 * np.arange(1, 4))
    alive = np.exp(-0.3 / 0.5 * (1 / size - 1 / 8))
    exact = np.log(-np.diff(alive, append=0) @ stats.poisson.pmf([9, 0, 0], size).cumprod())
    assert_agrees(objective.unbiased(x, np.random.default_rng(1), 0.02), np.array([exact]), 0.04)


def test_events_that_lose_a_state_and_bring_it_back():
    events = [
        ({"time": 2, "multiply": {"N": 0.1}}, lambda n: n / 10),
        ({"time": 5, "add": {"N": 6}}, lambda n: n + 6),
    ]
    cages = [[9, 8, 10, 0, 0, 0, 12, 30, 35], [9, 14, 22, 4, 11, 16, 30, 38, 52]]
    objective, x, exact, *_ = logistic_case("negative-binomial", 0.6, 0, 0.7, cages, events=events)
    assert_agrees(objective.unbiased(x, np.random.default_rng(1)), exact)


def test_repeated_counts_of_an_observable_of_hidden_states():
    # Only the product of two Gompertz populations is counted, and that is a Gompertz population. W has no noise.
    equations = {name: f"{name}*(0.6 - 0.3*log({name}))" for name in "AB"} | {"W": "-1"}
    logs = 3 + np.random.default_rng(1).normal(0, 0.4, (len(TIMES), 2))
    rows = rows_of([np.exp(logs.T + 0.1 * (2 - np.array(TIMES))).ravel()], 2 * TIMES, "y")
    values = {"sigma_y": 0.2, "environmental_A": 0.3, "environmental_B": 0.4}
    settings = {
        "noise": "lognormal",
        "initial": {"A": 2, "B": 4, "W": 2},
        "process": {"environmental": ["A", "B"]},
    }
    objective, x = objective_at(equations, rows, values, {"y": "A*B*exp(W/10)"}, **settings)
    exact = kalman(TIMES, logs, np.log(8), 1.2, 0.3, 0.5, 0.2).loglik - sum(np.log(row["y"]) for row in rows)
    assert_agrees(objective.unbiased(x, np.random.default_rng(1)), np.array([exact]))


@pytest.mark.parametrize(("threshold", "last"), [(1.8, 100), (1.9, 0)])
def test_a_threshold_alone_needs_no_simulation(threshold, last):
    rows = rows_of([[0]], [2 * np.pi])  # it dips to 1.83 on the way
    settings = {"noise": "normal", "initial": {"N": 100}, "process": {"lost_below": threshold}}
    objective, x = objective_at({"N": "-2*sin(t)*N"}, rows, {"sigma": 50}, **settings)
    found = objective.unbiased(x, np.random.default_rng(1))
    assert found.error is None
    assert found.loglik == pytest.approx(stats.norm.logpdf(0, last, 50), abs=1e-4)


def test_impossible_counts_are_not_given_a_small_error():
    events, process = [{"time": 1, "multiply": {"N": 1e-9}}], {"environmental": True, "lost_below": 1}
    rows, settings = rows_of([[9, 0], [9, 5]], [1, 2]), {"noise": "poisson", "initial": {"N": 8}}
    objective, x = objective_at(
        LOGISTIC, rows, {"environmental_N": 0.3}, events=events, process=process, **settings
    )
    found = objective.unbiased(x, np.random.default_rng(1))
    assert (found.loglik, found.error, found.degenerate) == (-np.inf, np.inf, (1,))
    paths = objective.smoothed(x, np.array([2.0]), np.random.default_rng(1), 5)
    assert (paths[:, 0] == 0).all() and np.isnan(paths[:, 1]).all()


@pytest.mark.slow
def test_filters_that_all_collapse_are_not_believed():
    # A sum of two states, counted without error: a curved surface that no linear guide can land on.
    equations = {"A": "0.1*A", "B": "0.1*B"}
    settings = {"noise": "lognormal", "initial": {"A": 4, "B": 4}, "process": {"environmental": True}}
    rows, noise = rows_of([[9, 14, 12]], [1, 2, 3], "y"), {"environmental_A": 0.4, "environmental_B": 0.4}
    objective, x = objective_at(equations, rows, noise | {"sigma_y": 1e-8}, {"y": "A + B"}, **settings)
    found = objective.unbiased(x, np.random.default_rng(1))
    assert found.degenerate == (0,) and found.error > 1


def test_one_run_far_above_the_rest_is_called_degenerate():
    runs, collapses = np.random.default_rng(1).normal(0, 0.1, (2, 12)), np.zeros(2)
    assert summarise(runs, collapses).error == pytest.approx(np.hypot(*stats.sem(runs, axis=1)), rel=0.1)
    runs[1, 0] += 8
    found = summarise(runs, collapses)
    assert found.degenerate == (1,) and found.error > 5


@pytest.mark.slow
def test_the_reported_error_is_the_spread_over_seeds():
    objective, x, exact, *_ = logistic_case("negative-binomial", 0.6, 0, 0.5, CAGES[:4])
    found = [objective.unbiased(x, np.random.default_rng(seed), 0.3) for seed in range(30)]
    misses, errors = np.array([(each.loglik - exact.sum(), each.error) for each in found]).T
    assert np.sqrt(np.mean(misses**2) / np.mean(errors**2)) == pytest.approx(1, abs=0.4)


def test_smoothed_paths_of_a_long_series_match_the_kalman_smoother_from_its_start_to_a_forecast():
    counted = np.arange(1.0, 61)
    objective, x, logs = gompertz_case(0.3, counted)
    times = np.sort([*counted, 0.5, 1.5, 63])
    drawn = np.log(objective.smoothed(x, times, np.random.default_rng(1), 400)[..., 0])
    for cage, own in enumerate(logs):
        spread = np.full(len(times), NAN)
        spread[np.isin(times, counted)] = own
        exact = kalman(times, spread, np.log(8), 1.2, 0.3, 0.4, 0.3)
        assert (np.abs(drawn[:, cage].mean(axis=0) - exact.mean) < 0.35 * np.sqrt(exact.variance)).all()
        assert drawn[:, cage].std(axis=0) == pytest.approx(np.sqrt(exact.variance), rel=0.25)
    assert len(np.unique(drawn[:, 0, 0])) > 100


@pytest.mark.parametrize("threshold", [0.5, "fit"])
def test_smoothed_losses_match_brute_force_and_are_for_good(threshold):
    objective, x, _, exact, sizes = logistic_case("negative-binomial", 0.6, 0, threshold)
    drawn = objective.smoothed(x, np.array(TIMES), np.random.default_rng(1), 1000)[..., 0]
    assert (drawn == 0).mean(axis=0) == pytest.approx(exact[..., 0], abs=0.08)
    assert drawn.mean(axis=0) == pytest.approx(exact @ sizes, rel=0.1, abs=0.3)
    assert ((drawn[..., :-1] == 0) & (drawn[..., 1:] > 0)).any(axis=2).mean() < 0.01


def test_new_cages_follow_the_events_and_are_counted_with_error():
    values, events = {"sigma_N": 0.3, "environmental_N": 0.4}, [{"time": 1, "multiply": {"N": 0.5}}]
    settings = {"noise": "lognormal", "initial": {"N": 8}, "process": {"environmental": True}}
    objective, x = objective_at(
        {"N": "0.2*N"}, rows_of([[1, 1]] * 2, [1, 4]), values, events=events, **settings
    )
    logs = np.log(objective.simulate(np.tile(x, (5000, 1)), np.random.default_rng(1)))
    assert logs.mean(axis=0) == pytest.approx(2 * [np.log(8) + 0.2, np.log(4) + 0.8], abs=0.05)
    within = 0.4**2 * np.array([[1, 1], [1, 4]]) + 0.3**2 * np.eye(2)
    assert np.cov(logs.T) == pytest.approx(np.kron(np.eye(2), within), abs=0.04)

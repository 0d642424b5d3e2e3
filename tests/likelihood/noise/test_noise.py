"""Each noise model against SciPy's distributions, on a model with a closed form."""

import lmfit
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from popfit.data.reader import read_data
from popfit.errors import InputError
from popfit.likelihood.likelihood import Likelihood
from popfit.model.model import Model

GROWTH = Model.from_text('[equations]\nA = "a*A"\nB = "-b*B"\n[parameters]\na = 0.3\nb = 0.2')
TIMES = [0, 1, 2, 3.5, 4, 7]
START = {"A": 10, "B": 30}


def table(repeats=1):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame([(cage, t) for cage in "xyz" for t in TIMES * repeats], columns=["cage", "t"])
    frame["A"] = 1.0 + rng.poisson(10 * np.exp(0.3 * frame.t))
    frame["B"] = 1.0 + rng.poisson(30 * np.exp(-0.2 * frame.t))
    frame["s"] = rng.uniform(1, 3, len(frame))
    return frame


def likelihood_of(frame, sd=None, **settings):
    data = read_data(frame, time="t", columns={"A": "A", "B": "B"}, replicate="cage", sd=sd)
    return Likelihood(GROWTH, data, initial=START, **settings)


def mean_of(data):
    return np.where(data.quantity == 0, 10 * np.exp(0.3 * data.time), 30 * np.exp(-0.2 * data.time))


DISTRIBUTIONS = {
    "normal": ([2.5], lambda mu, q: stats.norm(mu, 2.5)),
    "normal-each": ([2, 3], lambda mu, q: stats.norm(mu, 2 + q)),
    "lognormal": ([0.2, 0.3], lambda mu, q: stats.lognorm(0.2 + 0.1 * q, scale=mu)),
    "student-t": ([2, 3], lambda mu, q: stats.t(4, mu, 2 + q)),
    "poisson": ([], lambda mu, q: stats.poisson(mu)),
    "negative-binomial": ([2, 7], lambda mu, q: stats.nbinom(2 + 5 * q, (2 + 5 * q) / (2 + 5 * q + mu))),
}
SETTINGS = [{"noise": name} for name in DISTRIBUTIONS] + [
    {"noise": "lognormal", "autocorrelation": True},
    {"noise": "student-t", "autocorrelation": True},
    {"noise": "lognormal", "detection_limit": 13},
    {"noise": "normal", "sd": "s"},
]


@pytest.mark.parametrize("noise", DISTRIBUTIONS)
def test_likelihood_and_draws_match_scipy(noise):
    likelihood = likelihood_of(table(repeats=2), noise=noise)
    data, (levels, family) = likelihood.data, DISTRIBUTIONS[noise]
    x, truth = np.r_[0.3, 0.2, levels], family(mean_of(data), data.quantity)
    expected = truth.logpmf(data.value) if hasattr(truth.dist, "pmf") else truth.logpdf(data.value)
    assert likelihood.pointwise(x) == pytest.approx(expected, rel=1e-6)
    assert likelihood(x) == pytest.approx(expected.sum(), rel=1e-7)
    assert likelihood.cdf(x)[1] == pytest.approx(truth.cdf(data.value), abs=1e-6)
    draws = likelihood.simulate(np.tile(x, (2000, 1)), np.random.default_rng(1))
    for probability in (0.1, 0.5, 0.9):
        cut = truth.ppf(probability)
        assert (draws <= cut).mean() == pytest.approx(truth.cdf(cut).mean(), abs=0.005)


def test_autocorrelated_errors_are_multivariate_normal():
    likelihood = likelihood_of(table(), autocorrelation=True)
    data, x = likelihood.data, [0.3, 0.2, 2.5, 0.6]
    same = (data.replicate == data.replicate[:, None]) & (data.quantity == data.quantity[:, None])
    matrix = 2.5**2 * 0.6 ** np.abs(data.time - data.time[:, None]) * same
    assert likelihood(x) == pytest.approx(stats.multivariate_normal(mean_of(data), matrix).logpdf(data.value))
    draws = likelihood.simulate(np.tile(x, (20_000, 1)), np.random.default_rng(1))
    assert np.cov(draws.T) == pytest.approx(matrix, abs=0.3)


def test_no_correlation_is_the_independent_model_even_with_repeated_counts():
    frame = table(repeats=2)
    correlated = likelihood_of(frame, autocorrelation=True)
    assert correlated([0.3, 0.2, 2.5, 0]) == pytest.approx(likelihood_of(frame)([0.3, 0.2, 2.5]))


def test_known_standard_deviations():
    likelihood = likelihood_of(table(), sd="s")
    data = likelihood.data
    assert likelihood.names == ("a", "b")
    assert likelihood([0.3, 0.2]) == pytest.approx(
        stats.norm(mean_of(data), data.sd).logpdf(data.value).sum()
    )


def test_detection_limit_lets_lognormal_take_zeros():
    frame = table()
    frame.loc[frame.B < 12, "B"] = 0
    with pytest.raises(InputError, match=r"rows? \d.*'B'.*detection_limit"):
        likelihood_of(frame, noise="lognormal")
    likelihood = likelihood_of(frame, noise="lognormal", detection_limit={"B": 12})
    values, truth = likelihood.data.value, stats.lognorm(0.3, scale=mean_of(likelihood.data))
    expected = np.where(values == 0, truth.logcdf(12), truth.logpdf(values)).sum()
    assert likelihood([0.3, 0.2, 0.3, 0.3]) == pytest.approx(expected)


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_residuals_and_jacobian_describe_the_likelihood(settings):
    likelihood = likelihood_of(table(repeats=2), **settings)
    objective = likelihood.objective
    x = np.tile([entry.value for entry in likelihood.free], (5, 1))
    x[1:, :2] += 1e-5 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    predicted = objective.solve(x)
    residuals = objective.residuals(x, predicted)
    assert np.ptp(likelihood(x) + 0.5 * (residuals**2).sum(axis=1)) < 1e-9
    jacobian = objective.jacobian(x[:1], predicted[:1], np.ones((1, 2)))[0]
    assert jacobian == pytest.approx((residuals[1:3] - residuals[3:]).T / 2e-5, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_versions_equal_separate_likelihoods(settings):
    likelihood = likelihood_of(table(), **settings)
    data, x = likelihood.data, np.tile([entry.value for entry in likelihood.free], (2, 1))
    kept = data.replicate > 0
    objective = likelihood.objective.versions(
        np.array([data.value + 1, data.value]), np.array([kept * 0 + 1, kept * 2.0])
    )
    separate = [
        likelihood.with_data(data.with_values(data.value + 1))(x[0]),
        2 * likelihood.with_data(data.select(kept))(x[0]),
    ]
    assert objective.loglik(x) == pytest.approx(separate)


@pytest.mark.parametrize(("value", "message"), [(-3, "negative"), (2.5, "not whole")])
def test_count_noise_names_the_rows_it_cannot_take(value, message):
    frame = table()
    frame.loc[3, "A"] = value
    with pytest.raises(InputError, match=rf"row \d of 'A': {message}"):
        likelihood_of(frame, noise="poisson")


def test_users_can_drive_it_with_lmfit():
    from scipy.optimize import curve_fit

    likelihood = likelihood_of(table())
    data = likelihood.data
    found = lmfit.minimize(
        likelihood.residual, likelihood.lmfit_parameters(), Dfun=likelihood.residual_jacobian
    )

    def curve(t, a, b):
        return np.where(data.quantity == 0, 10 * np.exp(a * t), 30 * np.exp(-b * t))

    values, matrix = curve_fit(curve, data.time, data.value, [0.3, 0.2])
    assert [found.params[name].value for name in "ab"] == pytest.approx(values, rel=1e-5)
    assert [found.params[name].stderr for name in "ab"] == pytest.approx(np.sqrt(np.diag(matrix)), rel=1e-3)
    assert found.chisqr == pytest.approx(((curve(data.time, *values) - data.value) ** 2).sum())


def test_names_that_lmfit_would_refuse():
    from popfit.likelihood.lmfit_view import lmfit_names

    keys = lmfit_names(("lambda", "r2[20 C]", "r2_20_C", "α", "β[é]"))
    assert keys[:3] == ["lambda_", "r2_20_C_", "r2_20_C"] and len(set(keys)) == 5
    lmfit.Parameters().add_many(*((key, 1.0) for key in keys))

"""The yardsticks are themselves held to closed forms."""

import numpy as np
import pytest
from kalman import kalman
from scipy.stats import multivariate_normal, norm
from sde import euler_maruyama


def test_the_kalman_filter_and_smoother_agree_with_the_joint_normal():
    times = np.array([0.3, 1.0, 1.2, 3.0, 4.5])
    logs = np.array([1.2, 2.0, np.nan, 2.4, 3.1])
    start, growth, pull, e, sigma = 1.0, 1.5, 0.5, 0.4, 0.2
    mean = growth / pull + (start - growth / pull) * np.exp(-pull * times)
    s, t = np.meshgrid(times, times)
    prior = e**2 / (2 * pull) * (np.exp(-pull * abs(s - t)) - np.exp(-pull * (s + t)))
    seen = ~np.isnan(logs)
    joint = prior[seen][:, seen] + sigma**2 * np.eye(4)
    gain = np.linalg.solve(joint, prior[seen]).T

    found = kalman(times, logs, start, growth, pull, e, sigma)
    assert found.loglik == pytest.approx(multivariate_normal(mean[seen], joint).logpdf(logs[seen]))
    assert found.mean == pytest.approx(mean + gain @ (logs - mean)[seen])
    assert found.variance == pytest.approx(np.diag(prior - gain @ prior[seen]))


def test_the_simulator_gives_both_closed_forms_for_loss():
    cages, rng = 4000, np.random.default_rng(1)
    u, e, distance, t = -0.3, 0.5, np.log(20 / 5), 3.0
    s = e * np.sqrt(t)
    dennis = norm.cdf((-distance - u * t) / s)
    dennis += np.exp(-2 * u * distance / e**2) * norm.cdf((-distance + u * t) / s)
    feller = np.exp(-2 * 0.2 * 3 / (1.5**2 * (1 - np.exp(-0.2 * t))))
    levels = {"environmental": [e, 0], "demographic": [0, 1.5], "lost_below": [5, 0]}
    paths = euler_maruyama(lambda a, b: (u * a, 0.2 * b), [20, 3], [t], cages, rng, **levels)
    assert (paths[:, 0] == 0).mean(axis=0) == pytest.approx([dennis, feller], abs=3.5 * 0.5 / np.sqrt(cages))

"""Marginal likelihoods of one cage, in closed form or by SciPy's quadrature. It shares no code with popfit."""

import numpy as np
from scipy import integrate, stats


def line(times, values, medians, spreads, errors):
    """A straight line whose intercept and slope are normal, seen with errors of this covariance.

    Gives the log-likelihood, and the mean and the covariance of the two given the values.
    """
    design, prior = np.c_[np.ones(len(times)), times], np.diag(np.square(spreads))
    covariance, expected = design @ prior @ design.T + errors, design @ medians
    gain = prior @ design.T @ np.linalg.inv(covariance)
    loglik = stats.multivariate_normal(expected, covariance).logpdf(values)
    return loglik, medians + gain @ (values - expected), prior - gain @ design @ prior


def on_grid(loglik, effects, points=201):
    """The log of the mean of exp(loglik(*z)) over standard normal z, by Simpson's rule; and z's mean given the data.

    Each z has a last axis of length 1, for the observations, which `loglik` sums over.
    """
    axis = np.linspace(-7, 7, points)
    z = np.meshgrid(*[axis] * effects, indexing="ij")
    heights = loglik(*(each[..., None] for each in z)) + stats.norm.logpdf(z).sum(axis=0)
    weights = np.exp(heights - heights.max())
    total = weights
    for _ in range(effects):
        total = integrate.simpson(total, x=axis)
    return heights.max() + np.log(total), np.array([np.average(each, weights=weights) for each in z])


def logistic(times, r, K, start):
    return K / (1 + (K / start - 1) * np.exp(-r * times))

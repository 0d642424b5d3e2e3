"""A plain Kalman filter and smoother, to test popfit against. It shares no code with popfit.

The log z of one population follows dz = (growth - pull*z) dt + e dW from a known start at time 0. That is
N' = N*(growth - pull*log(N)) with environmental noise: Gompertz growth, or exponential where pull is 0.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Filtered:
    terms: np.ndarray  # (times, series) each log's log-density given the earlier ones; 0 for a gap
    scores: np.ndarray  # (times, series) its standardised error; NaN for a gap
    mean: np.ndarray  # (times,) of z, given all the logs
    variance: np.ndarray

    @property
    def loglik(self):
        """Of the logs. Subtract their sum for that of the counts."""
        return self.terms.sum()


def kalman(times, logs, start, growth, pull, environmental, sigma, offset=0.0):
    """`logs` is (times, series), with NaN for a gap. Series j is z + offset[j], with error sigma[j]."""
    logs = np.reshape(logs, (len(times), -1))
    sigma, offset = (np.broadcast_to(each, logs.shape[1]) for each in (sigma, offset))
    terms, scores = np.zeros(logs.shape), np.full(logs.shape, np.nan)
    m, v, before, after = start, 0.0, [], []
    for i, dt in enumerate(np.diff(times, prepend=0.0)):
        kept = np.exp(-pull * dt)
        span, noisy_span = ((1 - kept) / pull, (1 - kept**2) / (2 * pull)) if pull else (dt, dt)
        m, v = kept * m + growth * span, kept**2 * v + environmental**2 * noisy_span
        before.append((m, v, kept))
        for j in np.flatnonzero(~np.isnan(logs[i])):
            error, total = logs[i, j] - offset[j] - m, v + sigma[j] ** 2
            scores[i, j] = error / np.sqrt(total)
            terms[i, j] = -(np.log(2 * np.pi * total) + error**2 / total) / 2
            m, v = m + v / total * error, v - v**2 / total
        after.append((m, v))
    mean, variance = np.array(after).T
    for i in reversed(range(len(times) - 1)):  # Rauch, Tung & Striebel 1965
        m, v, kept = before[i + 1]
        gain = variance[i] * kept / v if v else 0.0
        mean[i] += gain * (mean[i + 1] - m)
        variance[i] += gain**2 * (variance[i + 1] - v)
    return Filtered(terms, scores, mean, variance)


def augmented_loglik(times, logs, start, growth, pull, environmental, sigma, spreads):
    """Of one series' logs, where the start and the growth are normal with these two `spreads`. pull is above 0.

    The state is (z, growth), and the growth never changes.
    """
    m, v, loglik = np.array([start, growth]), np.diag(np.square(spreads)), 0.0
    for dt, seen in zip(np.diff(times, prepend=0.0), logs, strict=True):
        kept = np.exp(-pull * dt)
        move = np.array([[kept, (1 - kept) / pull], [0, 1]])
        m, v = move @ m, move @ v @ move.T + np.diag([environmental**2 * (1 - kept**2) / (2 * pull), 0])
        if not np.isnan(seen):
            error, total = seen - m[0], v[0, 0] + sigma**2
            loglik -= (np.log(2 * np.pi * total) + error**2 / total) / 2
            m, v = m + v[0] / total * error, v - np.outer(v[0], v[0]) / total
    return loglik

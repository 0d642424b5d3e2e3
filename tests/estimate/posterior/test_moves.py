"""Each move, applied to exact draws, must leave them exact, even when its mixture is a poor likeness."""

import numpy as np
import pytest
from scipy import stats

from popfit.estimate.posterior.ensemble import MOVES, Pace, Tuning, walk
from popfit.estimate.posterior.mixture import Mixture, refit
from popfit.estimate.posterior.moves import Proposal
from popfit.estimate.posterior.surrogate import fit_surrogate
from popfit.estimate.posterior.target import Target
from popfit.estimate.posterior.transport import fit_transport

# An exponential against a wall, and a normal.
TARGET = Target(
    lambda x: -x[:, 0] - 0.5 * x[:, 1] ** 2, np.array([0, -np.inf]), np.full(2, np.inf), expense=3
)
POOR = Mixture(
    np.array([0.8, 0.2]),
    np.array([[0.3, 0.7], [2.0, -0.5]]),
    np.array([[[0.6, 0], [0.3, 0.7]], [[1.5, 0], [-0.5, 1.2]]]),
    np.array([12.0, 3.0]),
)


def twisted(count, seed):
    """A flat coordinate, one that curves with it, and one that follows the product of the two."""
    rng = np.random.default_rng(seed)
    a = rng.uniform(-3, 3, count)
    b = 0.2 * a**2 + 0.3 * rng.normal(size=count)
    return np.column_stack([b, 0.05 * a * b + 0.01 * rng.normal(size=count), a])


TRANSPORT = fit_transport(twisted(1024, 1)[:, ::2])


def poor_surrogate(x):
    return -0.6 * x[:, 0] - 0.4 * (x[:, 1] - 0.5) ** 2


def after(move):
    rng = np.random.default_rng(1)
    points = np.column_stack([rng.exponential(size=1000), rng.normal(size=1000)])
    weights = np.eye(len(MOVES))[MOVES.index(move)]
    tuning = Tuning(Proposal(POOR, TRANSPORT, 0.5), weights, 0.5, POOR.spread, poor_surrogate)
    run = walk(TARGET, tuning, points, TARGET.log_density(points), Pace(0, 4, 15), [1])
    assert (run.draws[-1] != points).mean() > 0.9
    draws = run.draws.reshape(-1, 2)
    return max(stats.kstest(draws[:, 0], "expon").statistic, stats.kstest(draws[:, 1], "norm").statistic)


@pytest.mark.parametrize("move", MOVES)
def test_move_keeps_the_target(move):
    assert after(move) < 0.035


@pytest.mark.parametrize("move", MOVES[:2])
def test_control_without_the_proposal_ratio_does_not(move, monkeypatch):
    shares = Mixture.shares
    monkeypatch.setattr(Mixture, "shares", lambda self, d: (np.zeros(d.shape[1]), shares(self, d)[1]))
    monkeypatch.setattr(Proposal, "log_density", lambda self, points: np.zeros(len(points)))
    assert after(move) > 0.1


def test_a_surrogate_learns_a_bent_ridge_with_a_plateau_from_points_around_it():
    def exact(u):  # the first acts through its natural value, and the second follows that
        return -0.5 * (
            (np.exp(u[:, 0]) - 0.5) ** 2 + ((u[:, 1] - np.exp(u[:, 0]) * u[:, 2]) / 0.3) ** 2 + u[:, 2] ** 2
        )

    def around(count, width):
        a, c = rng.uniform(-6, 0.8, count), width * rng.normal(size=count)
        return np.column_stack([a, np.exp(a) * c + 0.3 * width * rng.normal(size=count), c])

    rng = np.random.default_rng(1)
    tried, fresh = around(3000, 1.5), around(1000, 1)
    surrogate = fit_surrogate(np.c_[tried, exact(tried)], around(500, 1), 1500, np.random.RandomState(1))
    assert np.quantile(np.abs(surrogate(fresh) - exact(fresh)), 0.9) < 0.2 * exact(fresh).std()


def test_mixture_density_is_scipys():
    points = np.random.default_rng(1).normal(size=(20, 2))
    parts = zip(POOR.weights, POOR.centres, POOR.roots, POOR.freedom, strict=True)
    expected = sum(w * stats.multivariate_t(c, root @ root.T, df).pdf(points) for w, c, root, df in parts)
    assert np.exp(POOR.log_density(points)) == pytest.approx(expected)


def test_the_transport_map_draws_from_its_own_density_and_is_close_to_a_twisted_target():
    transport = fit_transport(twisted(4096, 2))
    b, c, a = (points := transport.draw(20_000, np.random.RandomState(1))).T
    exact = (
        stats.uniform(-3, 6).pdf(a)
        * stats.norm(0.2 * a**2, 0.3).pdf(b)
        * stats.norm(0.05 * a * b, 0.01).pdf(c)
    )
    weights = exact / np.exp(transport.log_density(points))
    assert weights.mean() == pytest.approx(1, abs=0.01)
    assert weights.std() < 0.4


def test_a_refit_to_few_draws_mends_the_wrong_direction_and_leaves_the_right_ones():
    widths = np.r_[5.0, np.ones(14)]
    points = np.random.default_rng(1).normal(size=(40, 15)) * widths
    root = refit(Mixture.single(np.zeros(15), np.eye(15)), points, 40).roots[0]

    def misfit(covariance):
        return np.abs(np.log(np.linalg.eigvalsh(covariance / np.outer(widths, widths)))).sum()

    assert 3 < np.linalg.norm(root[0]) < 7
    assert misfit(root @ root.T) < 0.5 * misfit(np.cov(points.T))

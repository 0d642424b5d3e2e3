"""The modes of exact draws from known mixtures: which they are, and what they weigh."""

import numpy as np
import pytest

from popfit.estimate.posterior.bridge import LabelledDraws, weigh
from popfit.estimate.posterior.mixture import Mixture
from popfit.estimate.posterior.regions import divide
from popfit.estimate.posterior.target import Target

K = 6
CENTRES, WIDTHS = np.outer([-30.0, 0.0, 30.0], np.eye(K)[0]), np.array([1.0, 0.05, 2.0])
MASSES = np.array([0.5, 0.2, 0.3])


def mixture(weights, stretch=1.0, freedom=1e6):
    roots = stretch * WIDTHS[:, None, None] * np.eye(K)
    return Mixture(np.array(weights) / np.sum(weights), CENTRES, roots, np.full(3, freedom))


def weighed(shares, seed):
    """Draws that are right within each mode, with these `shares`. The result is in the order of `MASSES`."""
    random, truth, rough = np.random.RandomState(seed), mixture(MASSES), mixture([1, 1, 1], 1.3, 12)
    with np.errstate(divide="ignore"):
        draws = mixture(shares).draw(1500, random)
    regions = divide(rough, draws)
    target = Target(truth.log_density, np.full(K, -np.inf), np.full(K, np.inf))
    sample = LabelledDraws(draws, truth.log_density(draws), regions(draws), len(draws))
    weights, order = weigh(target, regions, rough, sample, 8192, random), regions(CENTRES)
    assert sorted(order) == list(range(regions.count))
    return weights, weights.mass[order], weights.error[order]


def test_the_masses_are_right_and_their_errors_honest():
    found = [weighed(MASSES, seed) for seed in range(20)]
    scores = np.array([(mass - MASSES) / error for _, mass, error in found])
    assert np.sqrt((scores**2).mean()) == pytest.approx(1, abs=0.3)
    assert sum(weights.confirmed for weights, _, _ in found) >= 16


@pytest.mark.parametrize("shares", [(1, 1, 1), (0.57, 0.2, 0.23), (0.7, 0, 0.3), (0, 1, 0)])
def test_wrong_shares_are_caught_and_do_not_move_the_masses(shares):
    weights, mass, _ = weighed(shares, 1)
    assert mass == pytest.approx(MASSES, abs=0.025)
    assert not weights.confirmed


def test_a_stray_draw_between_two_modes_does_not_join_them():
    draws = np.r_[np.random.default_rng(1).normal([-8, 8], 1, (1000, 2)).ravel(), 0][:, None]
    labels = divide(Mixture.single(np.array([-8.0]), np.eye(1)), draws)(draws)[:-1].reshape(-1, 2)
    assert [len(set(side)) for side in labels.T] == [1, 1]
    assert labels[0, 0] != labels[0, 1]

"""Thin curved ridges, an exact symmetry and parameters against their bounds, in 15 and 16 dimensions."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from popfit.estimate.fit import fit
from popfit.estimate.posterior.sample import sample
from popfit.study.file.study import load_study

DATA = Path(__file__).resolve().parents[3] / "data"

pytestmark = pytest.mark.slow


def assert_two_seeds_agree(likelihood):
    one, other = (sample(fit(likelihood, seed=seed), seed=seed) for seed in (1, 2))
    assert one.converged
    assert other.converged
    assert max(stats.ks_2samp(a, b).statistic for a, b in zip(one.draws.T, other.draws.T, strict=True)) < 0.08
    return one


def test_cage_intervals_hold_the_generating_values():
    candidate = load_study(DATA / "cage.toml").candidates[0]
    posterior = assert_two_seeds_agree(candidate.likelihood)
    truth = np.array([candidate.truth[name] for name in posterior.names])
    ranks = (posterior.draws < truth).mean(axis=0)
    assert ((ranks > 0.001) & (ranks < 0.999)).all()
    assert 0.005 < (candidate.likelihood(posterior.draws) < candidate.likelihood(truth)).mean() < 0.995


def test_along_an_exact_symmetry_the_posterior_is_the_priors():
    posterior = sample(load_study(DATA / "cage.toml").candidates[1].likelihood)
    tied = ["a1p", "b1", "b2", "c"]
    assert posterior.converged
    assert {name for name, verdict in posterior.informed.items() if verdict != "yes"} == set(tied)
    # The data say nothing of their common factor, so its logarithm is the mean of four normal priors.
    priors = np.array([posterior.priors[name].arguments for name in tied])
    common = np.log(posterior.draws[:, [posterior.names.index(name) for name in tied]]).mean(axis=1)
    assert stats.kstest(common, stats.norm(priors[:, 0].mean(), priors[0, 1] / 2).cdf).statistic < 0.05


def test_barbours_two_hosts_with_negative_binomial_noise(shared, tmp_path):
    study = tmp_path / "barbour.toml"
    study.write_text((DATA / "barbour.toml").read_text().replace('"normal"', '"negative-binomial"'))
    candidate = load_study(study, shared / "data/InsectAbundanceSurvival.csv").candidates[-1]
    posterior = assert_two_seeds_agree(candidate.likelihood)
    assert (candidate.name, posterior.informed["a22"]) == ("van-veen-two-hosts", "upper-limit")

"""Known distributions. Each check also runs on a crippled sampler, which it must reject."""

import numpy as np
import pytest
from scipy import stats

from popfit.errors import NoResultError
from popfit.estimate.posterior import sampler, warm_up
from popfit.estimate.posterior.mixture import Mixture
from popfit.estimate.posterior.sampler import run_sampler
from popfit.estimate.posterior.target import Peak, Target
from popfit.parallel import workers


def unbounded(log_density, k):
    return Target(log_density, np.full(k, -np.inf), np.full(k, np.inf))


def flat(chains):
    return chains.draws.reshape(-1, chains.draws.shape[-1])


def distance_from_normal(white):
    return max(stats.kstest(column, "norm").statistic for column in white.T)


# Twelve dimensions with scales from 1e-4 to 1e4, and correlations that make it 1,000 times longer than wide.
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
WHITEN = np.linalg.inv(np.logspace(-4, 4, 12)[:, None] * ROTATION * np.logspace(-1.5, 1.5, 12))
SKEWED = unbounded(lambda x: -0.5 * ((x @ WHITEN.T) ** 2).sum(axis=1), 12)
TINY_BALL = [Peak(np.zeros(12), np.diag(1 / (WHITEN**2).sum(axis=0)))]


def test_correlated_and_badly_scaled_normal():
    chains = run_sampler(SKEWED, TINY_BALL, budget=600_000)
    white = flat(chains) @ WHITEN.T
    assert chains.converged
    assert distance_from_normal(white) < 0.045
    assert np.abs(np.cov(white.T) - np.eye(12)).max() < 0.12


def test_control_stopped_early_is_wrong_and_says_so():
    chains = run_sampler(SKEWED, TINY_BALL, budget=1)
    assert distance_from_normal(flat(chains) @ WHITEN.T) > 0.1
    assert not chains.converged


def straightened(x):
    """The twisted normal of Haario et al. (1999) with their strong twist, back to a standard normal."""
    return np.column_stack([x[:, 0] / 10, x[:, 1] + 0.1 * x[:, 0] ** 2 - 10, x[:, 2:]])


BANANA = unbounded(lambda x: -0.5 * (straightened(x) ** 2).sum(axis=1), 4)


def along_the_banana():
    for x in np.linspace(-36, 36, 19):
        root = np.eye(4)
        root[:2, 0] = 2, -0.4 * x
        yield Peak(np.array([x, 10 - 0.1 * x**2, 0, 0]), root @ root.T)


def test_banana():
    chains = run_sampler(BANANA, list(along_the_banana()), budget=600_000)
    assert chains.converged
    assert distance_from_normal(straightened(flat(chains))) < 0.045
    assert flat(chains)[:, 1].std() == pytest.approx(np.sqrt(201), rel=0.12)
    assert np.bincount(chains.mode.ravel()).max() > 0.99 * chains.mode.size


def test_control_without_the_proposal_ratio_gets_the_banana_wrong(monkeypatch):
    monkeypatch.setattr(Mixture, "log_density", lambda self, points: np.zeros(len(points)))
    chains = run_sampler(BANANA, list(along_the_banana()), budget=60_000)
    assert distance_from_normal(straightened(flat(chains))) > 0.06


def two_modes(x, narrow_weight=0.3):
    """The lighter mode is five times narrower, and so 1,300 times higher."""
    wide = np.log(1 - narrow_weight) - 0.5 * ((x + 10) ** 2).sum(axis=1)
    narrow = np.log(narrow_weight) - 0.5 * (((x - 10) / 0.2) ** 2).sum(axis=1) - 5 * np.log(0.2)
    return np.logaddexp(wide, narrow)


BOTH = [Peak(np.full(5, centre), np.eye(5)) for centre in (-10.0, 10.0)]


def test_two_modes_get_their_weights():
    chains = run_sampler(unbounded(two_modes, 5), BOTH, budget=400_000)
    wide = flat(chains)[:, 0] < 0
    assert chains.converged
    assert wide.mean() == pytest.approx(0.7, abs=0.03)
    assert (wide == (chains.mode.ravel() == chains.mode.ravel()[wide][0])).all()


def test_control_without_jumps_gets_the_weights_wrong_and_says_so(monkeypatch):
    monkeypatch.setattr(warm_up, "FIRST_WEIGHTS", warm_up.LOCAL_ONLY)
    chains = run_sampler(unbounded(two_modes, 5), BOTH, budget=60_000)
    assert abs((flat(chains)[:, 0] < 0).mean() - 0.7) > 0.1
    assert not chains.converged


def test_the_weights_are_confirmed_by_an_estimate_that_needs_no_jumps(monkeypatch):
    monkeypatch.setattr(warm_up, "FIRST_WEIGHTS", warm_up.LOCAL_ONLY)
    weights = run_sampler(unbounded(two_modes, 5), BOTH, budget=60_000).weights
    assert weights.mass.max() == pytest.approx(0.7, abs=0.02)
    assert not weights.confirmed


def test_walkers_stranded_on_a_negligible_peak_are_gone_before_the_sample():
    chains = run_sampler(unbounded(lambda x: two_modes(x, 1e-20), 5), BOTH, budget=400_000)
    assert chains.converged
    assert distance_from_normal(flat(chains) + 10) < 0.045


@pytest.mark.slow
def test_a_plateau_that_no_start_knows_of_gets_its_share():
    def cliff(x):
        return -0.5 * ((np.exp(x[:, 0]) - 1) / 0.45) ** 2 - 0.5 * (x[:, 1:] ** 2).sum(axis=1)

    target = Target(cliff, np.r_[-14, np.full(7, -np.inf)], np.full(8, np.inf))
    chains = run_sampler(target, [Peak(np.zeros(8), np.diag(np.r_[0.2, np.ones(7)]))])
    grid = np.linspace(-14, 2, 4000)
    below = np.cumsum(np.exp(cliff(grid[:, None])))
    assert stats.kstest(flat(chains)[:, 0], lambda x: np.interp(x, grid, below / below[-1])).statistic < 0.045


def holed(x):
    return np.where(x[:, 0] > 1, np.nan, -0.5 * (x**2).sum(axis=1))


HOLED, ORIGIN = (
    Target(holed, np.array([-np.inf, 0]), np.full(2, np.inf)),
    [Peak(np.array([0, 0.1]), np.eye(2))],
)


def test_failures_count_as_impossible_and_bounds_hold():
    chains = run_sampler(HOLED, ORIGIN)
    assert 0.05 < chains.failures / chains.evaluations < 0.3
    assert stats.kstest(flat(chains)[:, 0], stats.truncnorm(-np.inf, 1).cdf).statistic < 0.04
    assert stats.kstest(flat(chains)[:, 1], "halfnorm").statistic < 0.04


def test_a_start_with_nothing_solvable_around_it_is_refused():
    spike = unbounded(lambda x: np.where((x == 0).all(axis=1), 0.0, np.nan), 2)
    with pytest.raises(NoResultError, match="Narrow the bounds"):
        run_sampler(spike, [Peak(np.zeros(2), np.eye(2))])


@pytest.mark.slow
def test_asking_for_more_draws_asks_for_more_effective_ones():
    chains = run_sampler(HOLED, ORIGIN, draws=20_000)
    assert len(flat(chains)) >= 20_000
    assert chains.diagnostics.smallest_ess > 5000


@pytest.mark.slow
def test_the_budget_is_kept():
    chains = run_sampler(SKEWED, TINY_BALL, budget=70_000)
    assert not chains.converged
    assert chains.evaluations == pytest.approx(70_000, rel=0.1)


def test_draws_depend_on_the_seed_and_not_on_the_number_of_jobs():
    alone = run_sampler(HOLED, ORIGIN)
    with workers(jobs=3):
        assert np.array_equal(run_sampler(HOLED, ORIGIN).draws, alone.draws)
    assert not np.array_equal(run_sampler(HOLED, ORIGIN, seed=2).draws, alone.draws)


def test_a_run_interrupted_in_every_round_gives_the_draws_of_an_unbroken_one(tmp_path, monkeypatch):
    arguments = {"target": unbounded(two_modes, 5), "starts": BOTH, "draws": 12_000}
    unbroken, walk_all, rounds = run_sampler(**arguments), sampler._walk_all, []

    def interrupted_at_first(*given):
        rounds.append(given[-1])
        if rounds.count(given[-1]) == 1:
            raise KeyboardInterrupt
        return walk_all(*given)

    monkeypatch.setattr(sampler, "_walk_all", interrupted_at_first)
    resumed = None
    while resumed is None:
        try:
            resumed = run_sampler(**arguments, checkpoint_file=tmp_path / "state.npz")
        except KeyboardInterrupt:
            continue
    assert max(rounds) >= 3
    assert rounds == np.repeat(np.arange(1, max(rounds) + 1), 2).tolist()  # no finished round was redone
    assert np.array_equal(resumed.draws, unbroken.draws)
    assert resumed.evaluations == unbroken.evaluations


@pytest.mark.slow
def test_a_damaged_or_unwritable_checkpoint_only_costs_time(tmp_path):
    file = tmp_path / "state.npz"
    first = run_sampler(HOLED, ORIGIN, checkpoint_file=file)
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    for damaged in (content, content[:1000]):
        file.write_bytes(damaged)
        assert np.array_equal(run_sampler(HOLED, ORIGIN, checkpoint_file=file).draws, first.draws)
    assert np.array_equal(
        run_sampler(HOLED, ORIGIN, checkpoint_file=file / "below-a-file").draws, first.draws
    )

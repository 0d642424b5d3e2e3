import numpy as np
import pytest
from scipy import stats

from popfit.model.model import load_model
from popfit.solve.diffusion import Diffusion
from popfit.solve.ode import Jump, solve
from popfit.solve.paths import sample_paths

PATHS = 20_000


def draw(model, initial, times, e=0.0, d=0.0, lost_below=0.0, fading=0.0, paths=PATHS, **options):
    values = [parameter.value for parameter in model.parameters.values()]
    diffusion = Diffusion(*(np.array(level, dtype=float) for level in (e, d, lost_below, fading)))
    starts = np.tile(initial, (paths, 1))
    return sample_paths(model, starts, values, times, diffusion, np.random.default_rng(1), **options)


def assert_shares(lost, exact):
    assert (np.abs(lost.mean(axis=0) - exact) < 4 * np.sqrt(exact * (1 - exact) / len(lost)) + 1e-9).all()


@pytest.mark.parametrize("step", [None, 5.0])
def test_loss_by_environmental_noise_matches_dennis(model_of, step):
    u, e, t = -0.1, 0.5, np.array([5.0, 10.0, 20.0])
    paths = draw(model_of({"N": "-m*N"}, m=-u), [60.0], t, e=e, lost_below=5, step=step)
    height, s = np.log(60 / 5), e * np.sqrt(t)
    below = stats.norm.cdf((-height - u * t) / s)
    back = np.exp(-2 * u * height / e**2) * stats.norm.cdf((-height + u * t) / s)
    assert_shares(paths[..., 0] == 0, below + back)


@pytest.mark.parametrize(("r", "start"), [(0.4, 3.0), (-0.5, 200.0)])
def test_loss_by_demographic_noise_matches_feller(model_of, r, start):
    d, t = 1.5, np.array([2.0, 8.0, 12.0])
    paths = draw(model_of({"N": "(b - 1)*N"}, b=1 + r), [start], t, d=d)
    assert_shares(paths[..., 0] == 0, np.exp(-2 * r * start / (d**2 * (1 - np.exp(-r * t)))))


def test_fading_without_noise_follows_the_integral_of_its_rate(model_of):
    t = np.array([1.0, 2.0, 3.0])
    paths = draw(model_of({"N": "-m*N"}, m=1.5), [20.0], t, fading=0.5)
    assert_shares(paths[..., 0] == 0, -np.expm1(-0.5 / 20 * np.expm1(1.5 * t) / 1.5))


def test_fading_under_noise_matches_dufresne(model_of):
    # The integral of 1/N over all time is 2/(e² N0) over a gamma variable of shape 2r/e² (Dufresne 1990).
    r, e, c = 1.0, 1.0, 1.5
    end = draw(model_of({"N": "r*N"}, r=r), [2.0], [20.0], e=e, fading=c)
    assert_shares(end[..., 0] == 0, 1 - stats.gamma(2 * r / e**2).expect(lambda g: np.exp(-c / (e**2 * g))))


def test_a_threshold_under_both_noises_is_met_as_optional_stopping_says(model_of):
    # With f = -e²N/2 the population is a martingale, so it is stopped at the threshold with its mean unchanged.
    paths = draw(model_of({"N": "-m*N"}, m=0.045), [20.0], [3.0], e=0.3, d=1.5, lost_below=10, step=0.25)
    stopped = np.where(paths == 0, 10, paths)
    assert 0.3 < (paths == 0).mean() < 0.7
    assert stopped.mean() == pytest.approx(20, abs=4 * stats.sem(stopped, axis=None))


def test_both_noises_give_the_exact_mean_and_variance(model_of):
    e, d, t = 0.3, 2.0, 2.0
    end = draw(model_of({"N": "-m*N"}, m=e**2 / 2), [50.0], [t], e=e, d=d)
    assert end.mean() == pytest.approx(50, rel=0.015)
    assert end.var() == pytest.approx((50**2 + d**2 * 50 / e**2) * np.expm1(e**2 * t), rel=0.06)


@pytest.mark.parametrize("times", [[0.3, 10.0], np.linspace(0.1, 10, 100)])
def test_gompertz_has_the_moments_of_ornstein_uhlenbeck_however_often_one_asks(model_of, times):
    r, e, t = 3.0, 0.6, np.array(times)
    logs = np.log(draw(model_of({"N": "r*N*log(K/N)"}, r=r, K=100), [5.0], t, e=e, paths=10_000)[..., 0])
    assert logs.mean(axis=0) == pytest.approx(np.log(100) + np.log(5 / 100) * np.exp(-r * t), abs=0.01)
    assert logs.var(axis=0) == pytest.approx(e**2 * -np.expm1(-2 * r * t) / (2 * r), rel=0.06)


def test_without_noise_it_is_the_ode_with_its_events():
    model, times = load_model("lotka-volterra"), [0.0, 2.0, 2.0, 7.0]
    events = [Jump(2.0, scale=[0.5, 1.0]), Jump(2.0, shift=[1.0, 0.0]), Jump(3.3, shift=[0.0, 2.0])]
    values = [parameter.value for parameter in model.parameters.values()]
    exact = solve(model, [10.0, 5.0], values, times, events=events).states
    assert draw(model, [10.0, 5.0], times, paths=1, events=events) == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(("factor", "lost"), [(1.01, True), (0.99, False)])
def test_a_dip_between_outputs_is_a_loss(model_of, factor, lost):
    model = model_of({"N": "-a*sin(t)*N"}, a=2)  # lowest at t = pi, and back at its start by 2 pi
    end = draw(model, [100.0], [2 * np.pi], lost_below=factor * 100 * np.exp(-4), paths=1)
    assert end.item() == pytest.approx(0 if lost else 100, rel=1e-4)


def test_events_lose_a_state_and_bring_it_back(model_of):
    events = [Jump(1.0, scale=0.01), Jump(3.0, shift=4.0)]
    path = draw(model_of({"N": "r*N"}, r=1), [10.0], [1, 3, 4], lost_below=1, paths=1, events=events)
    assert path.ravel() == pytest.approx([10 * np.e, 0, 4 * np.e], rel=1e-5)


def test_a_state_is_not_lost_while_it_is_fed(model_of):
    model = model_of({"A": "-A", "B": "0.01*A - B"})
    path = draw(model, [10.0, 0.0], [1.0, 3.0], lost_below=1, paths=1)[0]
    assert path == pytest.approx(np.array([[10 / np.e, 0.1 / np.e], [0, 0]]), rel=1e-5)


def test_stages_that_feed_each_other_are_lost_together(model_of):
    model = model_of({"E": "0.01*A - E", "J": "E - J", "A": "J - A"})
    path = draw(model, [0.0, 0.0, 10.0], [1.0, 3.0], lost_below=1, paths=1)[0]
    assert path[0] == pytest.approx(solve(model, [0.0, 0.0, 10.0], [], [0, 1]).states[0, 1], rel=1e-4)
    assert not path[1].any()


def test_a_failed_solve_spoils_only_its_own_path_from_then_on(model_of):
    diffusion = Diffusion(np.array(0.01), np.array(0.01), np.array(1e-3))
    model, rng = model_of({"N": "r*N^2"}, r=1), np.random.default_rng(1)
    paths = sample_paths(model, [1.0], [[1.0], [-1.0]], [0.5, 2.0], diffusion, rng)
    assert np.isnan(paths[..., 0]).tolist() == [[False, True], [False, False]]

"""The parameter values that the risk of a fitted model is averaged over."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from popfit.estimate.posterior.result import PosteriorSample
from popfit.estimate.result import PointEstimate
from popfit.likelihood.process.declared import process_role
from popfit.likelihood.spreads import SPREADS
from popfit.long_run.risk.result import RiskBasis
from popfit.records import Array, Mask

MOST_DRAWS = 4000
NORMAL_DRAWS = 400
MOST_REJECTED = 0.2
_WIDER = 5  # in variance. A curved ridge fails by far more
UNCONVERGED = "Sampling did not converge, so the posterior is not used."


@dataclass(frozen=True, eq=False)
class ParameterDraws:
    x: Array  # (S, k) free parameters
    source: RiskBasis
    notes: tuple[str, ...] = ()


def parameter_draws(
    fit: PointEstimate, posterior: PosteriorSample | None, seed: int, count: int = NORMAL_DRAWS
) -> ParameterDraws:
    """The posterior if it can be trusted, else the sampling distribution if that can, else the best fit."""
    if posterior is not None and posterior.converged:
        return ParameterDraws(posterior.thinned(MOST_DRAWS), RiskBasis.POSTERIOR)
    notes = () if posterior is None else (UNCONVERGED,)
    if (normal := _normal_draws(fit, np.random.default_rng(seed), count)) is not None:
        return ParameterDraws(normal, RiskBasis.SAMPLING, notes)
    return ParameterDraws(fit.x[None], RiskBasis.BEST_FIT, notes)


def draws_given_spreads(fit: PointEstimate, seed: int, count: int) -> ParameterDraws | None:
    """For want of better: the sampling distribution of the rest, with every spread taken as known."""
    spreads = np.array([each.role in SPREADS for each in fit.likelihood.free], dtype=bool)
    normal = _normal_draws(fit, np.random.default_rng(seed), count, held=spreads)
    return None if normal is None else ParameterDraws(normal, RiskBasis.SAMPLING)


def _normal_draws(
    fit: PointEstimate, rng: np.random.Generator, count: int, held: Mask | np.bool_ = np.False_
) -> Array | None:
    """Normal in the fit's coordinates. None if the likelihood is too unlike that, as along a curved ridge.

    A rate on a bound stays there, and so does an undetermined parameter of the counting, which moves no path. Any
    other that the data leave open, such as a chance of loss or a spread that ran to zero, would be given a certainty
    that it lacks.
    """
    errors, coordinates = fit.errors, fit.coordinates
    moved = np.isfinite(errors.stderr) & ~held
    chance = np.array(
        [bool(process_role(each)) or each.role in SPREADS for each in fit.likelihood.free], dtype=bool
    )
    noise = np.arange(len(chance)) >= fit.likelihood.moving
    if not moved.any() or not (moved | held | ((errors.at_bound | noise) & ~chance)).all():
        return None
    scale = errors.widening[moved] / coordinates.slopes(fit.x)[moved]
    matrix = errors.matrix[np.ix_(moved, moved)] * np.outer(scale, scale)
    u = np.tile(coordinates.to_u(fit.x), (count, 1))
    u[:, moved] = rng.multivariate_normal(u[0, moved], matrix, count, method="eigh", check_valid="ignore")
    x = coordinates.to_x(u)
    # The errors of medians allow for a spread that ran to zero, and so are wider than the likelihood there.
    most = chdtri(moved.sum(), 0.001) * (_WIDER if (held & np.isnan(errors.stderr)).any() else 1)
    allowed = 2 * (fit.likelihood.height(fit.x) - fit.likelihood.height(x)) < most
    return x[allowed] if allowed.mean() >= 1 - MOST_REJECTED else None

"""Finishing a fit with process noise: a fine enough filter, and the true log-likelihood."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.estimate.information import term_slopes
from popfit.estimate.process.cautions import approximation_cautions, noise_cautions
from popfit.estimate.process.rivals import overdispersed, sharper_loss
from popfit.estimate.result import Fitted
from popfit.estimate.search.descent import descend
from popfit.likelihood.latent import FINEST, Latent
from popfit.likelihood.likelihood import Likelihood
from popfit.records import Array

COARSEST = 2

_NO_SHIFT, _NO_SHIFT_IF_EXACT = 0.2, 0.02  # of the estimates, in standard errors
_MOST_COST = 250.0  # beyond which the filter is made no finer, and the unbiased estimate must speak for it


def resolved_enough(likelihood: Likelihood, coordinates: Coordinates, x: Array) -> tuple[Likelihood, Array]:
    """At the coarsest resolution that a finer one would not move the (k,) optimum x from, and the optimum there."""
    while (objective := likelihood.offering(Latent, "A filter")).resolution < FINEST:
        finer = likelihood.resolved(2 * objective.resolution if objective.random else FINEST)
        if objective.random and not objective.exact and finer.objective.cost > _MOST_COST:
            break
        slopes, other = (
            term_slopes(each.offering(Latent, "A filter"), coordinates, x) for each in (likelihood, finer)
        )
        pull = (other - slopes).sum(axis=0)
        shifts = (covariance := np.linalg.inv(slopes.T @ slopes + np.eye(len(x)))) @ pull
        allowed = _NO_SHIFT_IF_EXACT if objective.exact else _NO_SHIFT
        if objective.random and (np.abs(shifts) < allowed * np.sqrt(np.diag(covariance))).all():
            break
        found = descend(finer.objective, coordinates, x[None], iterations=40, tolerance=1e-3)
        if not np.isfinite(found.loglik[0]):
            break
        likelihood, x = finer, found.x[0]
    return likelihood, x


def with_unbiased_loglik(fit: Fitted, seed: int, others: Iterable[str] = ()) -> Fitted:
    """With the model's own log-likelihood in place of the approximation's, cautions on both, and `others`."""
    objective = fit.likelihood.resolved(FINEST).offering(Latent, "An unbiased log-likelihood")
    if objective.exact:
        loglik, error, doubts = float(objective.loglik(fit.x[None])[0]), None, []
    else:
        found = objective.unbiased(fit.x, np.random.default_rng((seed, 0, 0, 0)))
        loglik, error = found.loglik, found.error
        doubts = list(approximation_cautions(fit, loglik, error or 0.0, len(found.degenerate)))
    rivals = () if fit.likelihood.effects else (*overdispersed(fit), *sharper_loss(fit))
    cautions = (*rivals, *doubts, *noise_cautions(fit), *others)
    fit = replace(fit, loglik=loglik, loglik_error=error, shortfall=loglik - fit.height)
    return replace(fit, warnings=(*fit.warnings, *cautions), process_cautions=cautions)

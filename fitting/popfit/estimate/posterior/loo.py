"""Comparing posteriors by how well each predicts an observation left out (Vehtari, Gelman & Gabry 2017)."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from popfit.data.dataset import Dataset
from popfit.estimate.posterior.exchange import psis_loo
from popfit.estimate.posterior.predictive import Predictive
from popfit.estimate.posterior.result import PosteriorSample
from popfit.estimate.posterior.summary import LooScore
from popfit.likelihood.interface import Pointwise
from popfit.records import Array, Indices, Mask

LEAST_DRAWS = 400
OBSERVATIONS_AT_ONCE = 256  # ArviZ holds several copies of what it is given
SAME_IN_EVERY_DRAW = 1e-5


@dataclass(frozen=True)
class Loo:
    """(n,) arrays in the data's order."""

    pointwise: Array
    pareto_k: Array  # NaN where every draw gives the same probability, and nothing needs estimating
    effective_parameters: float
    k_limit: float
    order: Indices  # sorts any model's observations into the same sequence

    @property
    def unreliable(self) -> Mask:
        return self.pareto_k > self.k_limit

    @property
    def score(self) -> LooScore:
        return LooScore(
            elpd_loo=float(self.pointwise.sum()),
            elpd_loo_se=_error_of_sum(self.pointwise),
            p_loo=self.effective_parameters,
            high_pareto_k=int(self.unreliable.sum()),
        )

    def warnings(self, data: Dataset) -> Iterator[str]:
        if count := int(self.unreliable.sum()):
            yield (
                f"The leave-one-out score is too hopeful: Pareto k exceeds {self.k_limit:.2g} for {count:,} of "
                f"{len(data):,} observations ({data.locate(self.unreliable)}), each of which sways the posterior by "
                "itself. Check those values, or compare the models with --forecast."
            )


def obstacle(posterior: PosteriorSample, scores: Predictive) -> str | None:
    """Why this posterior cannot be scored, if it cannot."""
    if not posterior.converged:
        return "its posterior did not converge"
    if not posterior.likelihood.offering(Pointwise, "Leaving one out").independent:
        return "with autocorrelated errors, an observation left out would still inform the next one"
    if scores.log_likelihood[..., 0].size < LEAST_DRAWS:
        return "there are too many observations to keep a score for each"
    return None


def leave_one_out(posterior: PosteriorSample, scores: Predictive) -> Loo:
    values, data = scores.log_likelihood, posterior.likelihood.data
    draws = values[..., 0].size
    efficiency = min(float(posterior.run.diagnostics.ess_bulk.mean()) / draws, 1.0)
    pointwise = values.mean(axis=(0, 1), dtype=float)
    within, pareto_k = pointwise.copy(), np.full(len(data), np.nan)
    # Equal counts at one time in replicates that share a curve have equal scores, which are smoothed once.
    keys = (posterior.likelihood.objective.terms, data.value, *([] if data.sd is None else [data.sd]))
    _, distinct, same = np.unique(np.column_stack(keys), axis=0, return_index=True, return_inverse=True)
    varying = distinct[np.ptp(values, axis=(0, 1))[distinct] > SAME_IN_EVERY_DRAW]
    for first in range(0, len(varying), OBSERVATIONS_AT_ONCE):
        columns = varying[first : first + OBSERVATIONS_AT_ONCE]
        block = values[..., columns].astype(float)
        pointwise[columns], pareto_k[columns] = psis_loo(block, efficiency)
        within[columns] = logsumexp(block, axis=(0, 1)) - math.log(draws)
    pointwise, within, pareto_k = (each[distinct[same.ravel()]] for each in (pointwise, within, pareto_k))
    limit = min(1 - 1 / math.log10(draws), 0.7)
    order = np.lexsort((data.row, data.value, data.time))
    return Loo(pointwise, pareto_k, float((within - pointwise).sum()), limit, order)


def comparison_rows(scored: Mapping[str, Loo]) -> dict[str, LooScore]:
    """By model, for fits to the same observations. A difference's error comes from the paired observations."""
    best = max(scored.values(), key=lambda loo: loo.pointwise.sum())
    rows = {}
    for name, loo in scored.items():
        behind = best.pointwise[best.order] - loo.pointwise[loo.order]
        rows[name] = replace(loo.score, delta_elpd_loo=behind.sum(), delta_elpd_loo_se=_error_of_sum(behind))
    return rows


def _error_of_sum(terms: Array) -> float:
    return math.sqrt(len(terms) * terms.var())

"""The posterior density of a likelihood, in the coordinates that the sampler moves in."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from popfit.estimate.coordinates import Coordinates
from popfit.estimate.posterior.priors import Prior
from popfit.estimate.posterior.target import Target
from popfit.likelihood.interface import Objective
from popfit.likelihood.latent import Hierarchical
from popfit.parallel import parallel_map
from popfit.records import Array

VALUES_AT_ONCE = 60_000  # members times terms: what stays in the processor's cache
LOOSER_TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7)
# An error this large in the log-likelihood changes no probability by more than a Monte Carlo error does.
HARMLESS_ERROR = 0.02
HARMLESS_IN_LAPLACE = 0.15  # the largest among typical points, where the approximation itself errs by as much


@dataclass(frozen=True)
class Density:
    """Maps u (B, k) to the log posterior (B,), up to a constant.

    u is the log of each parameter that cannot be negative, and any other as it is. Bounds stay as walls:
    a logit would remove them, but would bend the ridges that scaling symmetries make straight in logs.
    """

    objective: Objective
    priors: tuple[Prior, ...]
    expense: float = 1.0  # as a `Target` has it

    def __call__(self, u: Array) -> Array:
        batches = [u[first : first + self._batch_size] for first in range(0, len(u), self._batch_size)]
        each = parallel_map if self.expense > 1 and len(batches) > 1 else map
        return np.concatenate(list(each(self._evaluate, batches)))

    @np.errstate(all="ignore")
    def _evaluate(self, u: Array) -> Array:
        x = self.coordinates.interior_x(u)
        total = self.objective.loglik(x)
        for column in self._shaped:
            total += self.priors[column].log_kernel(x[:, column])
            if self.coordinates.log[column]:
                total += u[:, column]  # the Jacobian: dx = x du
        return total

    @cached_property
    def coordinates(self) -> Coordinates:
        least, most = np.array([(prior.lower, prior.upper) for prior in self.priors]).T
        return Coordinates(least >= 0, least, most, np.ones(len(least)))

    @property
    def target(self) -> Target:
        return Target(self, self.coordinates.lower, self.coordinates.upper, self.expense)

    @cached_property
    def middle(self) -> Array:
        """(k,) the priors' medians in u."""
        return self.prior_points(np.zeros((1, len(self.priors))))[0]

    @cached_property
    def width(self) -> Array:
        """(k,) what would be the priors' standard deviations in u, were they normal."""
        low, high = self.prior_points(np.outer([-1.0, 1.0], np.ones(len(self.priors))))
        return np.maximum((high - low) / 2, 1e-9 * (1 + np.abs(self.middle)))

    def prior_points(self, scores: Array) -> Array:
        """(B, k) in u: the priors' quantiles at these normal scores."""
        columns = [prior.quantile(ndtr(column)) for prior, column in zip(self.priors, scores.T, strict=True)]
        return self.coordinates.to_u(np.column_stack(columns))

    def inside(self, u: Array) -> Array:
        """u, moved to just within the bounds if it is on or past them."""
        margin = 1e-6 * np.minimum(self.width, 1.0)
        return np.clip(u, self.coordinates.lower + margin, self.coordinates.upper - margin)

    def as_loose_as_harmless(self, u: Array, loosest: float = 1e-4) -> Density:
        """The same density, solved only as finely as these data can notice at the typical points `u`."""
        exact = self(u)
        harmless = HARMLESS_IN_LAPLACE if isinstance(self.objective, Hierarchical) else HARMLESS_ERROR
        for rtol in LOOSER_TOLERANCES:
            looser = replace(self, objective=self.objective.at(replace(self.objective.accuracy, rtol=rtol)))
            if rtol <= loosest and np.allclose(looser(u), exact, rtol=0, atol=harmless):
                return looser
        return self

    @cached_property
    def _batch_size(self) -> int:
        return 32 * max(VALUES_AT_ONCE // (32 * (int(self.objective.terms.max()) + 1)), 1)

    @cached_property
    def _shaped(self) -> list[int]:
        """A log-uniform prior and its Jacobian cancel, and most priors are that."""
        return [column for column, prior in enumerate(self.priors) if prior.family != "loguniform"]

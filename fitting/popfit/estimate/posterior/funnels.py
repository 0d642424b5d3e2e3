"""Coordinates in which a posterior with random effects is nearly normal.

The wider a spread, the less is known of its median. With few cages that makes a funnel, in whose mouth walkers stick.
So each median is measured from its peak in units of its own error at that spread. And a spread's cube root stands in
for its logarithm, which has a long tail towards zero. The change of variables is exact, however poor the guess.
"""

from dataclasses import dataclass, replace

import numpy as np

from popfit.estimate.posterior.density import Density
from popfit.estimate.posterior.diagnostics import Chains
from popfit.estimate.posterior.ridges import Crest
from popfit.estimate.posterior.target import Peak, Target
from popfit.likelihood.likelihood import Likelihood
from popfit.likelihood.spreads import SPREAD
from popfit.records import Array, Indices, Mask

_OUTSIDE = -1e30  # beyond a bound, which is no longer flat. Minus infinity would count as a failed solve
_LEAST_SHARE = 0.1  # of a median's variance at the peak, that the spread does not explain


@dataclass(frozen=True)
class Funnels:
    """u is (..., k) as a `Density` has it, and v the same in the new coordinates."""

    plain: Target
    crest_in_u: Crest
    rooted: Mask  # (k,)
    medians: Indices  # (m,) columns, and those of their spreads
    spreads: Indices
    centres: Array  # (m,) in u
    unexplained: (
        Array  # (m,) at no spread, and per squared spread: each median's variance, over that at the peak
    )
    explained: Array

    @staticmethod
    def of(likelihood: Likelihood, density: Density, peak: Peak, crest: Crest) -> "Funnels":
        spread_of = {
            median: spread for spread, own in likelihood.medians_by_spread().items() for median in own
        }
        behind = likelihood.cages_behind()
        medians, spreads = (np.array(list(each), dtype=np.intp) for each in (spread_of, spread_of.values()))
        rooted, x = (
            np.array([entry.role == SPREAD for entry in likelihood.free]),
            density.coordinates.to_x(peak.centre),
        )
        units = np.where(rooted[spreads], 1.0, density.coordinates.slopes(x)[medians])
        variance, explained = np.diag(peak.covariance)[medians], 1 / (behind[medians] * units**2)
        unexplained = np.maximum(variance - explained * x[spreads] ** 2, _LEAST_SHARE * variance)
        total = unexplained + explained * x[spreads] ** 2
        parts = peak.centre[medians], unexplained / total, explained / total
        return Funnels(density.target, crest, rooted, medians, spreads, *parts)

    def _widths(self, u: Array) -> Array:
        return np.sqrt(self.unexplained + self.explained * np.exp(2 * u[..., self.spreads]))

    def _roots(self, u: Array) -> Array:
        return np.where(self.rooted, 3 * np.exp(np.where(self.rooted, u, 0.0) / 3), u)

    def to_v(self, u: Array) -> Array:
        v = self._roots(u)
        v[..., self.medians] = self.centres + (u[..., self.medians] - self.centres) / self._widths(u)
        return v

    def to_u(self, v: Array) -> Array:
        u = np.where(self.rooted, 3 * np.log(np.where(self.rooted, v / 3, 1.0)), v)
        u[..., self.medians] = self.centres + (v[..., self.medians] - self.centres) * self._widths(u)
        return u

    def _log_jacobian(self, u: Array) -> Array:
        return np.asarray(np.log(self._widths(u)).sum(axis=-1) - u[..., self.rooted].sum(axis=-1) / 3)

    def log_density(self, v: Array) -> Array:
        u, found = self.to_u(v), np.full(len(v), _OUTSIDE)
        if (inside := self.plain.contains(u)).any():
            found[inside] = self.plain.log_density(u[inside]) + self._log_jacobian(u[inside])
        return found

    @property
    def target(self) -> Target:
        lower, upper = self._roots(self.plain.lower), self._roots(self.plain.upper)
        lower[self.medians], upper[self.medians] = -np.inf, np.inf
        return Target(self.log_density, lower, upper, self.plain.expense, self.to_u)

    def crest(self, v: Array) -> Array:
        return self.to_v(self.crest_in_u(self.to_u(v)))

    def peak(self, own: Peak) -> Peak:
        slopes = np.where(self.rooted, np.exp(own.centre * self.rooted / 3), 1.0)
        slopes[self.medians] = 1 / self._widths(own.centre)
        # The default prior leaves a spread's logarithm a standard deviation of 1.3.
        slopes /= np.where(self.rooted, np.sqrt(np.diag(own.covariance)) / 1.3, 1.0).clip(min=1.0)
        return Peak(self.to_v(own.centre), own.covariance * np.outer(slopes, slopes))

    def restored(self, chains: Chains) -> Chains:
        draws = self.to_u(chains.draws)
        return replace(chains, draws=draws, log_density=chains.log_density - self._log_jacobian(draws))

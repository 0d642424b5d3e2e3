"""The fit, repeated with its residuals shaken by noise and a pull towards a point of the prior."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.estimate.posterior.density import Density
from popfit.estimate.search.descent import descend
from popfit.records import Array, Indices, Mask


@dataclass(frozen=True)
class RandomisedFit:
    """One least-squares problem for each of B probes, in the form that `descend` takes."""

    density: Density
    noise: Array  # (B, terms) added to the residuals
    pull: Array  # (B, k) in u
    iterations: int
    refit_noise: bool

    def solve(self, bases: Array) -> Array:
        """(B, k) in u: where the probes come to rest from `bases`."""
        density = self.density
        bounded = [
            replace(entry, lower=prior.lower, upper=prior.upper, log_scale=bool(logged))
            for entry, prior, logged in zip(
                density.objective.free, density.priors, density.logged, strict=True
            )
        ]
        rest = descend(
            self, Coordinates(bounded), density.to_x(bases), iterations=self.iterations, tolerance=0.03
        )
        return density.inside(density.to_u(rest.x))

    @property
    def moving(self) -> int:
        return self.density.objective.moving

    def take(self, versions: Indices) -> RandomisedFit:
        return replace(self, noise=self.noise[versions], pull=self.pull[versions])

    def predict(self, x: Array) -> Array:
        return self.density.objective.predict(x)

    def loglik(self, x: Array, predicted: Array) -> Array:
        if self.refit_noise:
            return self.density.objective.loglik(x, predicted) - 0.5 * (self._strain(x) ** 2).sum(axis=1)
        squares = (self.residuals(x, predicted) ** 2).sum(axis=1)
        return np.where(np.isfinite(squares), -0.5 * squares, -np.inf)

    def residuals(self, x: Array, predicted: Array) -> Array:
        return np.hstack([self.density.objective.residuals(x, predicted) + self.noise, self._strain(x)])

    def jacobian(self, x: Array, predicted: Array, sizes: Array) -> Array:
        of_pull = sizes / (self.density.slopes(x) * self.density.width)[:, : self.moving]
        of_data = self.density.objective.jacobian(x, predicted, sizes)
        return np.concatenate([of_data, of_pull[:, None] * np.eye(self.moving)], axis=1)

    def with_better_noise(self, x: Array, predicted: Array, held: Mask | None = None) -> Array:
        if not self.refit_noise:
            return x
        better = self.density.objective.with_better_noise(x, predicted, held)
        return self.density.to_x(self.density.inside(self.density.to_u(better)))

    def _strain(self, x: Array) -> Array:
        return ((self.density.to_u(x) - self.pull) / self.density.width)[:, : self.moving]

"""Randomised maximum likelihood: the fit again, with noise in its residuals and a pull to a draw of the prior."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from popfit.estimate.posterior.density import Density
from popfit.likelihood.interface import Problem, SumOfSquares, SumOfTerms
from popfit.records import Array, Indices, Mask


@dataclass(frozen=True)
class RandomisedFit(Problem):
    """One problem for each of B probes. Without residuals there is only the pull, which still finds ridges."""

    density: Density
    pull: Array  # (B, k) in u

    def take(self, members: Indices) -> Self:
        return replace(self, pull=self.pull[members])

    def loglik(self, x: Array) -> Array:
        return self.density.objective.loglik(x) - 0.5 * (self._strain(x) ** 2).sum(axis=1)

    def _strain(self, x: Array) -> Array:
        return (self.density.coordinates.to_u(x) - self.pull) / self.density.width


@dataclass(frozen=True)
class RandomisedSquares(SumOfSquares, RandomisedFit):
    squares: SumOfSquares
    noise: Array  # (B, terms) added to the residuals
    refit_noise: bool

    @property
    def moving(self) -> int:
        return self.squares.moving

    def take(self, members: Indices) -> Self:
        return replace(self, noise=self.noise[members], pull=self.pull[members])

    def solve(self, x: Array) -> Array:
        return self.squares.solve(x)

    def loglik_given(self, x: Array, solved: Array) -> Array:
        if self.refit_noise:
            return self.squares.loglik_given(x, solved) - 0.5 * (self._strain(x) ** 2).sum(axis=1)
        squares = (self.residuals(x, solved) ** 2).sum(axis=1)
        return np.where(np.isfinite(squares), -0.5 * squares, -np.inf)

    def residuals(self, x: Array, solved: Array) -> Array:
        return np.hstack([self.squares.residuals(x, solved) + self.noise, self._strain(x)])

    def jacobian(self, x: Array, solved: Array, sizes: Array) -> Array:
        of_pull = sizes / (self.density.coordinates.slopes(x) * self.density.width)[:, : self.moving]
        of_data = self.squares.jacobian(x, solved, sizes)
        return np.concatenate([of_data, of_pull[:, None] * np.eye(self.moving)], axis=1)

    def with_better_noise(self, x: Array, solved: Array, held: Mask | None = None) -> Array:
        if not self.refit_noise:
            return x
        coordinates, better = self.density.coordinates, self.squares.with_better_noise(x, solved, held)
        return coordinates.interior_x(self.density.inside(coordinates.to_u(better)))

    def _strain(self, x: Array) -> Array:
        return super()._strain(x)[:, : self.moving]


@dataclass(frozen=True)
class RandomisedTerms(SumOfTerms, RandomisedFit):
    summed: SumOfTerms

    @property
    def term_count(self) -> int:
        return self.summed.term_count + self.pull.shape[1]

    def take(self, members: Indices) -> Self:
        return replace(self, pull=self.pull[members], summed=self.summed.take(members))

    def around(self, x: Array) -> Self:
        near = self.summed.around(x)
        return self if near is self.summed else replace(self, summed=near)

    def shares(self, x: Array) -> Array:
        return np.hstack([self.summed.shares(x), -0.5 * self._strain(x) ** 2])


def randomised(density: Density, pull: Array, noise: Array, refit_noise: bool) -> RandomisedFit:
    if isinstance(density.objective, SumOfSquares):
        return RandomisedSquares(density, pull, density.objective, noise, refit_noise)
    if isinstance(density.objective, SumOfTerms):
        return RandomisedTerms(density, pull, density.objective)
    return RandomisedFit(density, pull)

"""Climbing from given points to where the posterior is high, and thinning what is found to a cover of it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.estimate.posterior.density import Density
from popfit.estimate.posterior.laplace import local_normals
from popfit.estimate.posterior.mixture import cholesky
from popfit.estimate.posterior.randomised import RandomisedFit, randomised
from popfit.estimate.posterior.target import Peak
from popfit.estimate.search.descent import descend
from popfit.parallel import parallel_map
from popfit.records import Array

PROBES = 32  # in one task
PEAK_ITERATIONS, PROBE_ITERATIONS = 50, 12
NEGLIGIBLE = 12.0  # below the best, in the log of both height and mass
SPACING = 2.0  # standard deviations between neighbouring starts
SLOPE_POINTS, SLOPE_DIP = 12, 1.0  # a line to a peak with no deeper dip in log density is on its slope
LARGEST_JACOBIANS = 2_000_000  # numbers in one task

_Task = tuple[RandomisedFit, Array]  # and its bases
_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Found:
    start: Peak
    height: float  # log posterior at the centre

    @cached_property
    def root(self) -> Array:
        return cholesky(self.start.covariance)

    @property
    def log_mass(self) -> float:
        """Laplace's approximation, up to a constant."""
        return self.height + float(np.log(np.diagonal(self.root)).sum())

    def distances(self, points: Array) -> Array:
        """(B,) squared, in this peak's standard deviations, to points (B, k)."""
        return (np.linalg.solve(self.root, (points - self.start.centre).T) ** 2).sum(axis=0)


@dataclass(frozen=True)
class Prober:
    """Points are (B, k) in u."""

    density: Density
    coordinates: Coordinates  # that the climbs move in
    moving: int  # parameters that change the solution; the noise's come after them

    @property
    def terms(self) -> int:
        return int(self.density.objective.terms.max()) + 1

    def peaks(self, bases: Array, known: Sequence[Found] = ()) -> list[Found]:
        """The peaks above `bases`. Where that is costly, only those that matter and are not `known`."""
        target = self.density.target
        if not target.costly:
            return self._gather(partial(self._land, True), self._plain(bases), bases)
        found, heights = list(known), target.evaluate(bases)[0]
        for row in np.argsort(-heights, kind="stable"):
            if any(self._on_slope(bases[row], peak) for peak in found):
                continue
            top = self.climbed(bases[[row]], PROBE_ITERATIONS)
            floor = max((peak.height for peak in found), default=-np.inf) - 2 * NEGLIGIBLE
            if target.evaluate(top)[0][0] > floor and not any(self._on_slope(top[0], peak) for peak in found):
                found += self._land(True, (self._plain(top), top))
        return found[len(known) :]

    def _on_slope(self, point: Array, peak: Found) -> bool:
        heights = self.density.target.evaluate(np.linspace(point, peak.start.centre, SLOPE_POINTS))[0]
        rims = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
        return bool(heights[0] < peak.height + SLOPE_DIP and (heights > rims - SLOPE_DIP).all())

    def climbed(self, bases: Array, iterations: int) -> Array:
        """A few steps towards those peaks, at a fraction of the cost."""
        return np.reshape(
            self._gather(partial(self._climb, iterations), self._plain(bases), bases), bases.shape
        )

    def crest(self, points: Array) -> Array:
        """The nearest points at which the fit is locally best: on a ridge, they do not slide along it."""
        problem = randomised(self.density, points, np.zeros((len(points), self.terms)), refit_noise=False)
        return np.array(self._gather(partial(self._climb, PROBE_ITERATIONS), problem, points))

    def perturbed(self, bases: Array, pull: Array, noise: Array) -> list[Found]:
        """Where fits end that are drawn to `pull`, with (B, terms) `noise` in their residuals."""
        problem = randomised(self.density, pull, noise, refit_noise=False)
        return self._gather(partial(self._land, False), problem, bases)

    def _plain(self, bases: Array) -> RandomisedFit:
        pull, noise = np.tile(self.density.middle, (len(bases), 1)), np.zeros((len(bases), self.terms))
        return randomised(self.density, pull, noise, refit_noise=True)

    def _gather(
        self, work: Callable[[_Task], Iterable[_Result]], problem: RandomisedFit, bases: Array
    ) -> list[_Result]:
        size = int(np.clip(LARGEST_JACOBIANS // (self.terms * bases.shape[1]), 1, PROBES))
        groups = [np.arange(first, min(first + size, len(bases))) for first in range(0, len(bases), size)]
        tasks = [(problem.take(members), bases[members]) for members in groups]
        return [each for part in parallel_map(work, tasks) for each in part]

    def _climb(self, iterations: int, task: _Task) -> Array:
        (problem, bases), sampled = task, self.density.coordinates
        rest = descend(
            problem, self.coordinates, sampled.interior_x(bases), iterations=iterations, tolerance=0.03
        )
        return self.density.inside(sampled.to_u(rest.x))

    def _land(self, peaks: bool, task: _Task) -> list[Found]:
        density, u = self.density, self._climb(PEAK_ITERATIONS if peaks else PROBE_ITERATIONS, task)
        if peaks:
            u = _with_plausible_noise(density, self.moving, u)
        heights = density.target.evaluate(u)[0]
        solved = np.isfinite(heights)
        if not solved.any():
            return []
        normals = zip(*local_normals(density, self.coordinates, u[solved], heights[solved]), strict=True)
        return [Found(Peak(centre, covariance), height) for centre, covariance, height in normals]


def _with_plausible_noise(density: Density, moving: int, u: Array) -> Array:
    """Least squares ignores the noise's priors, and leaves a correlation of zero infinitely far away in u."""
    grid = density.inside(density.prior_points(np.outer(np.linspace(-3, 3, 13), np.ones(u.shape[1]))))
    for column in range(moving, u.shape[1]):
        trials = np.repeat(u[:, None], len(grid) + 1, axis=1)
        trials[:, 1:, column] = grid[:, column]
        heights = density.target.evaluate(trials.reshape(-1, u.shape[1]))[0].reshape(len(u), -1)
        u = trials[np.arange(len(u)), heights.argmax(axis=1)]
    return u


def cover(candidates: list[Found]) -> list[Found]:
    """The highest, then each time one that is high and far from all before it, until all are in reach."""
    pool = sorted(candidates, key=lambda each: -each.height)
    if not pool:
        return []
    centres = np.array([each.start.centre for each in pool])
    heights, masses = np.array([(each.height, each.log_mass) for each in pool]).T
    standing = np.maximum(heights - heights.max(), masses - masses.max())
    distance, index = np.where(standing > -NEGLIGIBLE, np.inf, 0.0), 0
    chosen: list[Found] = []
    while (beyond := distance > SPACING**2).any():
        if chosen:
            index = int(np.argmax(np.where(beyond, np.log(np.maximum(distance, 1)) + standing, -np.inf)))
        chosen.append(pool[index])
        distance = np.minimum(distance, pool[index].distances(centres))
    return chosen

"""New versions of the data, and a model's refits to them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from popfit.data.dataset import Dataset
from popfit.errors import InputError
from popfit.estimate.refits import (
    Surroundings,
    best_refits,
    cages_behind_spreads,
    spare_observations,
    surroundings,
)
from popfit.estimate.result import PointEstimate
from popfit.likelihood.interface import Simulation, Versions
from popfit.likelihood.likelihood import Likelihood
from popfit.parallel import tracked_map
from popfit.records import Array, Batch, Indices

BootstrapMethod = Literal["parametric", "replicates"]

FEWEST_REPLICATES = 3  # in each treatment
_VERSIONS_PER_TASK = 50
_MOST_VALUES_PER_TASK = 1_000_000


@dataclass(frozen=True)
class Resampling:
    """Version i depends on the seed and i alone, so not on the count, the model refitted or the workers."""

    source: Likelihood
    x: Array  # (k,) what a parametric bootstrap simulates from
    method: BootstrapMethod
    count: int
    seed: int

    def version(self, index: int) -> tuple[Array, Array]:
        """(n,) values, and how many times each counts."""
        data = self.source.data
        if self.method == "replicates":
            return data.value, self.drawn(index)[data.replicate]
        objective = self.source.offering(Simulation, "A parametric bootstrap")
        return objective.simulate(self.x[None], np.random.default_rng([self.seed, index]))[0], np.ones(
            len(data)
        )

    def drawn(self, index: int) -> Array:
        """(replicates,) how many times each is in this version."""
        rng = np.random.default_rng([self.seed, index])
        chosen = np.concatenate([rng.choice(own, len(own)) for own in self._treatments])
        return np.bincount(chosen, minlength=len(self.source.data.replicates)).astype(float)

    @cached_property
    def _treatments(self) -> list[Indices]:
        return replicates_by_treatment(self.source.data)


@dataclass(frozen=True)
class Refits(Batch):
    """NaN for a version on which the refit failed."""

    x: Array  # (count, k)
    aicc: Array  # (count,)


def replicates_by_treatment(data: Dataset) -> list[Indices]:
    return [np.unique(data.replicate[data.treatment == code]) for code in np.unique(data.treatment)]


def why_not_replicates(data: Dataset) -> str:
    """Empty if whole replicates can be resampled."""
    if not data.has_replicates:
        return "these data have no replicates. Name the replicate column if there is one"
    fewest, code = min(zip(map(len, replicates_by_treatment(data)), np.unique(data.treatment), strict=True))
    who = f"'{data.treatments[code]}' has" if len(data.treatments) > 1 else "these data have"
    return f"that needs {FEWEST_REPLICATES} or more, and {who} {fewest}" if fewest < FEWEST_REPLICATES else ""


def with_unbiased_noise(fit: PointEstimate, x: Array) -> Array:
    """(..., k) x with its noise enlarged by what fitting takes out of the residuals: SSE/(n - p) for SSE/n.

    For a spread, n counts cages and p their medians.
    """
    factors = max(fit.informative / spare_observations(fit), 1.0) ** fit.likelihood.objective.variance_powers
    for column, (cages, spare) in cages_behind_spreads(fit.likelihood).items():
        factors[column] = np.sqrt(cages / spare)
    inside = (x > fit.coordinates.least) & (x < fit.coordinates.most)
    return np.clip(np.where(inside, x * factors, x), fit.coordinates.least, fit.coordinates.most)


@dataclass(frozen=True)
class _RefitTask:
    resampling: Resampling
    versions: range
    likelihood: Likelihood
    k: int  # as AICc counts
    rows: Indices  # (n,) where each of its observations stands in the source's data
    surroundings: Surroundings
    starts: Array


def refit_versions(fit: PointEstimate, resampling: Resampling) -> Refits:
    around, count = surroundings(fit), resampling.count
    starts = np.vstack([fit.x, around.alternatives(fit.x)])
    rows = _matching_rows(fit.likelihood, resampling.source)
    size = int(np.clip(_MOST_VALUES_PER_TASK // (fit.n * len(starts)), 1, _VERSIONS_PER_TASK))
    tasks = [
        _RefitTask(
            resampling, range(count)[first : first + size], fit.likelihood, fit.k, rows, around, starts
        )
        for first in range(0, count, size)
    ]
    found = Refits.joined(tracked_map(f"Bootstrap of {fit.name} ({resampling.method})", _refit, tasks))
    # An approximate likelihood is taken to be off by as much as it was for the real counts.
    return replace(found, aicc=found.aicc - 2 * fit.shortfall)


def _refit(task: _RefitTask) -> Refits:
    drawn = zip(*map(task.resampling.version, task.versions), strict=True)
    values, weights = (np.array(part)[:, task.rows] for part in drawn)
    usable = np.isfinite(values).all(axis=1)
    objective = task.likelihood.offering(Versions, "The bootstrap")
    problem = objective.versions(np.where(usable[:, None], values, task.likelihood.data.value), weights)
    around = task.surroundings
    found = best_refits(problem.at(around.accuracy), len(values), around.coordinates, task.starts)
    good = usable & found.converged & np.isfinite(found.loglik)
    k, n = task.k, weights @ ~objective.certain
    aicc = 2 * k * n / np.where(n > k + 1, n - k - 1, np.nan) - 2 * found.loglik
    return Refits(np.where(good[:, None], found.x, np.nan), np.where(good, aicc, np.nan))


def _matching_rows(likelihood: Likelihood, source: Likelihood) -> Indices:
    """Two models can call the same column by different names, which orders their observations differently."""
    own, other = likelihood.data, source.data
    if len(own) == len(other):
        same = np.array_equal(own.value, other.value)
        rows = np.arange(len(own)) if same else other.file_order()[np.argsort(own.file_order())]
        if np.array_equal(other.value[rows], own.value):
            return rows
    raise InputError(
        f"{likelihood.model.name} and {source.model.name} were not fitted to the same rows and columns, so they "
        "cannot be refitted to the same resamples. Fit both to the same observations."
    )

"""The state-space likelihood: a smooth approximation to search and sample on, and the SDE itself to check it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from popfit.likelihood.cages import Cages
from popfit.likelihood.design import Culture
from popfit.likelihood.interface import Experiment, Latent, Pointwise, Simulation, Unbiased, Versions
from popfit.likelihood.noise.base import Levels, Noise, Sample
from popfit.likelihood.noise.choice import NoiseChoice
from popfit.likelihood.parameter_map import ParameterMap
from popfit.likelihood.process.declared import ROLES
from popfit.likelihood.process.new_cages import new_paths, new_values
from popfit.records import Array, Indices
from popfit.solve.diffusion import Diffusion


@dataclass(frozen=True, eq=False)
class StateSpace(Latent, Pointwise, Simulation, Versions):
    counting: NoiseChoice
    sample: Sample  # in which each observation is a cell of its own
    _diffusion: ParameterMap  # (3, n) in the order of ROLES

    @classmethod
    def of(
        cls, experiment: Experiment, cages: Cages, counting: NoiseChoice, states: Mapping[str, Sequence[str]]
    ) -> Self:
        data, names = experiment.data, cages.model.states
        counting.check(data, experiment.certain)
        values = np.round(data.value) if counting.discrete else data.value
        sample = Sample(data, np.arange(len(data)), values[None], np.ones((1, len(data))), experiment.certain)
        columns, given = np.full((len(ROLES), len(names)), -1), np.zeros((len(ROLES), len(names)))
        for row, role in enumerate(ROLES):
            if states[role]:
                own, level = [names.index(state) for state in states[role]], experiment.levels[role]
                columns[row, own], given[row, own] = level.columns, level.given
        return cls(experiment, cages, counting, sample, ParameterMap(columns, given))

    @property
    def random(self) -> bool:
        noise = self._diffusion[:2]
        return bool(((noise.columns >= 0) | (noise.given > 0)).any())

    @property
    def cost(self) -> float:
        return 15.0 * len(self.cages) / len(self.cages.cultures)

    @property
    def independent(self) -> bool:
        return False

    @property
    def noise(self) -> Noise:
        """Of the counting. Its predictions are (B, n), one for each observation."""
        return self.counting.bind(self.sample)

    def levels(self, x: Array) -> Levels:
        """The counting noise's parameters by role, each (B, Q)."""
        return {role: level(x) for role, level in self._experiment.levels.items() if role not in ROLES}

    def diffusion(self, x: Array) -> Diffusion:
        return Diffusion(*self._diffusion(x).swapaxes(0, 1))

    def loglik(self, x: Array) -> Array:
        raise NotImplementedError

    def pointwise(self, x: Array) -> Array:
        raise NotImplementedError

    def cdf(self, x: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def marginal(self) -> Self:
        return self.versions(weights=np.zeros_like(self.sample.weights))

    @np.errstate(all="ignore")
    def observe(self, x: Array, values: Array, rng: np.random.Generator) -> Array:
        return self.noise.draw(values, self.levels(x), rng)

    def versions(self, values: Array | None = None, weights: Array | None = None) -> Self:
        given = (self.sample.data.value if values is None else values, 1.0 if weights is None else weights)
        values, weights = np.atleast_2d(*np.broadcast_arrays(*given))
        return replace(self, sample=replace(self.sample, values=values, weights=weights))

    def take(self, members: Indices) -> Self:
        sample = self.sample
        return (
            self
            if len(sample.values) == 1
            else self.versions(sample.values[members], sample.weights[members])
        )

    def simulate(self, x: Array, rng: np.random.Generator) -> Array:
        return self.observe(x, new_values(self.cages, x, self.diffusion(x), rng), rng)

    def paths(self, x: Array, cultures: Sequence[Culture], times: Array, rng: np.random.Generator) -> Array:
        return new_paths(self.cages.predictor, x, self.diffusion(x), cultures, times, rng)

    def smoothed(self, x: Array, times: Array, rng: np.random.Generator, count: int) -> Array:
        raise NotImplementedError

    def unbiased(self, x: Array, rng: np.random.Generator) -> Unbiased:
        raise NotImplementedError

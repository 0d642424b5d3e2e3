"""What each posterior draw says about each observation."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from popfit.data.dataset import Dataset
from popfit.estimate.posterior.result import PosteriorSample, spread
from popfit.likelihood.interface import Pointwise, Simulation
from popfit.likelihood.latent import Hierarchical
from popfit.parallel import parallel_map
from popfit.records import Array, Indices

# Draws times observations. Larger data get fewer draws, but ENOUGH_DRAWS for as long as memory allows.
USUAL_VALUES, MOST_VALUES, ENOUGH_DRAWS = 4_000_000, 12_000_000, 1000
COSTLY_DRAWS = 2000
# With random effects each draw needs a search in every cage. But the more cages, the less any one sways the
# posterior, and the fewer draws it takes to leave one out.
CAGE_SEARCHES, FEWEST_DRAWS = 16_000, 480
VALUES_PER_TASK = 100_000

Values = NDArray[np.float32]


@dataclass(frozen=True)
class Predictive:
    """Single precision, since these are the largest arrays of a run."""

    draws: Indices  # (D,) which draws of each ensemble
    log_likelihood: Values  # (ensembles, D, n)
    replicated: Values  # (ensembles, D, n) simulated observations

    def by_replicate(self, data: Dataset) -> tuple[Indices, Array]:
        """The codes of the R replicates, and the (ensembles, D, R) log-likelihood of each as a whole."""
        codes = np.unique(data.replicate)
        sums = [self.log_likelihood[..., data.replicate == code].sum(axis=2, dtype=float) for code in codes]
        return codes, np.stack(sums, axis=2)


def predictive(posterior: PosteriorSample) -> Predictive:
    ensembles, length, k = posterior.chains.shape
    likelihood, accuracy, n = posterior.likelihood, posterior.density.objective.accuracy, posterior.fit.n
    terms = likelihood.offering(Pointwise, "Checking the posterior's predictions").at(accuracy)
    simulation = likelihood.offering(Simulation, "Checking the posterior's predictions").at(accuracy)
    values = min(max(USUAL_VALUES, ENOUGH_DRAWS * n), MOST_VALUES)
    if posterior.density.target.costly:
        values = min(values, COSTLY_DRAWS * n)
    if isinstance(terms, Hierarchical):
        values = min(values, int(np.clip(CAGE_SEARCHES // len(terms.cages), FEWEST_DRAWS, COSTLY_DRAWS)) * n)
    chosen = spread(length, max(values // (ensembles * n), 2))
    x, size = posterior.chains[:, chosen].reshape(-1, k), max(VALUES_PER_TASK // n, 1)
    firsts = range(0, len(x), size)
    tasks = [(x[first : first + size], (posterior.seed, 3, first)) for first in firsts]
    both = np.empty((2, len(x), n), dtype=np.float32)
    for first, part in zip(firsts, parallel_map(partial(_score, terms, simulation), tasks), strict=True):
        both[:, first : first + size] = part
    return Predictive(chosen, *both.reshape(2, ensembles, -1, n))


@np.errstate(all="ignore")
def _score(terms: Pointwise, simulation: Simulation, task: tuple[Array, tuple[int, ...]]) -> Values:
    x, seed = task
    return np.array(
        [terms.pointwise(x), simulation.simulate(x, np.random.default_rng(seed))], dtype=np.float32
    )

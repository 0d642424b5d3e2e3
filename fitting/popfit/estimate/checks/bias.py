"""Whether predictions one step ahead run too high or too low, according to the size of the population.

Replicates that have drifted apart are at different levels at any one time, so wrong density dependence averages
out of the test for lack of fit. A prediction rests only on earlier counts, so under a right model its residual is
standard normal whatever was predicted. Fitting can only bring their means nearer zero, which makes the test cautious.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from popfit.data.dataset import Dataset
from popfit.estimate.checks.lack_of_fit import SIGNIFICANT
from popfit.estimate.checks.residuals import codes, means
from popfit.records import Array

_MOST_CLASSES, _LEAST_IN_CLASS = 8, 10
_WORTH_SAYING = 0.1  # the root mean square of the classes' means, in standard deviations of a prediction


@dataclass(frozen=True)
class Bias:
    by_species: Mapping[str, float]  # p-values, each multiplied by the number of species
    species: tuple[str, ...]  # those that are missed, worst first
    detected: bool


def bias(data: Dataset, scores: Array, predicted: Array) -> Bias | None:
    """From the (n,) quantile residuals, in equal classes of the predicted value. None with too few counts."""
    tested = {}
    for code, name in enumerate(data.quantities):
        own = data.quantity == code
        z, level = scores[own], predicted[own]
        if (count := min(len(z) // _LEAST_IN_CLASS, _MOST_CLASSES)) < 2:
            continue
        group = codes(np.searchsorted(np.quantile(level, np.arange(1, count) / count), level))
        size, mean = np.bincount(group), means(z, group)
        # Too much scatter is another fault, with another remedy.
        variance = max(float(np.mean((z - mean[group]) ** 2)), 1.0)
        squares = size @ mean**2 / variance
        tested[name] = float(special.chdtrc(len(size), squares)), np.sqrt(squares / len(z))
    by_species = {name: min(p * len(tested), 1.0) for name, (p, _) in tested.items()}
    missed = [name for name, p in by_species.items() if p < SIGNIFICANT and tested[name][1] > _WORTH_SAYING]
    return (
        Bias(by_species, tuple(sorted(missed, key=by_species.__getitem__)), bool(missed)) if tested else None
    )

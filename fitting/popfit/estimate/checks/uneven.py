"""Whether some treatments are noisier than others. They share their noise, so each would get the others' risk."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from popfit.data.dataset import Dataset
from popfit.estimate.checks.residuals import RARE, codes, means
from popfit.records import Array

_FEWEST = 10  # residuals of a species in a treatment
_WORTH_SAYING = 1.4  # a ratio of scatters


@dataclass(frozen=True)
class UnevenScatter:
    species: str
    widest: str  # treatments
    narrowest: str
    ratio: float


def uneven_scatter(data: Dataset, scores: Array) -> UnevenScatter | None:
    """Levene's test of the (n,) quantile residuals: the most uneven species, if any is beyond chance."""
    found = []
    for code, name in enumerate(data.quantities):
        own = data.quantity == code
        own &= (np.bincount(data.treatment, own) >= _FEWEST)[data.treatment]
        if len(present := np.unique(data.treatment[own])) < 2:
            continue
        size, group = np.abs(scores[own]), codes(data.treatment[own])
        mean, spare = means(size, group), len(size) - len(present)
        between, within = np.bincount(group) @ (mean - size.mean()) ** 2, ((size - mean[group]) ** 2).sum()
        p = special.fdtrc(len(present) - 1, spare, between / (len(present) - 1) / (within / spare))
        if p < RARE and (ratio := float(mean.max() / mean.min())) > _WORTH_SAYING:
            widest, narrowest = (data.treatments[present[place]] for place in (mean.argmax(), mean.argmin()))
            found.append(UnevenScatter(name, widest, narrowest, ratio))
    return max(found, key=lambda each: each.ratio, default=None)

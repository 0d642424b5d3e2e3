"""What the sampler is told about a distribution. It knows nothing of models, data or priors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from popfit.records import Array, Mask


@dataclass(frozen=True)
class Target:
    """`log_density` maps (B, k) to (B,), must pickle, and is only asked about points within the bounds."""

    log_density: Callable[[Array], Array]
    lower: Array
    upper: Array
    expense: float = 1.0  # above 1, an evaluation is costly, and worth this many steps on a surrogate to save
    reported: Callable[[Array], Array] = (
        np.asarray
    )  # from (..., k) points to the coordinates that must converge

    @property
    def costly(self) -> bool:
        return self.expense > 1

    def contains(self, points: Array) -> Mask:
        return np.logical_and.reduce((points > self.lower) & (points < self.upper), axis=1)

    def evaluate(self, points: Array) -> tuple[Array, int]:
        """Log densities (B,), and how many within the bounds failed. Failures are minus infinity."""
        inside = self.contains(points)
        log_density = np.full(len(points), -np.inf)
        if not inside.any():
            return log_density, 0
        values = self.log_density(points[inside])
        failed = ~np.isfinite(values)
        log_density[inside] = np.where(failed, -np.inf, values)
        return log_density, int(failed.sum())


@dataclass(frozen=True)
class Peak:
    """A peak to start from, and a guess at its shape; warm-up corrects both."""

    centre: Array  # (k,), where the density is finite
    covariance: Array  # (k, k)

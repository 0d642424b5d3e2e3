"""Whether the choice of scatter rests on a single count, as it does on a typing error."""

import numpy as np

from popfit.estimate.result import PointEstimate
from popfit.estimate.scatter.choice import Exploration
from popfit.estimate.variation import ScatterSource
from popfit.likelihood.interface import Pointwise
from popfit.records import Mask

_FAR = 3.5  # standard deviations
_ALONE = 1.5  # times as far out as any other count
_SAFE_LEAD, _SAFE_PER_COUNT = 200.0, 0.1  # in AICc. The larger is beyond what one count can make


def could_be_swayed(found: Exploration) -> bool:
    """Whether a source of scatter is to be kept, by a lead that makes it worth trying everything again."""
    kept, safe = found.favourite, max(_SAFE_LEAD, _SAFE_PER_COUNT * len(found.declared.data))
    leads = (score - found.scores[kept] for source, score in found.scores.items() if source != kept)
    return kept != ScatterSource.COUNTING and min(leads) < safe


def stray_count(fit: PointEstimate) -> Mask:
    """(n,) the count that lies far further from the fit than all others, if there is one."""
    likelihood, stray = fit.likelihood, np.zeros(fit.n, dtype=bool)
    if fit.n > fit.k + 2:
        scores = np.abs(likelihood.offering(Pointwise, "Finding a stray count").normal_scores(fit.x[None])[0])
        second, first = np.argsort(np.nan_to_num(scores))[-2:]
        stray[first] = scores[first] > max(_FAR, _ALONE * scores[second])
    return stray

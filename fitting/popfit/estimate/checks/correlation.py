"""Whether errors that the likelihood takes to be independent go together.

Where replicates share a time, each is measured against their mean and scatter there, so that a curve that
misses them all does not pass for correlation. The null distribution comes from shuffling.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from popfit.data.dataset import Dataset
from popfit.estimate.checks.lack_of_fit import SIGNIFICANT
from popfit.estimate.checks.residuals import codes, means, occasions
from popfit.records import Array, Indices

_WORTH_SAYING = 0.05
_FEWEST_PAIRS = 8
_MOST_SPECIES = 12
_SHUFFLES, _FEWEST_SHUFFLES, _MOST_WORK = 200, 30, 1_000_000


@dataclass(frozen=True)
class Correlation:
    value: float
    p_value: float
    detected: bool
    species: tuple[str, ...] = ()  # between species: the pair that is most clearly linked


@dataclass(frozen=True)
class Correlations:
    """Each is None where the design gives too few pairs."""

    successive: Correlation | None  # between one count of a series and the next
    within_replicate: Correlation | None  # between any two counts of a species in a replicate
    between_species: Correlation | None  # in the same replicate at the same time

    @property
    def detected(self) -> bool:
        return self.lasting or bool(self.between_species and self.between_species.detected)

    @property
    def lasting(self) -> bool:
        """Whether a replicate that is off the curve stays off it."""
        return any(own and own.detected for own in (self.successive, self.within_replicate))


@np.errstate(all="ignore")
def correlations(data: Dataset, scores: Array, rng: np.random.Generator) -> Correlations:
    """Of the (n,) quantile residuals."""
    visit = codes(data.replicate, data.quantity, data.time)
    data, scores = data.select(np.unique(visit, return_index=True)[1]), means(scores, visit)
    series, group = codes(data.replicate, data.quantity), occasions(data)
    shared = np.bincount(group)[group] > 1
    centred = scores - np.where(shared, means(scores, group)[group], means(scores, series)[series])
    size = np.sqrt(np.where(shared, means(centred**2, group)[group], means(centred**2, series)[series]))
    errors = np.where(size > 1e-9, centred / size, 0.0)
    versions = np.array([errors, *_shuffles(errors, codes(shared, np.where(shared, group, series)), rng)])

    following = np.flatnonzero(np.diff(series) == 0)
    successive = _tested(_paired(versions, following, following + 1))
    within = _tested(_alike_within(versions[:, shared], codes(series[shared]))) if shared.any() else None
    moment, linked = codes(data.replicate, data.time), []
    for pair in combinations(np.unique(data.quantity)[:_MOST_SPECIES], 2):
        first, second = (np.flatnonzero(data.quantity == code) for code in pair)
        _, i, j = np.intersect1d(moment[first], moment[second], return_indices=True)
        linked.append((_paired(versions, first[i], second[j]), tuple(data.quantities[code] for code in pair)))
    between = [found for values, pair in linked if (found := _tested(values, pair, 2 * len(linked)))]
    return Correlations(
        successive, within, min(between, key=lambda each: (each.p_value, -abs(each.value)), default=None)
    )


def _shuffles(errors: Array, block: Indices, rng: np.random.Generator) -> Iterator[Array]:
    places = np.argsort(block, kind="stable")
    for _ in range(int(np.clip(_MOST_WORK // len(errors), _FEWEST_SHUFFLES, _SHUFFLES))):
        shuffled = np.empty_like(errors)
        shuffled[places] = errors[np.argsort(block + rng.random(len(block)))]
        yield shuffled


def _paired(versions: Array, first: Indices, second: Indices) -> Array | None:
    a, b = versions[:, first], versions[:, second]
    enough = ((a[0] != 0) & (b[0] != 0)).sum() >= _FEWEST_PAIRS
    return (a * b).sum(axis=1) / np.sqrt((a**2).sum(axis=1) * (b**2).sum(axis=1)) if enough else None


def _alike_within(versions: Array, series: Indices) -> Array | None:
    """The intraclass correlation of each version. `series` rises."""
    length = np.bincount(series)
    if (length - 1).sum() < _FEWEST_PAIRS:
        return None
    sums, squares = (
        np.add.reduceat(part, np.cumsum(length) - length, axis=1) for part in (versions, versions**2)
    )
    return (sums**2 - squares).sum(axis=1) / (squares * (length - 1)).sum(axis=1)


def _tested(values: Array | None, species: tuple[str, ...] = (), tests: int = 1) -> Correlation | None:
    """`values` are the data's, then the shuffles'. Only between species can a negative one do harm."""
    if values is None or not np.isfinite(values).all() or not values[1:].std() > 1e-9:
        return None
    observed, null = values[0], values[1:]
    z = (observed - np.mean(null)) / np.std(null)
    skew = float(np.mean(((null - np.mean(null)) / np.std(null)) ** 3))
    if not species and skew > 0.05:  # Wilson and Hilferty's cube root, for the long tail of a sum of squares
        z = 6 / skew * (np.cbrt(1 + skew * z / 2) - 1) + skew / 6
    p = min(tests * float(special.ndtr(-abs(z) if species else -z)), 1.0)
    return Correlation(float(observed), p, bool(p < SIGNIFICANT and abs(observed) > _WORTH_SAYING), species)

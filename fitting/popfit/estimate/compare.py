"""Ranking fits by information criteria, where that is valid."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from popfit.errors import InputError
from popfit.estimate.result import PointEstimate
from popfit.records import Array, Frame, Indices, Tabular, as_frame, jsonable


@dataclass(frozen=True)
class ComparisonRow:
    """A model with too few observations for AICc has NaN there, and no weight."""

    model: str
    noise: str
    n: int
    k: int
    sse: float
    sse_by_species: dict[str, float]
    loglik: float
    aic: float
    aicc: float
    bic: float
    delta_aic: float
    delta_aicc: float
    delta_bic: float
    weight: float  # Akaike weight, from AICc


@dataclass(frozen=True, repr=False)
class Comparison(Tabular):
    rows: tuple[ComparisonRow, ...]  # best first, by AICc
    simulated: bool

    def to_json(self) -> list[dict[str, Any]]:
        return list(jsonable(self.rows))

    def to_frame(self) -> Frame:
        frame = as_frame([vars(row) for row in self.rows])
        species = as_frame(frame.pop("sse_by_species").tolist()).add_prefix("sse_")
        return frame.join(species).set_index("model")

    def _heading(self) -> str:
        return f"Models by AICc, best first{' (simulated data)' if self.simulated else ''}"


def compare(fits: Iterable[PointEstimate]) -> Comparison:
    """Rank fits to the same observations. Refuses fits whose likelihoods are not on one scale."""
    fits = [fits] if isinstance(fits, PointEstimate) else list(fits)
    if not fits or not all(isinstance(fit, PointEstimate) for fit in fits):
        raise InputError("compare takes a list of fits, as in compare([fit(first), fit(second)]).")
    for other in fits[1:]:
        _check_comparable(fits[0], other)
    aic, aicc, bic = (_above_best([getattr(fit, name) for fit in fits]) for name in ("aic", "aicc", "bic"))
    support = np.exp(-aicc / 2)
    weights = support / (np.nansum(support) or math.nan)
    rows = [
        ComparisonRow(
            *(fit.name, fit.likelihood.noise.name, fit.n, fit.k, fit.sse, dict(fit.sse_by_species)),
            *(fit.loglik, fit.aic, fit.aicc, fit.bic),
            *(float(aic[index]), float(aicc[index]), float(bic[index]), float(weights[index])),
        )
        for index, fit in enumerate(fits)
    ]
    return Comparison(
        tuple(rows[index] for index in np.lexsort((aic, aicc))), fits[0].likelihood.data.simulated
    )


def _above_best(scores: list[float]) -> Array:
    return np.array(scores) - min((score for score in scores if not math.isnan(score)), default=math.nan)


def _check_comparable(first: PointEstimate, second: PointEstimate) -> None:
    one, other = first.likelihood, second.likelihood
    lead = f"{first.name} and {second.name} cannot be compared"
    if not one.data.same_observations(other.data):
        raise InputError(
            f"{lead}: they were fitted to different rows or columns ({first.n:,} and {second.n:,} observations), "
            "and likelihoods compare only on the same ones. Fit both to the same observations."
        )
    if one.noise.discrete != other.noise.discrete:
        raise InputError(
            f"{lead}: {one.noise.name} and {other.noise.name} noise are on different scales, one giving the "
            "probability of a count and the other a density. Use count noise for both, or for neither."
        )
    if not np.array_equal(_limits_met(first), _limits_met(second)):
        raise InputError(
            f"{lead}: their detection limits differ, so one gives probabilities where the other gives "
            "densities. Use the same detection_limit for both."
        )
    if not np.array_equal(_unscored(first), _unscored(second)):
        raise InputError(
            f"{lead}: one of them cannot miss some zeros of an absent species, which the other has to explain as "
            "noise. Leave those cells blank, or use negative-binomial noise for counts."
        )


def _limits_met(fit: PointEstimate) -> Array:
    data = fit.likelihood.data
    limits = fit.likelihood.noise.limits(data)
    return np.sort(limits[data.value < limits])


def _unscored(fit: PointEstimate) -> Indices:
    """The rows of the zeros that have probability 1 where others have a density."""
    data, noise = fit.likelihood.data, fit.likelihood.noise
    dense = (data.value >= noise.limits(data)) & (not noise.discrete)
    return np.sort(data.row[dense & fit.likelihood.objective.certain])

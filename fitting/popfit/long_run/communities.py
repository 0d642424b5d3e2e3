"""The communities that an experiment set up, as its last intervention left them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from popfit.records import Array

if TYPE_CHECKING:
    from popfit.likelihood.design import Culture
    from popfit.likelihood.likelihood import Likelihood


@dataclass(frozen=True)
class Community:
    """Cultures with the same parameters, protocol and species. Only fitted initial values may differ."""

    cultures: tuple[Culture, ...]
    time: float  # from which they are left alone

    @property
    def treatment(self) -> str:
        return self.cultures[0].treatment

    @property
    def labels(self) -> list[str]:
        return [culture.label for culture in self.cultures]


def communities(likelihood: Likelihood) -> list[Community]:
    alike: dict[object, list[Culture]] = {}
    for culture in likelihood.cultures:
        fitted = tuple(place >= 0 for place in culture.fitted_initial)
        alike.setdefault((culture.places, culture.initial, fitted, culture.events), []).append(culture)
    return [
        Community(tuple(group), max((event.time for event in group[0].events), default=likelihood.data.t0))
        for group in alike.values()
    ]


def last_start(likelihood: Likelihood, x: Array, culture: Culture) -> Array:
    """(B, n) states just after the culture's last event, for (B, k) `x`; NaN where the solve fails."""
    if not culture.events:
        return likelihood.initial_values(x, culture)
    last = culture.events[-1].time
    just_after = last + 1e-12 * (1 + abs(last) + abs(likelihood.data.t0))
    return likelihood.curves(x, np.array([just_after]), [culture])[:, 0, 0, : len(likelihood.model.states)]

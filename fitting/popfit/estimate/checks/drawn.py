"""Residuals under random effects, at one draw of each cage's values given its counts (Waagepetersen 2006).

About a cage's likeliest curve they would be too small, tied to one another, and off centre where the model bends.
A draw and the counts together are a sample from the model, so these are independent and standard normal.
"""

import numpy as np

from popfit.likelihood.interface import Pointwise
from popfit.likelihood.latent import Hierarchical
from popfit.likelihood.likelihood import Likelihood
from popfit.records import Array

_PURPOSE = "Checking the residuals"
_DRAWS = 16  # asked for, so that the one kept comes from a large enough importance sample


def about_drawn_values(
    likelihood: Likelihood, x: Array, places: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """(n,) quantile residuals at one (k,) x, with counts at these `places`; and the (n,) predictions behind them."""
    objective, given = likelihood.offering(Hierarchical, _PURPOSE), likelihood.conditional
    scores, predicted = np.empty((2, len(places)))
    for cage, y in enumerate(objective.given_counts(x[None], rng, _DRAWS)[0, 0, :, None]):
        rows = objective.cages.of == cage
        own = given.with_data(likelihood.data.select(rows)).offering(Pointwise, _PURPOSE)
        scores[rows], predicted[rows] = own.normal_scores(y, places[rows])[0], own.predict(y)[0]
    return scores, predicted

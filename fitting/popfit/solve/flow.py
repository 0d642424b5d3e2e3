"""One short hop for each of many members, as filters and simulated paths take between kicks of noise."""

import numpy as np

from popfit.model.model import Model
from popfit.records import Array
from popfit.solve.ode import Accuracy, Solution, integrate


def flow(
    model: Model, states: Array, parameters: Array, start: Array, span: Array, accuracy: Accuracy
) -> Solution:
    """From (B, n) `states` with (B, m) `parameters` at the (B,) times `start`, for (B,) `span`.

    `states[:, 0]` of the result is where they arrive. It differs from `solve` only in being quicker for one hop.
    """
    y = np.array(states, dtype=float, order="C")
    p, begun, stops = (np.require(given, float, ("C", "W")) for given in (parameters, start, span))
    if accuracy.grid:
        accuracy = Accuracy(accuracy.rtol, accuracy.floor, accuracy.max_steps, 0, accuracy.method)
    jumps = np.zeros((len(y), 0, 3, y.shape[1]))
    return integrate(model, False, y, p, stops[:, None], begun, (), jumps, accuracy, first_step=1.0)

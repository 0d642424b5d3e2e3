"""What each species does in a community that grows without limit."""

import numpy as np

from popfit.model.model import Model
from popfit.records import Array, Mask
from popfit.solve.formulas import rates

GROWN = 1e3  # times its start
_FURTHER = 10.0 ** np.array([0, 3, 10, 30])


@np.errstate(all="ignore")
def runaway(model: Model, start: Array, last: Array, values: Array, time: float) -> tuple[Mask, Mask]:
    """(n,) the species that grow without limit, and those that only decline, from the `last` state seen.

    A slow decline is far from over when the simulation ends, so it is read from the rates: the loss per head
    must hold up however rare the species gets, and however much further the others grow.
    """
    grown = last > GROWN * np.where(start > 0, start, start.max())
    growing = grown & (rates(model, last, values, time) > 0)
    # One at its capacity may have a rate just above zero too, but not once it is doubled.
    growing &= rates(model, np.where(growing, 2 * last, last), values, time) > 0
    own = np.eye(len(last), dtype=bool)
    later = np.where(growing, _FURTHER[:, None] * last, last)[:, None, None]
    probes = np.where(own, np.maximum(last, 1e-100) / _FURTHER[:, None, None], later)
    per_head = rates(model, probes, values, time)[..., own] / probes[..., own]
    lasting = (per_head < 0).all(axis=(0, 1)) & (per_head[-1, -1] < 0.5 * per_head[-2, -2])
    # Under forcing, the rates of one moment say little of the average.
    return growing, lasting & (last < (start / GROWN if model.forced else start))

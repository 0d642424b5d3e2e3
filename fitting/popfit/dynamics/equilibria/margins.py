"""How near equilibria are to changing their part: numbers that pass through zero where an outcome changes."""

import numpy as np

from popfit.model.model import Model
from popfit.records import Array
from popfit.solve.formulas import jacobians, rates


@np.errstate(all="ignore")
def margins(model: Model, states: Array, values: Array) -> Array:
    """(B, E * n) the real parts of the eigenvalues of E equilibria, for (B, m) `values`.

    They include every invasion rate, and reach zero at a fold or a Hopf point. The (E, n) `states` are followed
    by Newton's method, so they must be equilibria of values very close to all of these. NaN where that fails.
    """
    present, eye = states > 0, np.eye(states.shape[1])
    inside = present[:, :, None] & present[:, None]
    moved, values = np.tile(states, (len(values), 1, 1)), values[:, None]
    for _ in range(2):
        slopes = np.where(inside, jacobians(model, moved, values), eye)
        usable = np.abs(np.linalg.det(slopes)) > 0
        imbalance = np.where(present & usable[..., None], rates(model, moved, values), 0.0)
        moved -= np.linalg.solve(np.where(usable[..., None, None], slopes, eye), imbalance[..., None])[..., 0]
    slopes = jacobians(model, moved, values)
    usable &= np.isfinite(slopes).all(axis=(2, 3))
    real = np.sort(np.linalg.eigvals(np.where(usable[..., None, None], slopes, eye)).real, axis=2)
    return np.where(usable[..., None], real, np.nan).reshape(len(moved), -1)

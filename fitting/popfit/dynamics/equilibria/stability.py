"""Eigenvalues of equilibria, and whether their signs can be trusted.

Nothing here compares a state or a rate with a fixed number. A real part counts as zero when rounding the
model's own terms could change its sign, so the verdict is the same in any units.
"""

import enum
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from popfit.dynamics.equilibria.system import System, groups
from popfit.records import Array, Indices, Mask

Eigenvalues = NDArray[np.complex128]

ROUNDING = 1e-14  # relative error of a term: some dozens of operations, and the last digit of each parameter
_TWIN = 1e-7  # rounding splits a double eigenvalue by about this fraction, which is no oscillation


class Stability(enum.IntEnum):
    NONE = 0  # an empty slot of a padded array
    STABLE = 1
    UNSTABLE = 2
    NON_HYPERBOLIC = 3  # no eigenvalue has a positive real part, but one has none
    SINGULAR = 4  # the rates have no derivative here

    @property
    def word(self) -> str:
        return self.name.lower().replace("_", "-")


@dataclass(frozen=True)
class Spectra:
    eigenvalues: Eigenvalues  # (P, n), largest real part first; NaN where singular
    invasion: Array  # (P, n) growth rate of each absent species when rare; NaN for those present
    stability: NDArray[np.int8]  # (P,) values of Stability
    within: NDArray[np.int8]  # (P,) the same, against disturbance of the species present only


def spectra(system: System, states: Array, values: Array, error: Array | float = 0.0) -> Spectra:
    """Linearise at (P, n) equilibria with (P, m) `values`; `error` is the states' (P,) relative error."""
    count, n = states.shape
    present = states > 0
    with np.errstate(all="ignore"):
        jacobian = system.linearise(states, values)[1]
        gain, loss, d_gain, d_loss = system.turnover(states, values)
        inside = np.where(
            present[:, None] & (d_gain != d_loss), (gain + loss)[..., None] / states[:, None], 0
        )
        terms = np.nan_to_num(np.abs(d_gain) + np.abs(d_loss) + inside, posinf=0) + np.abs(jacobian)
    singular = system.singular(present) | system.kinked(states, values, jacobian)
    regular = np.flatnonzero(np.isfinite(jacobian).all(axis=(1, 2)) & ~singular)
    tolerance = ROUNDING + 4 * np.broadcast_to(error, count)

    eigenvalues, invasion = np.full((count, n), np.nan + 0j), np.full((count, n), np.nan)
    own = np.zeros((count, n), dtype=bool)
    patterns = np.hstack([present, (jacobian != 0).reshape(count, n * n)])
    for group in groups(np.packbits(patterns[regular], axis=1)):
        rows = regular[group]
        for block in _blocks(jacobian[rows[0]] != 0):
            cells, square = np.ix_(rows, block), np.ix_(rows, block, block)
            eigenvalues[cells] = found = _eigenvalues(jacobian[square], terms[square], tolerance[rows])
            if present[rows[0], block].any():
                own[cells] = True
            else:
                invasion[cells] = found.real.max(axis=1, keepdims=True)
    order = np.lexsort((-eigenvalues.imag, -eigenvalues.real))
    return Spectra(
        eigenvalues=np.take_along_axis(eigenvalues, order, axis=1),
        invasion=invasion,
        stability=_stability(eigenvalues.real.max(axis=1)),
        within=_stability(np.where(own | np.isnan(eigenvalues), eigenvalues.real, -np.inf).max(axis=1)),
    )


def _stability(leading: Array) -> NDArray[np.int8]:
    cases = [Stability.STABLE, Stability.UNSTABLE, Stability.NON_HYPERBOLIC]
    return np.select([leading < 0, leading > 0, leading == 0], cases, Stability.SINGULAR).astype(np.int8)


def _blocks(linked: Mask) -> list[Indices]:
    """Groups of states that all affect each other. Each has eigenvalues of its own, on a scale of its own.

    The life stages of an absent species form one such group, and so invade together.
    """
    reach = linked | np.eye(len(linked), dtype=bool)
    for _ in range(len(linked).bit_length()):
        reach = reach @ reach
    first = (reach & reach.T).argmax(axis=1)
    return [np.flatnonzero(first == state) for state in set(first.tolist())]


def _eigenvalues(jacobian: Array, terms: Array, tolerance: Array) -> Eigenvalues:
    """(P, k), with doubtful real parts set to zero. `terms` bounds the (P, k, k) entries' parts."""
    if jacobian.shape[1] == 1:
        return np.where(np.abs(jacobian) > tolerance[:, None, None] * terms, jacobian, 0)[:, 0] + 0j
    found = np.linalg.eigvals(jacobian).astype(complex)
    largest = np.abs(found).max(axis=1)
    scale = np.maximum(np.sqrt(terms * terms.swapaxes(1, 2)).max(axis=(1, 2)), largest)  # free of units
    worst = np.sqrt(tolerance) * scale  # how far a double eigenvalue can move
    close = np.flatnonzero(np.abs(found.real).min(axis=1) <= worst)
    if len(close):
        values, right = np.linalg.eig(jacobian[close])
        shift = np.einsum("pij,pjk,pki->pi", np.abs(inverse(right)), terms[close], np.abs(right))
        doubt = np.fmin(tolerance[close, None] * shift + 1e-15 * largest[close, None], worst[close, None])
        found[close] = np.where(np.abs(values.real) > doubt, values.real, 0) + 1j * np.where(
            np.abs(values) > doubt, values.imag, 0
        )
    return np.where(np.abs(found.imag) > _TWIN * np.abs(found.real), found, found.real)


def inverse(matrices: np.ndarray) -> np.ndarray:
    """Inverses of (P, k, k) matrices; NaN for those without one, where NumPy would give up on them all."""
    with np.errstate(all="ignore"):
        usable = np.isfinite(np.linalg.slogdet(matrices)[1])
    result = np.full_like(matrices, np.nan)
    result[usable] = np.linalg.inv(matrices[usable])
    return result


def kind(eigenvalues: Eigenvalues) -> str:
    """The name of an equilibrium with these (n,) eigenvalues. A focus has at least one complex pair."""
    if np.isnan(eigenvalues).any():
        return "singular"
    growing, neutral = eigenvalues.real > 0, eigenvalues.real == 0
    shape = "focus" if eigenvalues.imag.any() else "node"
    if not growing.any():
        if not neutral.any():
            return f"stable {shape}"
        return "centre" if eigenvalues.imag[neutral].all() else "non-hyperbolic"
    if neutral.any():
        return "unstable, non-hyperbolic"
    return f"unstable {shape}" if growing.all() else "saddle-focus" if shape == "focus" else "saddle"

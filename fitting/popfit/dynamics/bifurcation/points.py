"""Stability along a curve of equilibria, and the points where it changes.

Each point is the root of one eigenvalue's real part. The usual test function for Hopf points, the product
of sums of pairs of eigenvalues, was rejected: it also vanishes at neutral saddles, and one of those can
cancel a true Hopf point within a step.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse.csgraph import connected_components

from popfit.dynamics.bifurcation.continuation import EquilibriumCurve, Path
from popfit.dynamics.bifurcation.hopf import first_lyapunov
from popfit.records import Array, Indices
from popfit.solve.formulas import jacobians


@dataclass(frozen=True)
class Crossing:
    """An eigenvalue on the imaginary axis, at the point `y` that follows point `after` of its path."""

    type: str
    y: Array
    after: int
    changes_stability: bool
    frequency: float | None = None
    first_lyapunov: float | None = None
    invasion: Array | None = None
    """(n,) at a transcritical point: the proportions in which absent species begin to grow."""


@dataclass(frozen=True)
class BlockSpectrum:
    """Real parts along a path, block by block of the Jacobian, largest first.

    A triangular Jacobian is split so that two species which trade places within one step do not hide each
    other, and so that a stiff block's rounding does not swamp a slow one.
    """

    blocks: list[Indices]
    signs: list[Array]
    """For each block (K, size): 1, −1, 0 within rounding, or NaN where there is no derivative."""

    def stability(self) -> list[str]:
        leading = np.hstack(self.signs).max(axis=1)
        names = {1: "unstable", 0: "non-hyperbolic", -1: "stable"}
        return [names.get(sign, "singular") for sign in leading.tolist()]


def spectrum(path: Path) -> BlockSpectrum:
    curve = path.curve
    values = np.array([curve.parameters(y) for y in path.points])
    matrices = jacobians(curve.model, curve.state(path.points), values)
    smooth = np.isfinite(matrices.sum(axis=(1, 2)))
    matrices = np.where(smooth[:, None, None], matrices, 0)
    count, labels = connected_components((matrices != 0).any(axis=0), connection="strong")
    blocks = [np.flatnonzero(labels == label) for label in range(count)]
    eigenvalues = [np.linalg.eigvals(matrices[:, block[:, None], block]) for block in blocks]
    fastest = np.abs(np.hstack(eigenvalues)).max(axis=1, keepdims=True)
    signs = []
    for found in eigenvalues:
        real = -np.sort(-found.real, axis=1)
        rounding = 1e-11 * np.abs(found).max(axis=1, keepdims=True) + 1e-14 * fastest
        signs.append(np.where(smooth[:, None], np.sign(real) * (np.abs(real) > rounding), np.nan))
    return BlockSpectrum(blocks, signs)


def crossings(path: Path, found: BlockSpectrum) -> Iterator[Crossing]:
    for block, signs in zip(found.blocks, found.signs, strict=True):
        for rank in range(len(block)):
            clear = np.flatnonzero(np.abs(signs[:, rank]) == 1)
            for a, b in pairwise(clear.tolist()):
                if signs[a, rank] != signs[b, rank]:
                    y, jumped = _root(path.curve, path.points[a], path.points[b], block, rank)
                    crossing = _described(path, y, (a, b), block, rank, jumped)
                    if crossing is not None:
                        yield crossing


def _jacobian(curve: EquilibriumCurve, y: Array) -> Array:
    return curve.derivatives(y)[:, :-2]


def _ranked(curve: EquilibriumCurve, y: Array, block: Indices) -> np.ndarray:
    """The block's eigenvalues by falling real part; of a complex pair, the upper one first."""
    return np.sort(np.linalg.eigvals(_jacobian(curve, y)[np.ix_(block, block)]))[::-1]


def _root(curve: EquilibriumCurve, a: Array, b: Array, block: Indices, rank: int) -> tuple[Array, bool]:
    """Where the real part of that rank vanishes between the points a and b, and whether it jumps there.

    This is the Illinois rule on points of the curve. It brackets by points, not by a distance along the
    first chord, so that its guesses are already on the curve when a branch point makes Newton singular.
    """
    at_a, at_b = (_ranked(curve, y, block)[rank].real for y in (a, b))
    size, normal = abs(at_a - at_b), (b - a) / np.linalg.norm(b - a)
    for _ in range(100):
        guess = b + (a - b) * at_b / (at_b - at_a)
        found = curve.corrected(guess, normal)
        strayed = found is None or np.linalg.norm(found[0] - guess) > 0.2 * np.linalg.norm(a - b)
        y = guess if found is None or strayed else found[0]
        at_y = _ranked(curve, y, block)[rank].real
        if abs(at_y) < 1e-11 * size or np.abs(a - b).max() < 1e-12:
            break
        a, at_a = (b, at_b) if at_y * at_b < 0 else (a, at_a / 2)
        b, at_b = y, at_y
    return y, abs(at_y) > 1e-3 * size


def _described(
    path: Path, y: Array, bracket: tuple[int, int], block: Indices, rank: int, jumped: bool
) -> Crossing | None:
    curve, (a, b) = path.curve, bracket
    chord = path.points[b] - path.points[a]
    after = a + int(((path.points[a + 1 : b] - y) @ chord < 0).sum())
    critical = _ranked(curve, y, block)[rank]
    if critical.imag < 0:
        return None  # its conjugate stands for the pair
    jacobian = _jacobian(curve, y)
    eigenvalues, vectors = np.linalg.eig(jacobian)
    nearest = np.argsort(
        np.abs(eigenvalues.real - critical.real) + np.abs(abs(eigenvalues.imag) - critical.imag)
    )
    matters = bool((eigenvalues[nearest[2 if critical.imag else 1 :]].real < 0).all())
    on_face = np.isin(block, curve.present).all()
    if jumped:
        return Crossing("corner", y, after, matters)
    if critical.imag:
        involved = curve.present.tolist() if on_face else range(len(jacobian))
        frequency = float(critical.imag)
        l1 = first_lyapunov(curve.model, curve.state(y), curve.parameters(y), frequency, tuple(involved))
        return Crossing("hopf", y, after, matters, frequency, l1)
    if not on_face:
        # Only a block's leading eigenvalue is a rate of invasion: the others' vectors have negative parts.
        invasion = None if rank else _invasion(vectors[:, nearest[0]].real, block, curve.present)
        return Crossing("transcritical", y, after, matters, invasion=invasion)
    tangents = [curve.tangent(path.points[i]) for i in bracket]
    advances = [tangent[-1] * (tangent @ chord) for tangent in tangents if tangent is not None]
    return Crossing("fold" if np.prod(advances) < 0 else "branch-point", y, after, matters)


def _invasion(eigenvector: Array, block: Indices, present: Indices) -> Array:
    direction = eigenvector * np.copysign(1, eigenvector[block].sum())
    direction[present] = 0
    # A tally with no loss of its own, such as of cases so far, takes up the whole eigenvector.
    if np.abs(direction[block]).max() < 1e-9 * np.abs(direction).max():
        direction = np.abs(direction)
        direction[block] = 1e-9 * direction.max()
    return direction

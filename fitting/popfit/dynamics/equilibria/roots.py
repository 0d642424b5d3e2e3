"""Running a face's plan on many parameter sets in floating point.

Every root carries a bound on its rounding error. A set is handed back as doubtful whenever that error could
hide a positive root or invent one, so speed is never paid for with a wrong count.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import fmpq_mpoly

from popfit.dynamics.equilibria.stability import inverse
from popfit.records import Array, Indices, Mask

_EPSILON = 2e-15  # of one term
_TRUSTED = 1e-6  # the largest relative error that a few Newton steps are sure to remove
_MOST_CELLS = 200_000  # terms times parameter sets at once: stays in the processor's cache


@dataclass(frozen=True)
class Terms:
    """A polynomial in the n states and then the constants, up to a factor."""

    coefficients: Array  # (T,)
    powers: Indices  # (T, n) of the states
    factors: Indices  # (T, D) the constants that each term multiplies, repeated for powers; -1 for none

    @staticmethod
    def of(polynomial: fmpq_mpoly, first: int, n: int) -> Terms:
        """`first` is the variable of the first state."""
        used = [v for v, degree in enumerate(polynomial.degrees()) if degree > 0 and v >= first + n]
        monomials = polynomial.monoms()
        lists = [[v - first - n for v in used for _ in range(powers[v])] for powers in monomials]
        width = max(map(len, lists), default=0)
        largest = max(map(abs, polynomial.coeffs()), default=1)  # whole coefficients can exceed any float
        return Terms(
            np.array([int(value.p) / int(value.q) for value in (polynomial / largest).coeffs()]),
            np.array([list(map(int, powers[first : first + n])) for powers in monomials], int).reshape(-1, n),
            np.array([row + [-1] * (width - len(row)) for row in lists], int).reshape(len(lists), width),
        )

    def collect(self, slots: Indices, count: int, states: Array, constants: Array) -> tuple[Array, Array]:
        """(count, P) sums of the terms by their (T,) `slots`, and the sums of the terms' sizes.

        `states` is (n, P), with 1 for those not known yet; `constants` is (c + 1, P) and ends with ones.
        """
        sums, sizes = np.zeros((2, count, constants.shape[1]))
        members = [np.flatnonzero(slots == slot) for slot in range(count)]
        width = max(1, _MOST_CELLS // max(1, len(slots)))
        for start in range(0, constants.shape[1], width):
            part = slice(start, start + width)
            terms = self.coefficients[:, None] * constants[-1, part]
            for column in self.factors.T:
                terms *= constants[column, part]
            for state in np.flatnonzero(self.powers.any(axis=0) & (states[:, part] != 1).any(axis=1)):
                table = np.vander(states[state, part], self.powers[:, state].max() + 1, increasing=True)
                terms *= table.T[self.powers[:, state]]
            for slot, rows in enumerate(members):
                sums[slot, part], sizes[slot, part] = terms[rows].sum(axis=0), np.abs(terms[rows]).sum(axis=0)
        return sums, sizes


@dataclass(frozen=True)
class Candidates:
    """Points that include every equilibrium of the face, for the sets that are not doubtful."""

    owner: Indices  # (K,) the parameter set
    states: Array  # (K, n)
    doubtful: Mask  # (B,)
    continuum: Mask  # (B,) the equations leave a state free


@dataclass(frozen=True)
class TriangularChains:
    chains: Sequence[Sequence[tuple[int, Terms]]]  # a state and its polynomial; a negative state is free
    guards: Sequence[Terms]  # must not vanish

    def run(self, present: Mask, constants: Array) -> Candidates:
        count, n = constants.shape[1], len(present)
        doubtful, continuum = np.zeros((2, count), dtype=bool)
        for guard in self.guards:
            value, size = guard.collect(np.zeros(len(guard.powers), int), 1, np.ones((n, count)), constants)
            doubtful |= ~(np.abs(value[0]) * _TRUSTED > _EPSILON * size[0])
        owners, points = [np.empty(0, int)], [np.empty((0, n))]
        for chain in self.chains:
            if chain and chain[0][0] < 0:
                continuum[:] = True
                continue
            owner, states, error = np.arange(count), np.ones((n, count)), np.zeros(count)
            for state, terms in chain:
                degrees = terms.powers[:, state]
                sums, sizes = terms.collect(degrees, degrees.max() + 1, states, constants[:, owner])
                inherited = (terms.powers.sum(axis=1) - degrees).max() * error
                which, roots, errors, unsure = _positive_roots(sums, sizes * (_EPSILON + inherited))
                doubtful[owner[unsure]] = True
                owner, states, error = owner[which], states[:, which], np.maximum(errors, error[which])
                states[state] = roots
            owners.append(owner)
            points.append(states.T * present)
        return Candidates(np.concatenate(owners), np.vstack(points), doubtful, continuum)


@dataclass(frozen=True)
class LinearSystem:
    """Per-capita rates that are linear in the states."""

    rows: Sequence[Terms]

    def solvable(self, present: Mask) -> bool:
        """Whether to use this on a face: small faces are faster as chains, and singular ones need them."""
        if present.sum() < 3:
            return False
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import structural_rank

        pattern = np.array([row.powers.any(axis=0) for row in self.rows])[np.ix_(present, present)]
        return bool(pattern.diagonal().all() or structural_rank(csr_array(pattern)) == present.sum())

    def entries(self, constants: Array) -> tuple[Array, Array]:
        """(B, n, 1 + n) constant terms and coefficients, and their sizes before cancelling."""
        n = len(self.rows)
        ones = np.ones((n, constants.shape[1]))
        both = np.array(
            [row.collect(row.powers @ np.arange(1, n + 1), n + 1, ones, constants) for row in self.rows]
        )
        return both[:, 0].transpose(2, 0, 1), both[:, 1].transpose(2, 0, 1)


def solve_linear(present: Mask, entries: Array, sizes: Array) -> Candidates:
    cells = np.flatnonzero(present)
    rows, columns = cells[:, None], 1 + cells
    inverted = inverse(entries[:, rows, columns])
    point = -np.einsum("pij,pj->pi", inverted, entries[:, cells, 0])
    slack = np.einsum("pij,pj->pi", sizes[:, rows, columns], np.abs(point)) + sizes[:, cells, 0]
    residual = np.einsum("pij,pj->pi", entries[:, rows, columns], point) + entries[:, cells, 0]
    clear = np.einsum("pij,pj->pi", np.abs(inverted), _EPSILON * slack + np.abs(residual)) / _TRUSTED
    owner = np.flatnonzero((point > clear).all(axis=1))
    doubtful = ~((point > clear).all(axis=1) | (point < -clear).any(axis=1))
    states = np.zeros((len(owner), len(present)))
    states[:, cells] = point[owner]
    return Candidates(owner, states, doubtful, np.zeros_like(doubtful))


Plan = TriangularChains | LinearSystem


def _positive_roots(coefficients: Array, errors: Array) -> tuple[Indices, Array, Array, Mask]:
    """For (d + 1, P) polynomials, lowest power first, each coefficient with a bound on its error.

    Returns each positive root's polynomial, value and relative error, and (P,) which counts are in doubt.
    """
    certain = np.abs(coefficients) * _TRUSTED > errors
    vanishing = errors == 0
    # Without a change of sign there is no positive root (Descartes).
    barren = (certain | vanishing).all(axis=0) & certain.any(axis=0)
    barren &= (coefficients >= 0).all(axis=0) | (coefficients <= 0).all(axis=0)
    usable = certain[-1] & np.isfinite(coefficients / coefficients[-1]).all(axis=0)
    unsure = ~barren & ~usable
    which = np.flatnonzero(~barren & usable)
    coefficients, errors = coefficients[:, which], errors[:, which]
    roots = _all_roots(coefficients)
    value, slope, noise = np.zeros_like(roots), np.zeros_like(roots), np.zeros(roots.shape)
    for coefficient, error in zip(coefficients[::-1], errors[::-1], strict=True):
        value, slope = value * roots + coefficient, slope * roots + value
        noise = noise * np.abs(roots) + error
    error = (np.abs(value) + noise) / np.abs(slope)
    distance = np.where(roots.real > 0, np.abs(roots.imag), np.abs(roots))  # from the positive axis
    positive = (distance == 0) & (error < _TRUSTED * roots.real)
    unsure[which] = ~(positive | (distance > 100 * error)).all(axis=0)
    order, member = np.nonzero(positive)
    found = roots.real[order, member]
    return which[member], found, error[order, member] / found, unsure


def _all_roots(coefficients: Array) -> np.ndarray:
    """(d, P) roots of (d + 1, P) polynomials."""
    monic, degree = coefficients[:-1] / coefficients[-1], len(coefficients) - 1
    if degree == 1:
        return -monic
    if degree == 2:
        discriminant = monic[1] ** 2 - 4 * monic[0]
        larger = -(monic[1] + np.where(monic[1] < 0, -1, 1) * np.sqrt(discriminant + 0j)) / 2
        return np.array([larger, monic[0] / larger])
    companion = np.zeros((monic.shape[1], degree, degree))
    companion[:, 1:, :-1], companion[:, 0] = np.eye(degree - 1), -monic[::-1].T
    return np.linalg.eigvals(companion).T

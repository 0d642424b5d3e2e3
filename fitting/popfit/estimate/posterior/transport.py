"""A triangular transport map, fitted by regression: each coordinate is centred on a polynomial in the wider ones.

Precise data give posteriors that are nearly normal but curved in many directions at once. A mixture needs
dozens of components for that, each learnt from its own few draws; a regression learns from them all. The
map is a shear, so it changes no volumes and the density stays simple.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from popfit.estimate.posterior.mixture import Mixture, cholesky
from popfit.records import Array, Indices

FREEDOM = 30.0
SCORES, _GAP = np.linspace(-2.4, 2.4, 9, retstep=True)
PLAINNESS = 0.15  # each shape is drawn this far towards a normal's, so that no slope is zero
MOST_REGRESSORS = 20  # coordinates that others may curve with: the terms grow as its square
REACH = 4.5  # standard deviations, beyond which the polynomials are not followed
PENALTIES = (0.001, 0.03, 0.3, 3.0, 1000.0)  # on the curved terms, tried in turn for each coordinate


@dataclass(frozen=True)
class TransportMap:
    """y is a point in `order`, centred and whitened; coordinate i of y is predicted from those before it."""

    order: Indices  # (k,) widest first
    centre: Array  # (k,) in that order
    root: Array  # (k, k) lower triangular
    highest: Array  # (k,) draw seen, in that order
    coefficients: Array  # (k, terms), zero for terms in the coordinate itself or later ones
    knots: Array  # (k, len(SCORES)) quantiles of y about its prediction: flat, say, up to a bound

    def log_density(self, points: Array) -> Array:
        offsets = (points[:, self.order] - self.centre).T
        y = self._whitening @ offsets
        misses = y - self.coefficients @ _all_terms(y, offsets + (self.centre - self.highest)[:, None])
        piece = (misses > self.knots.T[1:-1, :, None]).sum(axis=0)
        starts, slopes = self._pieces(piece)
        scores = SCORES[piece] + (misses - starts) / slopes
        return (
            self._reference.log_density(scores.T)
            - np.log(slopes).sum(axis=0)
            - np.log(np.diagonal(self.root)).sum()
        )

    def draw(self, count: int, random: np.random.RandomState) -> Array:
        scores = random.standard_normal((len(self.order), count)) * np.sqrt(
            FREEDOM / random.chisquare(FREEDOM, count)
        )
        piece = ((scores - SCORES[0]) / _GAP).clip(0, len(SCORES) - 2).astype(np.intp)
        starts, slopes = self._pieces(piece)
        y = starts + slopes * (scores - SCORES[piece]) + self.coefficients[:, :1]
        tame, first = np.empty_like(y), 1
        for i in range(min(len(y) - 1, MOST_REGRESSORS)):  # y[i] is now final, and adds its part to the rest
            tame[i] = y[i].clip(-REACH, REACH)
            terms = _terms(
                i, y, tame, self.root[i, : i + 1] @ y[: i + 1] + (self.centre[i] - self.highest[i])
            )
            y[i + 1 :] += self.coefficients[i + 1 :, first : first + len(terms)] @ terms
            first += len(terms)
        points = np.empty((count, len(y)))
        points[:, self.order] = (self.root @ y).T + self.centre
        return points

    def _pieces(self, piece: Indices) -> tuple[Array, Array]:
        """Where these (k, B) pieces of the broken lines through `knots` start, and their slopes."""
        index = piece + len(SCORES) * np.arange(len(piece))[:, None]
        starts = self.knots.take(index)
        return starts, (self.knots.take(index + 1) - starts) / _GAP

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.root).astype(float, copy=False)

    @cached_property
    def _reference(self) -> Mixture:
        return Mixture.single(np.zeros(len(self.order)), np.eye(len(self.order)), FREEDOM)


def fit_transport(points: Array) -> TransportMap:
    """From draws (N, k), listed walker by walker. Each half of them judges the penalty used on the other."""
    k, order = points.shape[1], np.argsort(-points.std(axis=0), kind="stable")
    points = points.T[order]
    centre, highest, root = points.mean(axis=1), points.max(axis=1), cholesky(np.atleast_2d(np.cov(points)))
    y = np.linalg.inv(root) @ (points - centre[:, None])
    terms = _all_terms(y, points - highest[:, None])
    halves = [half @ half.T / half.shape[1] for half in np.array_split(np.vstack([terms, y]), 2, axis=1)]
    ends = 1 + np.cumsum(np.arange(min(k - 1, MOST_REGRESSORS)) + 4)  # of each coordinate's terms
    curved = np.ones(len(terms))
    curved[np.r_[0, ends - 1]] = 1e-6
    coefficients, scatter = np.zeros((k, len(terms))), np.ones(k)
    for i in range(1, k):
        used, goal = ends[min(i, len(ends)) - 1], len(terms) + i
        penalties = np.multiply.outer(PENALTIES, np.diag(curved[:used]))
        errors = np.zeros(len(PENALTIES))
        for own, other in (halves, halves[::-1]):
            fits = np.linalg.solve(own[:used, :used] + penalties, own[:used, goal])
            errors += other[goal, goal] + (fits * (fits @ other[:used, :used] - 2 * other[:used, goal])).sum(
                axis=1
            )
        both = halves[0] + halves[1]
        coefficients[i, :used] = np.linalg.solve(
            both[:used, :used] + penalties[errors.argmin()], both[:used, goal]
        )
        scatter[i] = np.sqrt(max(errors.min() / 2, 1e-12))
    misses = y - coefficients @ terms
    shapes = np.quantile(misses, ndtr(SCORES), axis=1).T / np.maximum(
        misses.std(axis=1, keepdims=True), 1e-12
    )
    knots = scatter[:, None] * ((1 - PLAINNESS) * shapes + PLAINNESS * SCORES)
    return TransportMap(order, centre, root, highest, coefficients, knots)


def _all_terms(y: Array, below_highest: Array) -> Array:
    """(terms, B) from (k, B) arrays: a constant, then the terms that each coordinate adds."""
    tame = y.clip(-REACH, REACH)
    blocks = [_terms(i, y, tame, below_highest[i]) for i in range(min(len(y) - 1, MOST_REGRESSORS))]
    return np.concatenate([np.ones((1, y.shape[1])), *blocks])


def _terms(i: int, y: Array, tame: Array, below_highest: Array) -> Array:
    """(i + 4, B): coordinate i times itself and each one before, its cube, its exponential, and itself.

    The exponential undoes a logarithm: a parameter that may be nearly zero acts through its natural value.
    """
    terms = np.empty((i + 4, y.shape[1]))
    np.multiply(tame[: i + 1], tame[i], out=terms[: i + 1])
    terms[i + 1] = terms[i] * tame[i] / 3
    terms[i + 2] = 10 * np.exp(np.minimum(below_highest, 0.5))
    terms[i + 3] = y[i]
    return terms

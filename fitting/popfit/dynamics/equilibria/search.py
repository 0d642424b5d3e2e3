"""Equilibria by Newton's method from many starts, for what algebra cannot do.

The unknowns are the logarithms of the densities and the equations are log(gain / loss) = 0. Power laws become
straight lines that way, so a start may be wrong by orders of magnitude, and no density can turn negative.
"""

from dataclasses import dataclass

import numpy as np

from popfit.dynamics.equilibria.stability import inverse
from popfit.dynamics.equilibria.system import System
from popfit.records import Array, Batch, Indices, Mask

SAME = 1e-6  # roots closer than this in every log density are one
_LONGEST_STEP = 3.0  # in log density
_ITERATIONS = 80
_FLAT = 1e-9  # a slope below this, in log-log units, leaves a root undetermined


@dataclass(frozen=True)
class Hits(Batch):
    """Where Newton's method ended for the starts that reached a root."""

    start: Indices  # (K,) which start, or in a search of many parameter sets, which set
    states: Array  # (K, n)
    error: Array  # (K,) relative; infinite where the root is not isolated

    def owned_by(self, owner: Indices) -> "Hits":
        """With the parameter set of each start, from (P,) `owner`, in place of its number."""
        return Hits(owner[self.start], self.states, self.error)


def spread_starts(present: Mask, count: int, seed: int = 0) -> Array:
    """(count, n) starts on a face, from 1e-7 to 1e9, most of them with species of similar abundance."""
    rng = np.random.default_rng(seed)
    common = -5 + 12 * (rng.permutation(count) + 0.5) / count
    spread = rng.choice([0.5, 2.0], size=(count, 1)) * rng.standard_normal((count, len(present)))
    return np.where(present, 10 ** (common[:, None] + spread), 0.0)


def newton(
    system: System, present: Mask, starts: Array, values: Array, iterations: int = _ITERATIONS
) -> Hits:
    """Refine (P, n) `starts` on one face, each with its own row of (P, m) `values`."""
    states, active = starts.copy(), np.arange(len(starts))
    error = np.full(len(starts), np.nan)
    cells = np.flatnonzero(present)
    with np.errstate(all="ignore"):
        for iteration in range(iterations):
            imbalance, slopes, at_rest = _balance(system, present, states[active], values[active])
            miss = np.abs(imbalance).max(axis=1, initial=0)
            inverted = inverse(slopes)
            sensitivity = np.abs(inverted).sum(axis=2).max(axis=1, initial=0)
            flat = ~(sensitivity * _FLAT < 1) & np.isfinite(slopes).all(axis=(1, 2))
            if flat.any():
                inverted[flat] = np.linalg.pinv(slopes[flat], rcond=_FLAT)
            step = -np.einsum("pij,pj->pi", inverted, imbalance)
            length = np.abs(step).max(axis=1, initial=0)
            arrived = (miss < 1e-13) & (length < 1e-4)
            roots = arrived & at_rest
            error[active[roots]] = np.where(flat, np.inf, 1e-15 * sensitivity + length)[roots]
            # Steps shorten with time, which ends two-cycles.
            step *= np.minimum(1, _LONGEST_STEP / (1 + iteration / 10) / (length + 1e-300))[:, None]
            states[np.ix_(active, cells)] *= np.exp(np.where(np.isfinite(step), step, 0))
            # Long steps that hardly matter lead towards a smaller face, or to infinity.
            lost = ~np.isfinite(length + miss) | ((miss < 1e-8) & (length > 0.3)) | (length < 1e-15)
            active = active[~arrived & ~lost]
            if not len(active):
                break
    found = np.flatnonzero(~np.isnan(error))
    return Hits(found, states[found], error[found])


def _balance(system: System, present: Mask, states: Array, values: Array) -> tuple[Array, Array, Mask]:
    """log(gain / loss) of the k species present, its (P, k, k) slopes, and whether the absent stay absent."""
    gain, loss, d_gain, d_loss = system.turnover(states, values)
    at_rest = np.abs(gain - loss) <= 1e-10 * (gain + loss)
    if np.isnan(gain + loss)[:, ~present].any():  # as for N*log(K/N) at N = 0
        at_rest |= system.linearise(states, values)[0] == 0
    cells = np.flatnonzero(present)
    gain, loss = gain[:, cells], loss[:, cells]
    square = np.s_[:, cells[:, None], cells]
    slopes = d_gain[square] / gain[..., None] - d_loss[square] / loss[..., None]
    idle = (gain == 0) & (loss == 0)
    slopes = np.where(idle[..., None], 0, slopes * states[:, None, cells])
    return np.where(idle, 0, np.log(gain / loss)), slopes, np.all(at_rest[:, ~present], axis=1)


def distinct(owner: Indices, states: Array, error: Array) -> Indices:
    """The rows to keep of (K, n) `states`, so that no `owner` has the same root twice."""
    order = np.lexsort((error, owner))
    kept = []
    while len(order):
        first = np.r_[True, owner[order[1:]] != owner[order[:-1]]]
        kept.append(order[first])
        best = order[first][np.cumsum(first) - 1]
        room = SAME + 10 * np.minimum(error[order] + error[best], 1e-4)
        order = order[(np.abs(states[order] - states[best]) > room[:, None] * states[best]).any(axis=1)]
    return np.sort(np.concatenate(kept)) if kept else order


def flat_directions(system: System, state: Array, values: Array) -> int:
    """The dimension of the set of equilibria through a root that is not isolated."""
    with np.errstate(all="ignore"):
        slopes = _balance(system, state > 0, state[None], values[None])[1][0]
    return max(1, int((np.linalg.svd(slopes, compute_uv=False) < 10 * _FLAT).sum()))


def imbalance(system: System, states: Array, values: Array) -> Array:
    """(P,) the largest net rate at each of (P, n) states, as a fraction of that species' turnover."""
    gain, loss = system.turnover(states, values)[:2]
    return (np.abs(gain - loss) / (gain + loss + 1e-300)).max(axis=1)

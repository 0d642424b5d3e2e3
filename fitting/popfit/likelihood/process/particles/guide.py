"""Where to steer each cage's particles, so that they meet all the counts still to come.

A guide is the Laplace approximation about one likely path, in the form of a feedback rule (Guarniero, Johansen & Lee
2017). A poor guide costs precision only, since the weights undo whatever it does.

Shapes are those of `course`. A deviation is the log of a state over that of the guide's path.
"""

from dataclasses import dataclass

import numpy as np

from popfit.likelihood.process.particles.course import CageCourse
from popfit.records import Array, Indices

NUDGE = 1e-3  # of a deviation or a kick, for differences
_FARTHEST = 5.0  # deviation that the linear rule is trusted for
_HARDEST = 8.0  # push on a kick, in its standard deviations


@dataclass(frozen=True)
class Guide:
    """With d the deviations at node k, step k's kicks are `kicks + gain d + root z` for standard normal z.

    The log-probability of the counts after node k is `slope d - d curvature d / 2`, but for a constant.
    """

    path: Array  # (K + 1, n, G, 1)
    offset: Array  # (n, G, 1) added before logs are taken; zero but for a state that changes sign
    kicks: Array  # (K, n, G, 1)
    gain: Array  # (K, n, n, G, 1)
    root: Array  # (K, n, n, G, 1) lower triangular
    slope: Array  # (K, n, G, 1)
    curvature: Array  # (K, n, n, G, 1)
    doom: Array  # (K + 1, n, G, 1) the change in that log-probability if a state is zero at the node
    rebound: Array  # (K + 1, n, G, 1) the growth rate that a state must defy, if the path has lost it
    odds: Array  # (K, n, G, 1) the factor on the odds of losing a state in each step

    def take(self, cages: Indices) -> "Guide":
        return Guide(*(part[..., cages, :] for part in vars(self).values()))

    def deviation(self, x: Array, node: int) -> Array:
        return deviations(x, self.path[node], self.offset)

    def push(self, course: CageCourse, x: Array, k: int) -> Array:
        """(n, G, M) the mean of step k's kicks, from these states."""
        push = self.kicks[k] + times(self.gain[k], self.deviation(x, k))
        if self.rebound[k].any():
            slope = (
                ever_lost(course, x * np.exp(NUDGE), self.rebound[k]) - ever_lost(course, x, self.rebound[k])
            ) / NUDGE
            push += np.where(slope < 0, slope * np.sqrt(course.h[k] * (course.e**2 + course.d**2 / x)), 0.0)
        return push.clip(-_HARDEST, _HARDEST)

    def outlook(self, course: CageCourse, x: Array, node: int) -> Array:
        """(G, M) how well (n, G, M) states at this node are placed for the later counts, as a log."""
        d = self.deviation(x, node)
        smooth = d * (self.slope[node] - times(self.curvature[node], d) / 2)
        rough = np.where(x == 0, self.doom[node], ever_lost(course, x, self.rebound[node]))
        return np.asarray((smooth + rough).sum(axis=0))


def times(matrix: Array, vectors: Array) -> Array:
    """(n, G, M) products of (n, n, G, 1) matrices and (n, G, M) vectors."""
    return np.asarray(np.einsum("ijg,jgm->igm", matrix[..., 0], vectors))


def deviations(x: Array, path: Array, offset: Array) -> Array:
    """Zero where either is absent."""
    ratio = (x + offset) / (path + offset)
    return np.log(np.where((ratio > 0) & (ratio < np.inf), ratio, 1.0)).clip(-_FARTHEST, _FARTHEST)


def ever_lost(course: CageCourse, x: Array, growth: Array) -> Array:
    """The log-probability that a population which grows at this rate is ever lost, by the likelier of the rules."""
    logs = -np.log1p(growth * x / course.fading)
    if course.threshold.any() or course.d.any():  # by the diffusion's scale function
        e2, threshold = course.e**2 + 1e-30, course.threshold
        logs = np.fmax(
            logs, -2 * growth / e2 * np.log1p(e2 * (x - threshold) / (e2 * threshold + course.d**2))
        )
    return np.where((growth > 0) & (x > course.threshold) & np.isfinite(logs), logs, 0.0)

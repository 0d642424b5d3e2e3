"""Where to steer each cage's particles, so that they meet all the counts still to come.

The guide is the Laplace approximation about the cage's likeliest path, in the form of a feedback rule. That path
solves a control problem, in which each standard normal kick costs half its square and each count its minus
log-density, and iterated LQR (Li & Todorov 2004) solves it. It is exact for a linear-Gaussian model (Guarniero,
Johansen & Lee 2017). Elsewhere a poor guide costs precision only, since the weights undo whatever it does.

Shapes are those of `course`. A deviation is the log of a state over that of the likeliest path.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from popfit.likelihood.process.course import Course, Point
from popfit.records import Array, Indices, Mask
from popfit.solve.formulas import rates
from popfit.solve.kicks import displace, faded
from popfit.solve.system import build_system

_NUDGE = 1e-3  # of a deviation or a kick, for differences
_FARTHEST = 5.0  # deviation that the linear rule is trusted for
_HARDEST = 8.0  # push on a kick, in its standard deviations
_IMPOSSIBLE = -30.0  # the least `doom`. Were it minus infinity, a wrong guess would bias the estimate
_SHARPEST = 100.0  # the last kick's variance over a count's
_STRIDES = np.geomspace(0.002, 2, 11)
_SHARES = np.array([0.0, 0.02, 0.1, 0.3, 0.6, 1.0])  # of a step, all tried at once
_WIDENED = 0.7  # of a count's curvature, since its density's tails are heavier than a normal's
_STOPS_AT_ONCE = 800  # of all cages together
_TRIES, _ITERATIONS, _SETTLED = 48, 15, 0.05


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
        return _deviation(x, self.path[node], self.offset)

    def push(self, course: Course, x: Array, k: int) -> Array:
        """(n, G, M) the mean of step k's kicks, from these states."""
        push = self.kicks[k] + times(self.gain[k], self.deviation(x, k))
        if self.rebound[k].any():
            slope = (
                _loss(course, x * np.exp(_NUDGE), self.rebound[k]) - _loss(course, x, self.rebound[k])
            ) / _NUDGE
            push += np.where(slope < 0, slope * np.sqrt(course.h[k] * (course.e**2 + course.d**2 / x)), 0.0)
        return push.clip(-_HARDEST, _HARDEST)

    def outlook(self, course: Course, x: Array, node: int) -> Array:
        """(G, M) how well (n, G, M) states at this node are placed for the later counts, as a log."""
        d = self.deviation(x, node)
        smooth = d * (self.slope[node] - times(self.curvature[node], d) / 2)
        rough = np.where(x == 0, self.doom[node], _loss(course, x, self.rebound[node]))
        return np.asarray((smooth + rough).sum(axis=0))


def times(matrix: Array, vectors: Array) -> Array:
    """(n, G, M) products of (n, n, G, 1) matrices and (n, G, M) vectors."""
    return np.asarray(np.einsum("ijg,jgm->igm", matrix[..., 0], vectors))


def groups(point: Point) -> list[Indices]:
    """The cages, some at a time: enough to share the guide's fixed costs, and few enough for the memory."""
    cages, stops = point.cages.time.shape
    return np.array_split(np.arange(cages), min(-(-cages * stops // _STOPS_AT_ONCE), cages))


def guided(
    point: Point, members: Indices, rng: np.random.Generator, fineness: float = 1.0
) -> tuple[Course, list[Guide]]:
    """A course for these cages, with steps `fineness` times shorter than usual, and its guides.

    Zeros at the end of a series may mean that the species was lost at once, or lingered. Each story has its guide.
    """
    # The splitting's error goes with the square of the step, and is to stay under the particles', which is larger
    # for more data. Without noise no bridge stands for the path between steps, so it is looked at more often.
    reach = float(np.clip(np.sqrt(len(point.sample.data)) / 80, 0.15, 0.6)) / fineness
    course = Course(point, members, [np.full(3, 1 / 3)] * (point.cages.time.shape[1] - 1))
    course = course.resolving(_Control.greedy(course, rng).path, reach if point.random else 0.05)
    controls = [_Control.greedy(course, rng).improved()]
    # Only a short step is linear enough to land on a count that has next to no error.
    if (sharpness := controls[0].sharpness()).max(initial=0) > _SHARPEST:
        course = course.tapered(sharpness / _SHARPEST)
        controls = [_Control.greedy(course, rng).improved()]
    if point.random and (course.threshold + course.fading + course.d).any():
        stories = [controls[0].with_losses(margin) for margin in (1, np.inf)]
        same = (stories[0].kept == stories[1].kept).all()
        controls = [story.improved() for story in stories[: 1 if same else 2]]
    return course, [control.guide() for control in controls]


def _deviation(x: Array, path: Array, offset: Array) -> Array:
    """Zero where either is absent."""
    ratio = (x + offset) / (path + offset)
    return np.log(np.where((ratio > 0) & (ratio < np.inf), ratio, 1.0)).clip(-_FARTHEST, _FARTHEST)


def _loss(course: Course, x: Array, growth: Array) -> Array:
    """The log-probability that a population which grows at this rate is ever lost, by the likelier of the rules."""
    logs = -np.log1p(growth * x / course.fading)
    if course.threshold.any() or course.d.any():  # by the diffusion's scale function
        e2, threshold = course.e**2 + 1e-30, course.threshold
        logs = np.fmax(
            logs, -2 * growth / e2 * np.log1p(e2 * (x - threshold) / (e2 * threshold + course.d**2))
        )
    return np.where((growth > 0) & (x > course.threshold) & np.isfinite(logs), logs, 0.0)


def _step(course: Course, x: Array, k: int | slice, kicks: Array, kept: Mask | bool = True) -> Array:
    """Smooth in x and the `kicks`: nothing is lost but by decree, and demographic noise stops short of zero."""
    h = course.h[k]

    def kick(middle: Array) -> Array:
        d = np.fmin(course.d, np.sqrt(np.abs(middle) / h)) if course.d.any() else course.d
        return displace(middle, course.e, d, h, kicks)

    return course.step(x * kept * course.scale[k] + course.shift[k], k, kick)


@dataclass(frozen=True)
class _Control:
    """A path for each cage, and the kicks that make it."""

    course: Course
    path: Array  # (K + 1, n, G, 1)
    kicks: Array  # (K, n, G, 1)
    kept: Mask  # (K + 1, n, G, 1) False where a state is lost on leaving the node
    needed: Mask  # (K + 1, n, G, 1) where it must not be

    @classmethod
    def greedy(cls, course: Course, rng: np.random.Generator) -> "_Control":
        """From each count to the next, the best of some steady pushes. The ODE's own curve is often too far off."""
        path, kicks = [course.initial], []
        noisy, counted = (course.e > 0) | (course.d > 0), sorted({0, *course.counted, len(course)})
        for first, last in pairwise(counted):
            push = (
                rng.standard_normal((*course.initial.shape[:2], _TRIES)) * np.linspace(0, 3, _TRIES) * noisy
            )
            each, tried = push / np.sqrt(last - first), [path[-1].repeat(_TRIES, axis=2)]
            for k in range(first, last):
                tried.append(_step(course, tried[-1], k, each))
            worth = course.log_density(tried[-1], last) - (push**2).sum(axis=0) / 2
            best = worth.argmax(axis=1)[None, :, None]
            path += [np.take_along_axis(x, best, axis=2) for x in tried[1:]]
            kicks += [np.take_along_axis(each, best, axis=2)] * (last - first)
        everywhere = np.ones((len(path), *course.initial.shape), dtype=bool)
        return cls(course, np.array(path), np.array(kicks), everywhere, ~everywhere)

    def improved(self) -> "_Control":
        control = self
        for _ in range(_ITERATIONS * self.course.point.noisy):
            course, aim = control.course, control.guide(cautious=True)
            path, kicks = [course.initial.repeat(len(_SHARES), axis=2)], []
            for k in range(len(course)):
                planned = control.kicks[k] + _SHARES * (aim.kicks[k] - control.kicks[k])
                kicks.append(planned + times(aim.gain[k], aim.deviation(path[-1], k)))
                path.append(_step(course, path[-1], k, kicks[-1], control.kept[k]))
            tried = replace(control, path=np.array(path), kicks=np.array(kicks))
            worth = tried.worth()
            best = worth.argmax(axis=1)[None, None, :, None]
            chosen = (np.take_along_axis(each, best, axis=3) for each in (tried.path, tried.kicks))
            control = _Control(course, next(chosen), next(chosen), control.kept, control.needed)
            if not (worth.max(axis=1) - worth[:, 0] > _SETTLED).any():
                break
        return control

    def worth(self) -> Array:
        """(G, M) the log-density of paths and counts together."""
        counts = self.course.counts
        total = self._fates(self.path).sum(axis=(0, 1)) - (self.kicks**2).sum(axis=(0, 1)) / 2
        terms = counts.log_densities(self._counted()).T
        np.add.at(total, counts.cage, np.where(np.isinf(terms).all(axis=1, keepdims=True), 0.0, terms))
        return np.where(np.isnan(total), -np.inf, total)

    def sharpness(self) -> Array:
        """(S - 1,) the most that the last kick's variance exceeds a count's, at each stop after the first."""
        course = self.course
        bend = np.einsum("kgii->kig", self._expanded(self._offset, False)[1][1:])[..., None]
        ratio = bend * course.h * (course.e**2 + course.d**2 / self.path[1:])
        return np.asarray(np.where(np.isfinite(ratio), ratio, 0.0).max(axis=(1, 2, 3))[course.nodes[1:] - 1])

    @property
    def _offset(self) -> Array:
        return np.asarray((self.path < 0).any(axis=0) * 10 * np.nan_to_num(np.abs(self.path)).max(axis=0))

    def _counted(self) -> Array:
        """(M, E, n) the states at each observation."""
        counts = self.course.counts
        return (self.path * self.kept)[counts.node, :, counts.cage].transpose(2, 0, 1)

    def with_losses(self, margin: float) -> "_Control":
        """Losing each state by the first count that can do without it and finds it within `margin` widths of loss."""
        absent = self._if_absent()
        missed = self._until_refilled(absent)
        near = np.log(self.path / self._brink()) < margin * self._width()
        unseen = (absent > -1) & (absent != 0) & (missed > -2) & (absent + missed > -1)
        lost = unseen & near & (self._brink() > 0) & self._closed
        return replace(self, kept=~lost, needed=(missed < -4) & self._closed)

    @property
    def _closed(self) -> Mask:
        return np.array(build_system(self.course.model, False).stays_absent)[:, None, None]

    def _rebound(self) -> Array:
        """(K + 1, n, G, 1) for a state that the path has lost: the rate at which a remnant would soon grow back."""
        course, n = self.course, len(self.course.initial)
        if self.kept.all():
            return np.zeros(self.path.shape)
        remnant = np.where(np.eye(n, dtype=bool)[:, None], self._brink(), self.path[:-1] * self.kept[:-1])
        change = rates(course.model, np.moveaxis(remnant, 1, -1), course.parameters, course.time[:-1, 0])
        growth = np.nan_to_num(np.einsum("kgii->kig", change)[..., None] / self._brink(), posinf=0, neginf=0)
        soon, ever, gone = np.zeros((3, *self.path.shape))
        memory, refilled = np.exp(-course.h / self.course.interval), course.shift > 0
        for k in reversed(range(len(course))):
            soon[k] = growth[k] + memory[k] * (soon[k + 1] - growth[k])
            ever[k] = np.where(refilled[k], 0.0, ever[k + 1] + growth[k] * course.h[k])
        for k in range(len(course)):
            gone[k] = (gone[k - 1] * ~refilled[k - 1] > 0) | ~self.kept[k]
        # One that has no time to grow before the last count can stay.
        return gone * soon.clip(min=0) * (ever / 3).clip(0, 1)

    def _brink(self) -> Array:
        """(n, G, 1) the size at which a state is as good as lost."""
        course = self.course
        return np.maximum(course.threshold, (course.d**2 / 4 + course.fading) * self.course.interval)

    def _width(self) -> Array:
        """(n, G, 1) how far the noise moves a log in that time, at the brink."""
        return np.sqrt(self.course.e**2 * self.course.interval + (self.course.d > 0)).clip(0.02, 1.0)

    def _fates(self, path: Array) -> Array:
        """(K + 1, n, G, M) rough log-probabilities that states are lost, and that they survive, where they must."""
        course, width, height = self.course, self._width(), np.log(path / self._brink())
        h = np.concatenate([course.h[:1] * 0, course.h])
        lost = -5 * (height.clip(min=0) / width) ** 2
        alive = -2 * h / self.course.interval * ((height / width - 1).clip(max=0)) ** 2
        if course.fading.any():
            lost = np.where(course.fading > 0, -np.log1p(np.exp(height)), lost)
            alive = np.where(course.d + course.threshold > 0, alive, 0.0) - h * course.fading / path
        fates = np.where(self.kept, np.where(self.needed, alive, 0.0), lost)
        return np.where(np.isfinite(fates) & (path > 0), fates, 0.0)

    def _if_absent(self) -> Array:
        """(K + 1, n, G, 1) the change in the log-density of each node's counts, were one state zero."""
        counts, own = self.course.counts, np.eye(len(self.course.initial), dtype=bool)[:, None]
        gone, there = (
            counts.log_densities(np.where(own, size, self._counted()))
            for size in (0.0, self.path[counts.node, :, counts.cage, 0])
        )
        change = np.zeros(self.path.shape)
        np.add.at(change[..., 0].mT, (counts.node, counts.cage), np.nan_to_num(gone - there).T)
        return change.clip(-1e6, 1e6)

    def _until_refilled(self, terms: Array) -> Array:
        """Sums of (K + 1, n, G, 1) terms over the later nodes, as far as an event that adds to the state."""
        sums = np.zeros(terms.shape)
        for k in reversed(range(len(self.course))):
            sums[k] = np.where(self.course.shift[k] > 0, 0.0, sums[k + 1] + terms[k + 1])
        return sums

    def _doom(self, rebound: Array) -> tuple[Array, Array]:
        """`Guide.doom` and `Guide.odds`. A state that is zero cannot meet its counts, but needs no kicks."""
        course, saved, present = self.course, self._if_absent(), self.path * self.kept > 0
        saved[1:] += self.kicks**2 / 2
        chance = faded(
            np.where(present[:-1], self.path[:-1], self.path[1:]), self.path[1:], course.fading, course.h
        )
        chance = chance.clip(max=0.9)
        # The log of what a state is worth alive over what it is worth lost, given that it may yet be lost.
        alive = _loss(course, np.maximum(self.path, 4 * self._brink()), rebound)
        for k in reversed(range(len(course))):
            later = np.logaddexp(np.log(chance[k]), np.log1p(-chance[k]) + alive[k + 1] - saved[k + 1])
            alive[k] = np.where(course.shift[k] > 0, 0.0, np.where(present[k], later, alive[k]))
        doom, odds = (
            np.where(self._closed, np.nan_to_num(each), 0.0).clip(_IMPOSSIBLE, -_IMPOSSIBLE)
            for each in (-alive * present, (saved - alive)[1:])
        )
        # Many are to be left for a later loss, which may come more cheaply than this one path suggests.
        most = np.where(chance > 0, 2 * course.h / course.interval / chance, 1.0).clip(min=1)
        return doom, np.minimum(np.exp(odds), most)

    def guide(self, cautious: bool = False) -> Guide:
        """One backward pass. `cautious` adds curvature where a count's density has too little to stop a step."""
        offset = self._offset
        (a, b), (pull, bend) = self._linearised(offset), self._expanded(offset, cautious)
        old, one = self.kicks.swapaxes(1, 2), np.eye(len(offset))
        kicks, slope = np.zeros((2, *old.shape))
        gain, precision, curvature = np.zeros((3, *a.shape))
        v, w = pull[-1], bend[-1]
        for k in reversed(range(len(a))):
            # Neither may swamp a kick's own curvature in rounding, or overflow where no kick holds it in check.
            shrunk = np.minimum(_at_most(b[k].mT @ w @ b[k], 1e10), _at_most(w, 1e24))
            v, w = (v * shrunk).clip(-1e24, 1e24), w * shrunk
            bw = b[k].mT @ w
            precision[k] = one + bw @ b[k]
            both = np.linalg.solve(precision[k], np.concatenate([b[k].mT @ v - old[k], -bw @ a[k]], axis=2))
            kicks[k], gain[k] = old[k] + both[..., :1], both[..., 1:]
            closed = a[k] + b[k] @ gain[k]
            curvature[k] = closed.mT @ w @ closed + gain[k].mT @ gain[k]  # Joseph's form stays positive
            slope[k] = closed.mT @ v - gain[k].mT @ old[k]
            v, w = slope[k] + pull[k], curvature[k] + bend[k]
        root = np.zeros_like(gain)
        if not cautious:
            values, vectors = np.linalg.eigh(precision)
            root = np.linalg.cholesky(vectors / values.clip(1, 1e12)[..., None, :] @ vectors.mT)
        gain, root, curvature = (np.moveaxis(each, 1, 3)[..., None] for each in (gain, root, curvature))
        kicks, slope = kicks.swapaxes(1, 2), slope.swapaxes(1, 2)
        rebound = self._rebound()
        doom, odds = self._doom(rebound)
        return Guide(self.path, offset, kicks, gain, root, slope, curvature, doom, rebound, odds)

    def _linearised(self, offset: Array) -> tuple[Array, Array]:
        """(K, G, n, n) twice: how the next node's deviations go with this one's, and with the kicks."""
        n = len(offset)
        of_states, of_kicks = (_NUDGE * np.eye(n, 2 * n + 1, first)[:, None] for first in (1, n + 1))
        x = (self.path[:-1] + offset) * np.exp(of_states) - offset
        moved = _step(self.course, x, slice(None), self.kicks + of_kicks, self.kept[:-1])
        slopes = (_deviation(moved[..., 1:], moved[..., :1], offset) / _NUDGE).swapaxes(1, 2)
        return slopes[..., :n], slopes[..., n:]

    def _expanded(self, offset: Array, cautious: bool) -> tuple[Array, Array]:
        """(K + 1, G, n, 1) slopes and (K + 1, G, n, n) curvatures of what is gained at each node."""
        counts, n = self.course.counts, len(offset)
        shift = offset[:, counts.cage, 0].T
        states = self._counted()[0] + shift
        values = counts.values(states * np.exp(_NUDGE * np.eye(n + 1, n, -1))[:, None] - shift)
        # Gauss-Newton: a count bends the surface only along the direction in which its value changes.
        along = (values[1:] - values[0]).T
        along = np.nan_to_num(along / np.linalg.norm(along, axis=1, keepdims=True))
        nudge = np.full(len(states), _NUDGE)
        for _ in range(3):  # until it is within the density's own width
            moves = np.array([-1, 0, 1])[:, None, None] * nudge[:, None] * along
            below, middle, above = counts.log_densities(states * np.exp(moves) - shift)
            first, second = (above - below) / (2 * nudge), (2 * middle - above - below) / nudge**2
            first, second = (np.where(np.isfinite(second), each, 0.0) for each in (first, second))
            nudge = np.fmin(nudge, 0.3 / np.sqrt(np.abs(second)) + _NUDGE * np.abs(first / second))
        if cautious:  # enough that no count alone would draw the path past its own peak
            moves = _STRIDES[:, None, None] * np.sign(first)[:, None] * along
            peak = counts.log_densities(states * np.exp(moves) - shift).argmax(axis=0)
            second = np.maximum(second, np.abs(first) / _STRIDES[peak])
        else:
            second = second.clip(min=0) * _WIDENED
        below, middle, above = (
            self._fates(self.path * np.exp(_NUDGE * side)).swapaxes(1, 2) for side in (-1, 0, 1)
        )
        pull, bend = (above - below) / (2 * _NUDGE), (2 * middle - above - below).clip(min=0) / _NUDGE**2
        # A particle that is lower than the path is lost all the same, so it is not to be pulled back up.
        bend = bend * (cautious | self.kept.swapaxes(1, 2)) * np.eye(n)
        place, along = (counts.node, counts.cage), along[..., None]
        np.add.at(pull, place, first[:, None, None] * along)
        np.add.at(bend, place, second[:, None, None] * along * along.mT)
        return pull, bend


def _at_most(matrices: Array, most: float) -> Array:
    """Factors that bring (..., n, n) matrices within `most`."""
    return np.asarray(most / np.maximum(np.abs(matrices).max(axis=(-2, -1), keepdims=True), most))

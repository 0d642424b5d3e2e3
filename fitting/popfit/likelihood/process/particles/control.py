"""Finding each cage's likeliest paths, and the guides about them. Shapes are those of `course`.

Such a path solves a control problem, in which each standard normal kick costs half its square and each count its
minus log-density. Iterated LQR (Li & Todorov 2004) solves it, and its feedback rule is the guide.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from popfit.likelihood.process.particles.course import CageCourse, FixedModel
from popfit.likelihood.process.particles.guide import NUDGE, Guide, deviations, times
from popfit.likelihood.process.particles.story import Story
from popfit.records import Array, Indices, Mask
from popfit.solve.kicks import displace

_SHARPEST = 100.0  # the last kick's variance over a count's
_STRIDES = np.geomspace(0.002, 2, 11)
_SHARES = np.array([0.0, 0.02, 0.1, 0.3, 0.6, 1.0])  # of a step, all tried at once
_WIDENED = 0.45  # of a count's curvature, since its density's tails are heavier than a normal's
_STOPS_AT_ONCE = 800  # of all cages together
_TRIES, _ITERATIONS, _SETTLED = 48, 15, 0.05


def groups(point: FixedModel) -> list[Indices]:
    """The cages, some at a time: enough to share the guide's fixed costs, and few enough for the memory."""
    cages, stops = point.cages.time.shape
    return np.array_split(np.arange(cages), min(-(-cages * stops // _STOPS_AT_ONCE), cages))


def guided(
    point: FixedModel, members: Indices, rng: np.random.Generator, fineness: float = 1.0
) -> tuple[CageCourse, list[Guide]]:
    """A course for these cages, with steps `fineness` times shorter than usual, and its guides.

    Zeros at the end of a series may mean that the species was lost at once, or lingered. Each story has its guide.
    """
    # The splitting's error goes with the square of the step, and is to stay under the particles', which is larger
    # for more data. Without noise no bridge stands for the path between steps, so it is looked at more often.
    reach = float(np.clip(np.sqrt(len(point.sample.data)) / 80, 0.15, 0.6)) / fineness
    course = CageCourse(point, members, [np.full(3, 1 / 3)] * (point.cages.time.shape[1] - 1))
    course = course.resolving(_greedy(course, rng).path, reach if point.random else 0.05)
    stories = [_improved(_greedy(course, rng))]
    # Only a short step is linear enough to land on a count that has next to no error.
    if (sharpness := _sharpness(stories[0])).max(initial=0) > _SHARPEST:
        course = course.tapered(sharpness / _SHARPEST)
        stories = [_improved(_greedy(course, rng))]
    if point.random and (course.threshold + course.fading + course.d).any():
        rivals = [stories[0].with_losses(margin) for margin in (1, np.inf)]
        same = (rivals[0].kept == rivals[1].kept).all()
        stories = [_improved(story) for story in rivals[: 1 if same else 2]]
    return course, [_guide(story) for story in stories]


def _step(course: CageCourse, x: Array, k: int | slice, kicks: Array, kept: Mask | bool = True) -> Array:
    """Smooth in x and the `kicks`: nothing is lost but by decree, and demographic noise stops short of zero."""
    h = course.h[k]

    def kick(middle: Array) -> Array:
        d = np.fmin(course.d, np.sqrt(np.abs(middle) / h)) if course.d.any() else course.d
        return displace(middle, course.e, d, h, kicks)

    return course.step(x * kept * course.scale[k] + course.shift[k], k, kick)


def _greedy(course: CageCourse, rng: np.random.Generator) -> Story:
    """From each count to the next, the best of some steady pushes. The ODE's own curve is often too far off."""
    path, kicks = [course.initial], []
    noisy, counted = (course.e > 0) | (course.d > 0), sorted({0, *course.counted, len(course)})
    for first, last in pairwise(counted):
        push = rng.standard_normal((*course.initial.shape[:2], _TRIES)) * np.linspace(0, 3, _TRIES) * noisy
        each, tried = push / np.sqrt(last - first), [path[-1].repeat(_TRIES, axis=2)]
        for k in range(first, last):
            tried.append(_step(course, tried[-1], k, each))
        worth = course.log_density(tried[-1], last) - (push**2).sum(axis=0) / 2
        best = worth.argmax(axis=1)[None, :, None]
        path += [np.take_along_axis(x, best, axis=2) for x in tried[1:]]
        kicks += [np.take_along_axis(each, best, axis=2)] * (last - first)
    everywhere = np.ones((len(path), *course.initial.shape), dtype=bool)
    return Story(course, np.array(path), np.array(kicks), everywhere, ~everywhere)


def _improved(story: Story) -> Story:
    for _ in range(_ITERATIONS * story.course.point.noisy):
        course, aim = story.course, _guide(story, cautious=True)
        path, kicks = [course.initial.repeat(len(_SHARES), axis=2)], []
        for k in range(len(course)):
            planned = story.kicks[k] + _SHARES * (aim.kicks[k] - story.kicks[k])
            kicks.append(planned + times(aim.gain[k], aim.deviation(path[-1], k)))
            path.append(_step(course, path[-1], k, kicks[-1], story.kept[k]))
        tried = replace(story, path=np.array(path), kicks=np.array(kicks))
        worth = tried.worth()
        best = worth.argmax(axis=1)[None, None, :, None]
        chosen = (np.take_along_axis(each, best, axis=3) for each in (tried.path, tried.kicks))
        story = Story(course, next(chosen), next(chosen), story.kept, story.needed)
        if not (worth.max(axis=1) - worth[:, 0] > _SETTLED).any():
            break
    return story


def _sharpness(story: Story) -> Array:
    """(S - 1,) the most that the last kick's variance exceeds a count's, at each stop after the first."""
    course = story.course
    bend = np.einsum("kgii->kig", _expanded(story, story.offset, False)[1][1:])[..., None]
    ratio = bend * course.h * (course.e**2 + course.d**2 / story.path[1:])
    return np.asarray(np.where(np.isfinite(ratio), ratio, 0.0).max(axis=(1, 2, 3))[course.nodes[1:] - 1])


def _guide(story: Story, cautious: bool = False) -> Guide:
    """One backward pass. `cautious` adds curvature where a count's density has too little to stop a step."""
    offset = story.offset
    (a, b), (pull, bend) = _linearised(story, offset), _expanded(story, offset, cautious)
    old, one = story.kicks.swapaxes(1, 2), np.eye(len(offset))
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
    rebound = story.rebound()
    doom, odds = story.doom(rebound)
    return Guide(story.path, offset, kicks, gain, root, slope, curvature, doom, rebound, odds)


def _linearised(story: Story, offset: Array) -> tuple[Array, Array]:
    """(K, G, n, n) twice: how the next node's deviations go with this one's, and with the kicks."""
    n = len(offset)
    of_states, of_kicks = (NUDGE * np.eye(n, 2 * n + 1, first)[:, None] for first in (1, n + 1))
    x = (story.path[:-1] + offset) * np.exp(of_states) - offset
    moved = _step(story.course, x, slice(None), story.kicks + of_kicks, story.kept[:-1])
    slopes = (deviations(moved[..., 1:], moved[..., :1], offset) / NUDGE).swapaxes(1, 2)
    return slopes[..., :n], slopes[..., n:]


def _expanded(story: Story, offset: Array, cautious: bool) -> tuple[Array, Array]:
    """(K + 1, G, n, 1) slopes and (K + 1, G, n, n) curvatures of what is gained at each node."""
    counts, n = story.course.counts, len(offset)
    shift = offset[:, counts.cage, 0].T
    states = story.counted()[0] + shift
    values = counts.values(states * np.exp(NUDGE * np.eye(n + 1, n, -1))[:, None] - shift)
    # Gauss-Newton: a count bends the surface only along the direction in which its value changes.
    along = (values[1:] - values[0]).T
    along = np.nan_to_num(along / np.linalg.norm(along, axis=1, keepdims=True))
    nudge = np.full(len(states), NUDGE)
    for _ in range(3):  # until it is within the density's own width
        moves = np.array([-1, 0, 1])[:, None, None] * nudge[:, None] * along
        below, middle, above = counts.log_densities(states * np.exp(moves) - shift)
        first, second = (above - below) / (2 * nudge), (2 * middle - above - below) / nudge**2
        first, second = (np.where(np.isfinite(second), each, 0.0) for each in (first, second))
        nudge = np.fmin(nudge, 0.3 / np.sqrt(np.abs(second)) + NUDGE * np.abs(first / second))
    if cautious:  # enough that no count alone would draw the path past its own peak
        moves = _STRIDES[:, None, None] * np.sign(first)[:, None] * along
        peak = counts.log_densities(states * np.exp(moves) - shift).argmax(axis=0)
        second = np.maximum(second, np.abs(first) / _STRIDES[peak])
    else:
        second = second.clip(min=0) * _WIDENED
    below, middle, above = (
        story.fates(story.path * np.exp(NUDGE * side)).swapaxes(1, 2) for side in (-1, 0, 1)
    )
    pull, bend = (above - below) / (2 * NUDGE), (2 * middle - above - below).clip(min=0) / NUDGE**2
    # A particle that is lower than the path is lost all the same, so it is not to be pulled back up.
    bend = bend * (cautious | story.kept.swapaxes(1, 2)) * np.eye(n)
    place, along = (counts.node, counts.cage), along[..., None]
    np.add.at(pull, place, first[:, None, None] * along)
    np.add.at(bend, place, second[:, None, None] * along * along.mT)
    return pull, bend


def _at_most(matrices: Array, most: float) -> Array:
    """Factors that bring (..., n, n) matrices within `most`."""
    return np.asarray(most / np.maximum(np.abs(matrices).max(axis=(-2, -1), keepdims=True), most))

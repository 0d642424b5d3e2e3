"""The search for further modes of the posterior, which goes on for as long as it finds any.

Walkers cannot cross to a mode that no start is in, and then all agree on the wrong answer. The fit's optima
are not enough: its search ignores the priors, and may have been given few starts.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
from scipy.special import ndtri, softmax

from popfit.estimate.posterior.bridge import TOLERANCE
from popfit.estimate.posterior.density import Density
from popfit.estimate.posterior.probes import NEGLIGIBLE, SPACING, Found, Prober, cover
from popfit.estimate.posterior.ridges import joined
from popfit.estimate.posterior.summary import LEAST_MODE
from popfit.estimate.search.starts import SEARCH_ACCURACY
from popfit.records import Array, Indices

MOST_MODES = 64  # one for each walker of an ensemble
MOST_LIGHT = 8  # modes too light to be listed
MOST_ROUNDS = 12
QUIET_ROUNDS = 3  # without a new mode, which end the search once there are several
NOTABLE = 0.002  # of the probability: a round that finds less than this is quiet
LIGHTEST = 1e-4  # of the probability. Light modes are kept, since a long row of aliases adds up
APART = 5.0  # standard deviations between peaks that count as two
LEADS, COSTLY_LEADS = 6, 1  # of each kind that a round follows, and one more for each known mode
CANDIDATES_PER_LEAD = 16
FIRST_ITERATIONS = 8  # enough to see whether a lead is going anywhere new
# A series with T times tells apart frequencies 1/T of the way from one alias to the next.
SCAN_POINTS_PER_TIME, FEWEST_SCAN_POINTS = 8, 256
LARGEST_SCAN = 16_384  # points on all lines together


@dataclass(frozen=True)
class ModeSearch:
    found: list[Found]  # a cover of all the peaks
    modes: list[Found]  # one peak of each mode
    heavy: int  # how many of them hold more probability than a weight may be wrong by
    complete: bool  # or else new modes were still turning up


def search_modes(prober: Prober, found: list[Found], times: int, seed: int) -> ModeSearch:
    """Look for more peaks than those `found`, each round from one of them. The series has `times` times."""
    random, density = np.random.default_rng([seed, 3]), prober.density
    rough = replace(prober, density=replace(density, objective=density.objective.at(SEARCH_ACCURACY)))
    peaks, quiet = _far_apart(found, []), 0
    labels = _modes_of(prober, peaks)
    for _ in range(MOST_ROUNDS):
        home = peaks[random.choice(len(peaks), p=_masses(peaks))].start.centre
        ends = rough.climbed(_leads(rough, home, labels.max() + 1, times, random), FIRST_ITERATIONS)
        found = cover(found + prober.peaks(_promising(rough.density, ends, found), found))
        known, peaks = len(peaks), _far_apart(found, peaks)
        if len(peaks) > known:
            labels = _modes_of(prober, peaks)
        masses = np.bincount(labels, _masses(peaks)).astype(float)
        quiet = 0 if np.delete(masses, labels[:known]).sum() > NOTABLE else quiet + 1
        complete = quiet >= (QUIET_ROUNDS if masses.max() < 1 - NOTABLE else 1)
        if complete or (not quiet and _endless(masses)):
            break
    heavy = max(int(np.count_nonzero(masses > TOLERANCE)), 1)
    firsts = np.unique(labels, return_index=True)[1]
    return ModeSearch(found, [peaks[first] for first in firsts[masses > LIGHTEST]], heavy, bool(complete))


def _endless(masses: Array) -> bool:
    """Too many modes to sample, or a row of ever lighter ones whose unseen end could outweigh the error allowed."""
    light = masses[(masses > LIGHTEST) & (masses < LEAST_MODE)]
    trailing = len(light) > MOST_LIGHT and light.sum() > TOLERANCE
    return bool(trailing or np.count_nonzero(masses > LIGHTEST) > MOST_MODES)


def _masses(peaks: list[Found]) -> Array:
    return softmax([peak.log_mass for peak in peaks])


def _modes_of(prober: Prober, peaks: list[Found]) -> Indices:
    """A label for each peak, the same for those on one ridge."""
    centres = np.array([peak.start.centre for peak in peaks])
    heights = np.array([peak.height for peak in peaks])
    alone = list(np.arange(len(peaks))[:, None])
    return joined(prober.density.target, prober.crest, centres, heights, alone, prober.density.width)


def _far_apart(found: list[Found], known: list[Found]) -> list[Found]:
    """The `known` peaks, and then those `found` that are neither negligible nor near any before them."""
    peaks, heaviest = list(known), max(each.log_mass for each in found)
    for each in sorted(found, key=lambda each: -each.log_mass):
        if each.log_mass > heaviest + math.log(LIGHTEST) and all(_apart(each, peak) for peak in peaks):
            peaks.append(each)
    return peaks


def _apart(one: Found, other: Found) -> bool:
    there, back = one.distances(other.start.centre[None]), other.distances(one.start.centre[None])
    return bool(min(there[0], back[0]) > APART**2)


def _promising(density: Density, ends: Array, found: list[Found]) -> Array:
    """Those of the (B, k) `ends` that are high, and not on a known peak. A narrow one can stand on a wide one."""
    heights = density.target.evaluate(ends)[0]
    known = np.any(
        [(each.distances(ends) < SPACING**2) & (heights < each.height + 1) for each in found], axis=0
    )
    return ends[(heights > max(each.height for each in found) - 3 * NEGLIGIBLE) & ~known]


def _leads(prober: Prober, home: Array, modes: int, times: int, random: np.random.Generator) -> Array:
    """(B, k) points that may lie below other peaks than `home`. The more `modes` are known, the more of them."""
    costly = prober.density.target.costly
    fewest = FEWEST_SCAN_POINTS // 4 if costly else FEWEST_SCAN_POINTS
    points = min(max(SCAN_POINTS_PER_TIME * times * modes, fewest), LARGEST_SCAN // prober.moving)
    kinds = partial(_along_axes, points=points), _exchanged, _from_priors
    count = modes + (COSTLY_LEADS if costly else LEADS)
    return np.vstack([kind(prober, home, count, random) for kind in kinds])


def _along_axes(prober: Prober, home: Array, count: int, random: np.random.Generator, points: int) -> Array:
    """The highest other bumps as one parameter at a time crosses its prior: an alias, a phase or a sign."""
    density, axes = prober.density, np.arange(prober.moving)
    scores = ndtri((np.arange(points) + random.uniform(0.1, 0.9)) / points)
    grid = density.inside(density.prior_points(np.outer(scores, np.ones(len(home)))))
    values = np.sort(np.vstack([grid, home]), axis=0).T[axes]
    lines = np.tile(home, (*values.shape, 1))
    lines[axes, :, axes] = values
    heights = density.target.evaluate(lines.reshape(-1, len(home)))[0].reshape(values.shape)
    beside = np.pad(heights, [(0, 0), (1, 1)], constant_values=-np.inf)
    bumps = (heights > np.maximum(beside[:, :-2], beside[:, 2:])) & (values != home[axes, None])
    return lines[bumps][np.argsort(-heights[bumps], kind="stable")[:count]]


def _exchanged(prober: Prober, home: Array, count: int, random: np.random.Generator) -> Array:
    """Two parameters change places, or change sign together; the climb then brings their partners along."""
    pairs = random.permutation(list(combinations(range(prober.moving), 2)))[: count * CANDIDATES_PER_LEAD]
    coordinates = prober.density.coordinates
    x, candidates = coordinates.interior_x(home), []
    for pair in pairs:
        for values in (x[pair[::-1]], -x[pair]):
            if ((values > coordinates.least[pair]) & (values < coordinates.most[pair])).all():
                candidates.append(x.copy())
                candidates[-1][pair] = values
    return _highest(prober.density, coordinates.to_u(np.reshape(candidates, (-1, len(home)))), count)


def _from_priors(prober: Prober, home: Array, count: int, random: np.random.Generator) -> Array:
    """The best of many draws from the priors, for modes that owe nothing to a symmetry."""
    density = prober.density
    draws = density.inside(
        density.prior_points(random.standard_normal((count * CANDIDATES_PER_LEAD, len(home))))
    )
    draws[:, prober.moving :] = home[prober.moving :]
    return _highest(density, draws, count)


def _highest(density: Density, points: Array, count: int) -> Array:
    heights = density.target.evaluate(points)[0]
    best = np.argsort(-heights, kind="stable")[:count]
    return points[best[np.isfinite(heights[best])]]

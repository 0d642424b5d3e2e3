"""Starting points for the search, and the ways of leading them towards the data."""

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.estimate.search.descent import descend
from popfit.estimate.search.gradient_matching import slope_problem
from popfit.estimate.search.periodogram import dominant_cycle
from popfit.estimate.search.series import MeanSeries
from popfit.likelihood.likelihood import Likelihood
from popfit.records import Array
from popfit.solve.ode import Accuracy

# Enough to tell optima apart, and a hopeless start gives up early.
SEARCH_ACCURACY = Accuracy(rtol=1e-5, floor=1e-60, max_steps=10_000)

_CANDIDATES_PER_START, _CANDIDATES_PER_AIMED_START = 32, 128
_SHORTEST_HORIZON = 5  # distinct times


def starting_points(
    likelihood: Likelihood, coordinates: Coordinates, centres: Array, count: int, rng: np.random.Generator
) -> Array:
    """(count, k) starts around the (c, k) `centres`, prepared in four ways by turns."""
    points, way = scattered(likelihood, coordinates, centres, count, rng), np.arange(count) % 4
    series, plain = MeanSeries(likelihood), way == 0
    candidates = scattered(likelihood, coordinates, centres, plain.sum() * _CANDIDATES_PER_START, rng)
    points[plain] = screened(series, candidates, plain.sum(), series.values)
    by_slopes, by_horizons = (way == 1) | (way == 3), (way == 1) | (way == 2)
    if (last := way == 3).any() and (cycle := dominant_cycle(likelihood)) is not None:
        led = grown_over_time(cycle, coordinates, matched_to_slopes(cycle, coordinates, points[last]))
        points[last] = descend(
            cycle.objective.at(SEARCH_ACCURACY), coordinates, led, iterations=8, tolerance=0.1
        ).x
        by_slopes &= ~last
    points[by_slopes] = matched_to_slopes(likelihood, coordinates, points[by_slopes])
    points[by_horizons] = grown_over_time(likelihood, coordinates, points[by_horizons])
    return points


def aimed_points(
    likelihood: Likelihood,
    coordinates: Coordinates,
    centres: Array,
    count: int,
    rng: np.random.Generator,
    residuals: Array,
) -> Array:
    """(count, k) starts picked from thousands, some for having the shape of the best fit's (cells,) `residuals`."""
    series = MeanSeries(likelihood)
    candidates = scattered(likelihood, coordinates, centres, count * _CANDIDATES_PER_AIMED_START, rng, 1.0)
    return screened(series, candidates, count, series.values, residuals)


def scattered(
    likelihood: Likelihood,
    coordinates: Coordinates,
    centres: Array,
    count: int,
    rng: np.random.Generator,
    initial_width: float = 0.15,
) -> Array:
    """(count, k) points around `centres`, some near and some far, and some anywhere in the bounds.

    The initial values of counted states are scattered `initial_width` times as far as the others.
    """
    centre = centres[rng.integers(len(centres), size=count)]
    of_model = np.array([entry.kind == "model" for entry in likelihood.free])
    counted = np.array([entry.base[:-2] in likelihood.data.quantities for entry in likelihood.free])
    width = rng.choice([0.7, 1.5, 2.5], size=(count, 1)) * np.where(of_model | ~counted, 1.0, initial_width)
    width[:, likelihood.moving :] = 0.0
    noise = width * rng.normal(size=centre.shape)
    # A parameter that can be negative is scattered in size too, and sometimes in sign.
    flips = (coordinates.least < 0) & of_model & (rng.random(centre.shape) < 0.25)
    points = np.where(centre == 0, coordinates.size * noise, centre * np.exp(noise) * np.where(flips, -1, 1))
    u, low, high = coordinates.to_u(points), coordinates.lower, coordinates.upper
    bounded = np.isfinite(coordinates.most - coordinates.least) & ((coordinates.least > 0) | ~coordinates.log)
    anywhere = bounded & ((u < low) | (u > high) | (of_model & (rng.random((count, 1)) < 0.2)))
    uniform = rng.uniform(np.where(bounded, low, 0.0), np.where(bounded, high, 1.0), u.shape)
    return coordinates.to_x(np.where(anywhere, uniform, np.clip(u, low, high)))


def screened(series: MeanSeries, candidates: Array, count: int, *shapes: Array) -> Array:
    """(count, k) of the `candidates`: by turns the closest to the counts, and the most like each of `shapes`."""
    ranked = np.argsort(-series.scores(candidates, *shapes), axis=1, kind="stable").T.ravel()
    return candidates[ranked[np.sort(np.unique(ranked, return_index=True)[1])[:count]]]


def matched_to_slopes(likelihood: Likelihood, coordinates: Coordinates, points: Array) -> Array:
    """`points` after gradient matching, or as they are if the data do not show every state."""
    problem = slope_problem(likelihood)
    if problem is None:
        return points
    # Stopped at different depths, so that they do not all end at one point with some terms switched off.
    points = points.copy()
    for depth, steps in enumerate((3, 3, 6)):
        going = np.arange(len(points)) % 3 >= depth
        points[going] = descend(problem, coordinates, points[going], iterations=steps, tolerance=0.1).x
    return points


def grown_over_time(likelihood: Likelihood, coordinates: Coordinates, points: Array) -> Array:
    """`points` fitted to ever longer stretches of the series, so that each fit starts in phase."""
    data = likelihood.data
    times, ends = np.unique(data.time), list[float]()
    count = len(times) / 2
    while count >= _SHORTEST_HORIZON and len(ends) < 7:
        ends.append(times[int(count)])
        count /= 1.7
    for end in reversed(ends):
        early = likelihood.with_data(data.select(data.time <= end)).objective.at(SEARCH_ACCURACY)
        points = descend(early, coordinates, points, iterations=5, tolerance=0.5).x
    return points

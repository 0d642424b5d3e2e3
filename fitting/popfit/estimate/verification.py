"""Whether a best fit is the model's own, or a product of the solver's error or of its limits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from popfit.estimate.coordinates import Coordinates
from popfit.likelihood.likelihood import Likelihood
from popfit.records import Array
from popfit.solve.failure import SolveStatus
from popfit.solve.ode import Accuracy

STRICT = Accuracy(rtol=1e-11, floor=1e-290, max_steps=2_000_000, grid=500)

_SAME_LOGLIK = 0.02
_SAME_CURVE = 1e-3  # of its largest value: less than a figure can show
_EXACT = 1e-5  # on data with no noise, even so small a difference moves the log-likelihood
_CURVE_TIMES = 97
_PROBES = 0.3 * 4.0 ** -np.arange(8)  # distances from the fit, in its coordinates
_MOST_PROBED = 64  # parameters. The model's own come first, and each replicate's start after them
_MATTERS = 0.1  # of log-likelihood


def flaw(likelihood: Likelihood, coordinates: Coordinates, x: Array) -> str:
    """Why the solution at the (k,) x cannot be relied on, as a clause; empty if it can."""
    with np.errstate(all="ignore"):
        return next(_disagreements(likelihood, x), "") or _held_by_failures(likelihood, coordinates, x)


def _disagreements(likelihood: Likelihood, x: Array) -> Iterator[str]:
    """With a tighter solve on a fine grid, and with each method by itself."""
    usual = likelihood.objective.accuracy
    tighter = replace(STRICT, rtol=max(1e-3 * usual.rtol, 1e-13), grid=STRICT.grid + 2 * usual.grid)
    checks = {
        "at a tighter tolerance": tighter,
        "by the stiff method": replace(usual, rtol=usual.rtol / 10, method="stiff"),
        "by the explicit method": replace(usual, rtol=usual.rtol / 10, method="explicit"),
    }
    data = likelihood.data
    ends = np.zeros(len(likelihood.cultures))
    np.maximum.at(ends, likelihood.cells.culture, likelihood.cells.time - data.t0)
    times = data.t0 + ends.max() * np.linspace(0, 1, _CURVE_TIMES)
    counted = (times - data.t0 <= ends[:, None])[..., None]  # (cultures, T, 1)
    loglik, predicted, curves = likelihood.height(x), likelihood.predict(x), likelihood.curves(x, times)
    if not np.isfinite(loglik):
        yield (
            likelihood.objective.failure(x[None])
            or "the data are impossible at the best fit that the search found"
        )
    for how, accuracy in checks.items():
        other = likelihood.at(accuracy)
        other_loglik = other.height(x)
        if not np.isfinite(other_loglik) and (failure := other.objective.failure(x[None])):
            if accuracy.method == "either":  # one method alone may just not suit the problem
                yield f"solved again {how}, {failure}"
            continue
        gaps = np.abs(other.predict(x) - predicted) / (np.abs(predicted) + _EXACT * np.abs(predicted).max())
        if not abs(other_loglik - loglik) < _SAME_LOGLIK and (gaps > _EXACT).any():
            yield f"solved again {how}, the log-likelihood is {other_loglik:.6g} instead of {loglik:.6g}"
        if likelihood.one_step_ahead:  # no replicate follows the curves, which may well be chaotic
            continue
        again = other.curves(x, times)
        sizes = np.fmax.reduce(np.abs(np.where(counted, curves, 0.0)), axis=(0, 1)) + np.sqrt(usual.floor)
        for culture, time, name in np.argwhere(counted & (np.abs(again - curves) > _SAME_CURVE * sizes))[:1]:
            yield (
                f"solved again {how}, {likelihood.curve_names[name]} at t = {times[time]:.6g} is "
                f"{again[culture, time, name]:.6g} instead of {curves[culture, time, name]:.6g}"
            )


def _held_by_failures(likelihood: Likelihood, coordinates: Coordinates, x: Array) -> str:
    """A parameter that the data would take further, if only the solves there did not fail or lose a rare state."""
    objective, u, p = likelihood.objective, coordinates.to_u(x), min(likelihood.moving, _MOST_PROBED)
    if not p:
        return ""
    directions = np.vstack([np.eye(p, len(x)), -np.eye(p, len(x))])

    def moved(steps: Array) -> Array:
        return coordinates.to_x(np.clip(u + steps, coordinates.lower, coordinates.upper))

    best = likelihood.height(x)
    far = moved(_PROBES[0] * directions)
    deeper = objective.at(replace(objective.accuracy, floor=STRICT.floor))
    farthest, unfloored = (
        np.concatenate([each.loglik(part) for part in np.split(far, range(32, 2 * p, 32))])
        for each in (objective, deeper)
    )
    for index in np.flatnonzero((unfloored > best - _MATTERS) & (unfloored > farthest + 1))[:1]:
        return (
            f"{likelihood.names[index % p]} = {x[index % p]:.6g} is set by the solver, not the data: just beyond "
            f"it, a state falls under {objective.accuracy.floor:g} and is taken as zero"
        )
    for index in np.flatnonzero(np.isinf(farthest) & (np.roll(farthest, p) < best - _MATTERS)):
        points = moved(_PROBES[:, None] * directions[index])
        failed = objective.statuses(points) != SolveStatus.OK
        nearest = int(np.flatnonzero(failed).max(initial=-1))
        if nearest >= 0 and (failed[-1] or objective.loglik(points[[nearest + 1]])[0] > best - _MATTERS):
            name = likelihood.names[index % p]
            return (
                f"{name} = {x[index % p]:.6g} is set by where the solves fail, not by the data: just beyond it, "
                f"{objective.failure(points[[nearest]])}"
            )
    return ""

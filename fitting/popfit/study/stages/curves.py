"""What the figures of data, fitted curves and residuals show, at a size that does not grow with the data."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from popfit.data.series.averages import averages, dots
from popfit.estimate.checks.trends import missed_trends
from popfit.likelihood.schedule import curve_times
from popfit.records import Array, Mask
from popfit.study.stage import Candidate, Output, Run

if TYPE_CHECKING:
    import pandas as pd


MOST_CURVES = 8  # in a panel; more are averaged
_EVEN_NOISE = ("normal", "normal-each", "student-t")
_MOST_NAMED = 6
_MOST_TABLE_ROWS = 100_000


def trace_curves(run: Run, candidate: Candidate) -> Output[None]:
    likelihood, x = candidate.likelihood, candidate.fit.x
    data, names = likelihood.data, likelihood.curve_names
    predicted, culture_of = likelihood.predict(x), likelihood.design.culture_of(data)
    traced = _trace(candidate)
    series_of = data.treatment * len(data.quantities) + data.quantity
    # A species that was left out, and duly counted as zero, is not worth a panel.
    shown = np.unique(series_of[(data.value != 0) | (predicted != 0)])
    series, missed = [], []
    for code in shown:
        rows = series_of == code
        treatment, quantity = (
            data.treatments[code // len(data.quantities)],
            data.quantities[code % len(data.quantities)],
        )
        time, value = data.time[rows], data.value[rows]
        clock, curves = traced[treatment]
        own = [curves[index][:, names.index(quantity)] for index in np.unique(culture_of[rows])]
        label = {"treatment": treatment, "quantity": quantity}
        series.append(
            label | _scatter(time, value) | _curves(clock, own) | {"events": _events(candidate, treatment)}
        )
        trends = missed_trends(time, value, predicted[rows], data.replicate[rows], len(shown))
        missed += [label | asdict(trend) for trend in trends]
    drawing = {
        "series": series,
        "unmeasured": _unmeasured(candidate, traced),
        "quantities": _quantities(candidate, predicted, np.isin(series_of, shown)),
        "standardised": likelihood.noise.name not in _EVEN_NOISE,
        "whole_numbers": bool((data.value == np.round(data.value)).all()),
    }
    tables = {"curves": _table(candidate, traced)}
    warnings = [_warning(missed, data.columns)] if missed else []
    return Output([{"missed_trends": missed}], drawing=drawing, tables=tables, warnings=warnings)


def _warning(missed: list[dict[str, Any]], columns: dict[str, str]) -> str:
    moves = [
        f"the {'decline' if trend['direction'] == 'fall' else 'rise'} of {columns[trend['quantity']]}"
        + (f" in '{trend['treatment']}'" if trend["treatment"] else "")
        + f" from time {trend['start']:g} to {trend['end']:g}"
        for trend in missed[:_MOST_NAMED]
    ]
    more = f", and {len(missed) - _MOST_NAMED} more" if len(missed) > _MOST_NAMED else ""
    return f"The fitted curves do not reproduce clear moves in the data: {', '.join(moves)}{more}."


Traced = dict[str, tuple[Array, dict[int, Array]]]
"""By treatment: (T,) times, and for each culture's index its (T, curve names) values."""


def _trace(candidate: Candidate) -> Traced:
    likelihood, data = candidate.likelihood, candidate.likelihood.data
    traced: Traced = {}
    for code in np.unique(data.treatment):
        treatment, time = data.treatments[code], data.time[data.treatment == code]
        own = {i: culture for i, culture in enumerate(likelihood.cultures) if culture.treatment == treatment}
        cultures = list(own.values())
        clock = curve_times(
            cultures[0], data.t0, time.max(), int(np.clip(4 * len(np.unique(time)), 200, 1200))
        )
        traced[treatment] = (
            clock,
            dict(zip(own, likelihood.curves(candidate.fit.x, clock, cultures), strict=True)),
        )
    return traced


def _scatter(time: Array, value: Array) -> dict[str, Any]:
    chosen = dots(len(time))
    return {
        "count": len(time),
        "time": time[chosen],
        "value": value[chosen],
        "averages": asdict(averages(time, value)),
    }


def _curves(clock: Array, curves: list[Array]) -> dict[str, Any]:
    averaged = len(curves) > MOST_CURVES
    return {
        "clock": clock,
        "curves": np.mean(curves, axis=0)[None] if averaged else np.array(curves),
        "averaged": averaged,
    }


def _events(candidate: Candidate, treatment: str) -> list[float]:
    culture = next(culture for culture in candidate.likelihood.cultures if culture.treatment == treatment)
    return [event.time for event in culture.events]


def _unmeasured(candidate: Candidate, traced: Traced) -> list[dict[str, Any]]:
    """The course of each state that no column records."""
    return [
        {"treatment": treatment, "quantity": state} | _curves(clock, own)
        for treatment, (clock, curves) in traced.items()
        for index, state in enumerate(candidate.model.states)
        if state not in candidate.likelihood.data.quantities
        if (own := [curve[:, index] for curve in curves.values() if curve[:, index].any()])
    ]


def _quantities(candidate: Candidate, predicted: Array, shown: Mask) -> dict[str, Any]:
    """For each measured quantity, over all treatments: residuals, variation explained and a fitting axis."""
    likelihood, data = candidate.likelihood, candidate.likelihood.data
    even = likelihood.noise.name in _EVEN_NOISE
    residual = data.value - predicted
    if not even:
        # The normal score of each count's place in its fitted distribution, so large counts do not swamp small.
        residual = ndtri(np.clip(np.mean(likelihood.cdf(candidate.fit.x), axis=0), 1e-12, 1 - 1e-12))
    found = {}
    for name in (name for name in likelihood.curve_names if name in data.quantities):
        rows = shown & (data.quantity == data.quantities.index(name))
        if rows.any():
            value = data.value[rows]
            groups = {
                data.treatments[c]: rows & (data.treatment == c) for c in np.unique(data.treatment[rows])
            }
            found[name] = {
                "residuals": _scatter(data.time[rows], residual[rows]),
                "mean_residuals": {
                    treatment: asdict(averages(data.time[own], residual[own]))
                    for treatment, own in groups.items()
                },
                "explained": 1 - np.mean((value - predicted[rows]) ** 2) / value.var()
                if np.ptp(value)
                else None,
                "log_floor": _log_floor(value, even),
            }
    return found


def _log_floor(value: Array, even_noise: bool) -> float | None:
    """The smallest positive value if a logarithmic axis suits these values, otherwise None.

    Even noise is judged on a linear axis, so that is kept unless most values would be squashed onto zero.
    """
    positive = value[value > 0]
    if (value < 0).any() or not len(positive):
        return None
    low, middle, high = np.quantile(positive, [0.05, 0.5, 0.98])
    suits = high > 100 * middle if even_noise else high > 30 * low or positive.max() > 8 * middle
    return float(positive.min()) if suits else None


def _table(candidate: Candidate, traced: Traced) -> pd.DataFrame:
    """The curves in long layout, for users who draw their own figures."""
    import pandas as pd

    cultures, names = candidate.likelihood.cultures, candidate.likelihood.curve_names
    step = (
        1 + sum(curve.size for _, curves in traced.values() for curve in curves.values()) // _MOST_TABLE_ROWS
    )
    return pd.concat(
        pd.DataFrame(
            {
                "culture": cultures[index].label,
                "quantity": np.repeat(names, len(clock[::step])),
                "time": np.tile(clock[::step], len(names)),
                "fitted": curve[::step].T.ravel(),
            }
        )
        for clock, curves in traced.values()
        for index, curve in curves.items()
    )

"""Plain Euler-Maruyama with tiny steps, to test popfit against. It shares no code or method with popfit.

dX = (f(X) + e²X/2) dt + e X dW + d sqrt(X) dW'
"""

import numpy as np


def euler_maruyama(
    rates, initial, times, cages, rng, *, environmental=0, demographic=0, lost_below=0, events=None, step=1e-3
):
    """(cages, times, states), from `initial` at time 0.

    `rates(*states)` gives each state's rate of change. The three levels are numbers, or one for each state.
    `events` maps a time to a function of the (cages, states) array, which acts after any count at that time.
    """
    events = events or {}
    e, d = np.asarray(environmental, dtype=float), np.asarray(demographic, dtype=float)
    x = np.array(np.broadcast_to(initial, (cages, np.shape(initial)[-1])), dtype=float)
    now, seen = 0.0, {}
    for stop in sorted({*times, *events}):
        steps = int(np.ceil((stop - now) / step))
        for _ in range(steps):
            dt = (stop - now) / steps
            drift = np.stack(rates(*x.T), axis=1) + e**2 * x / 2
            # The sum of the two independent noises is one normal with their variances added.
            after = x + drift * dt + np.sqrt((e**2 * x**2 + d**2 * x) * dt) * rng.standard_normal(x.shape)
            x = np.where((after <= 0) | ((after <= lost_below) & (x > lost_below)), 0.0, after)
        now, seen[stop] = stop, x
        if stop in events:
            x = events[stop](x.copy())
    return np.stack([seen[time] for time in times], axis=1)


def negative_binomial(means, dispersion, rng):
    """Counts with variance mean + mean²/dispersion."""
    return rng.poisson(means * rng.gamma(dispersion, 1 / np.asarray(dispersion), np.shape(means)))


def rows(counts, times, names, **labels):
    """(cages, times, states) counts as the rows of a spreadsheet, with the columns `cage` and `time`."""
    return [
        labels | {"cage": cage + 1, "time": time} | dict(zip(names, values, strict=True))
        for cage, series in enumerate(counts)
        for time, values in zip(times, series, strict=True)
    ]

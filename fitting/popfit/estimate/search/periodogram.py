"""The strongest cycle in a long series.

Real cycles drift in phase, so over many of them a flat line beats any curve with a slightly wrong period. A
model fitted first to the pure cycle starts with the one period and phase that can beat the flat line.
"""

import numpy as np

from popfit.likelihood.likelihood import Likelihood

_FEWEST_CYCLES = 4
_MOST_CYCLES = 200
_FREQUENCIES_PER_CYCLE = 6
_MOST_TIMES = 2000


def dominant_cycle(likelihood: Likelihood) -> Likelihood | None:
    """The likelihood of sine waves, of one period, fitted to each series; None if no period stands out."""
    data, cells = likelihood.data, likelihood.cells
    times = np.unique(data.time)
    most = min(len(times) / 4, _MOST_CYCLES)
    if most <= _FEWEST_CYCLES or len(times) > _MOST_TIMES:
        return None
    angular = 2 * np.pi * np.arange(_FEWEST_CYCLES, most, 1 / _FREQUENCIES_PER_CYCLE) / np.ptp(times)
    series = cells.culture * len(data.quantities) + cells.quantity
    means = cells.means(data.value)
    waves, evidence = [], np.zeros(len(angular))
    for own in (np.flatnonzero(series == code) for code in np.unique(series)):
        values = means[own]
        log = bool((values >= 0).all() and (values > 0).any())
        level = np.log(np.maximum(values, values[values > 0].min())) if log else values
        # The periodogram (Schuster 1898): each frequency's amplitude, and the log-likelihood that it gains.
        amplitude = np.exp(-1j * np.outer(angular, cells.time[own])) @ (level - level.mean()) * 2 / len(own)
        evidence += len(own) * np.abs(amplitude) ** 2 / (4 * level.var() or np.inf) - 1
        waves.append((own, log, level.mean(), amplitude))
    best = evidence.argmax()
    if best == 0 or evidence[best] < np.log(len(angular)) + 2 * np.sqrt(len(waves)):  # a trend, or chance
        return None
    for own, log, middle, amplitude in waves:
        wave = middle + (amplitude[best] * np.exp(1j * angular[best] * cells.time[own])).real
        means[own] = np.exp(wave) if log else wave * means[own].any()
    return likelihood.with_data(data.with_values(likelihood.noise.observable(means[cells.of])))

"""The steps that the filter takes through each cage. G cages go side by side, for up to J steps.

A step moves the cubature points: by an event, by the ODE for a `span`, or not at all, so that observables can be
read from them. Noise comes in kicks before and after each span. Pairs of spans give the kicks Simpson's weights.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from popfit.likelihood.cages import Cages
from popfit.records import Array, Indices

_LONG_KICK = (
    0.75  # of a typical gap: about where the estimates are least biased, against an exact filter on a grid
)
_MOST_LOOKS = (
    4  # for loss, in a typical gap. Each look makes a skewed shape normal, so more would miss losses
)


class Steps(NamedTuple):
    long_kick: float  # a time, for demographic noise
    length: Indices  # (G,); the rest are (G, J + 1)
    start: Array
    span: Array
    opening: Array  # the time's worth of noise before the span
    closing: Array  # and after it
    look: Array  # the time since the last look for loss, if the step ends with one; else -1
    event: Indices  # or -1
    towards: Indices  # the stop that it leads up to
    counted: Indices  # the stop whose counts follow it, or -1


@lru_cache(maxsize=16)
def plan_steps(cages: Cages, resolution: int, random: bool, observables: bool) -> Steps:
    """With about `resolution` spans in a typical gap between stops."""
    gaps = np.diff(cages.time)
    gaps = gaps[gaps > 0]
    typical = max(float(np.median(gaps)), float(gaps.mean()) / 2) if len(gaps) else 1.0
    stride = max(resolution // _MOST_LOOKS, 1) if random else 1
    tables = [_of_cage(cages, cage, typical / resolution, stride, observables) for cage in range(len(cages))]
    length = np.array(list(map(len, tables)))
    table = np.zeros((8, len(cages), length.max() + 1))
    table[-1] = -1
    for cage, own in enumerate(tables):
        table[:, cage, : len(own)] = np.transpose(own)
    return Steps(_LONG_KICK * typical, length, *table[:5], *table[5:].astype(np.intp))


def _of_cage(cages: Cages, cage: int, longest: float, stride: int, observables: bool) -> list[list[float]]:
    rows: list[list[float]] = [[cages.t0, 0, 0, 0, -1, -1, 0, -1]]
    for stop in range(cages.stops[cage]):
        now, before = cages.time[cage, stop], cages.time[cage, max(stop - 1, 0)]
        spans = 2 * math.ceil((now - before) / (2 * longest) * (1 - 1e-9))
        for index in range(spans):
            span, outer = (now - before) / spans, (1 + index % 2) / 3
            unseen = index % stride + 1
            look = unseen * span if unseen == stride or index == spans - 1 else -1
            rows.append([before + index * span, span, outer * span, (1 - outer) * span, look, -1, stop, -1])
        if cages.first[cage, stop + 1] > cages.first[cage, stop]:
            if observables and spans:
                rows.append([now, 0, 0, 0, -1, -1, stop, -1])
            rows[-1][-1] = stop
        if cages.event[cage, stop] >= 0:
            rows.append([now, 0, 0, 0, 0, cages.event[cage, stop], stop + 1, -1])
    return rows

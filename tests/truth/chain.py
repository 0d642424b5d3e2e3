"""The likelihood of one population by brute force, to test popfit against. It shares no code with popfit.

The diffusion becomes a chain that hops between neighbouring sizes with the same drift and variance (Kushner &
Dupuis 2001). The lowest size is the threshold; it absorbs, and counts as zero. So does a loss at the rate fading/size.
"""

import numpy as np
from scipy.linalg import expm


class Chain:
    def __init__(
        self, rate, largest, environmental=0.0, demographic=0.0, lost_below=0.0, fading=0.0, points=300
    ):
        x = np.geomspace(lost_below + 1, largest + 1, points) - 1
        x[0] = lost_below
        drift = (rate(x) + environmental**2 * x / 2)[1:-1]
        variance = (environmental**2 * x**2 + demographic**2 * x)[1:-1]
        down, up, inner = np.diff(x)[:-1], np.diff(x)[1:], np.arange(1, points - 1)
        self.generator = np.zeros((points, points))
        self.generator[inner, inner + 1] = (variance + drift * down) / (up * (up + down))
        self.generator[inner, inner - 1] = (variance - drift * up) / (down * (up + down))
        self.generator[1:, 0] += fading / x[1:]
        self.generator -= np.diag(self.generator.sum(axis=1))
        self.grid, self.sizes, self._moves = x, np.r_[0, x[1:]], {}

    def place(self, sizes):
        """(len(sizes), points) shares of each size on the two points beside it."""
        return np.array([np.interp(sizes, self.grid, unit) for unit in np.eye(len(self.grid))]).T

    def smooth(self, start, times, density, events=None):
        """The log-likelihood, and (times, points) probabilities given all the counts.

        `density(i, sizes)` is that of the counts at times[i]. `events` maps some of the times to a function of size.
        """
        forward, steps, now, total = [], [], self.place([start])[0], 0.0
        for i, (before, time) in enumerate(zip([0, *times], times, strict=False)):
            if time - before not in self._moves:
                self._moves[time - before] = expm(self.generator * (time - before)).clip(min=0)
            step = self._moves[time - before] * density(i, self.sizes)
            if before in (events or {}):
                step = self.place(events[before](self.sizes)) @ step
            now = now @ step
            total, now = total + np.log(now.sum()), now / now.sum()
            forward.append(now)
            steps.append(step)
        later, both = np.ones(len(now)), []
        for now, step in zip(forward[::-1], steps[::-1], strict=True):
            both.append(now * later / (now @ later))
            later = step @ later / later.max()
        return total, np.array(both[::-1])

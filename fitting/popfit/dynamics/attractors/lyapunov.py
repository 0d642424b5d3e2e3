"""The Lyapunov spectrum of an orbit that does not repeat, by repeated QR factorisation."""

from dataclasses import dataclass, replace

import numpy as np

from popfit.dynamics.attractors.linearise import flow_derivatives
from popfit.dynamics.attractors.oscillation import LONG_RUN, Chart, sample
from popfit.model.model import Model
from popfit.records import Array

STRETCHES = 16
LOOPS = 400  # in each stretch
SEGMENTS_PER_LOOP = 4
UNRESOLVED = -14.0
"""A direction that shrinks by more e-folds than this in one segment is lost in the solver's error."""


@dataclass(frozen=True)
class LyapunovSpectrum:
    """Exponents among the species present, per unit time, from separate stretches of the orbit."""

    by_stretch: Array  # (STRETCHES, k), largest first; NaN where unresolved
    stretches: Array  # (STRETCHES, K, n), sampled every `step`
    step: float

    @property
    def exponents(self) -> Array:
        return self.by_stretch.mean(axis=0)

    @property
    def errors(self) -> Array:
        """Standard errors, from the scatter between stretches."""
        return self.by_stretch.std(axis=0, ddof=1) / np.sqrt(len(self.by_stretch))

    @property
    def chaotic(self) -> bool:
        """Whether nearby orbits part exponentially in every stretch, and clearly faster than chance.

        On a torus or a family of cycles they part in proportion to time, which over a stretch looks like
        a few e-folds. The exponent along the flow is truly 0, so its estimate shows what chance can do.
        """
        if self.by_stretch.shape[1] < 3:
            return False
        e_folds = self.by_stretch[:, 0] * self.step * self.stretches.shape[1]
        along_flow = np.abs(np.nan_to_num(self.exponents[1:], nan=np.inf)).min()
        return bool(e_folds.min() > 6 and self.exponents[0] > 5 * max(self.errors[0], along_flow))


def lyapunov_spectrum(model: Model, start: Array, values: Array, pace: float) -> LyapunovSpectrum | None:
    """The spectrum of the orbit from `start` (n,); None if it fails or loses a species on the way."""
    step, segments, aligning = pace / SEGMENTS_PER_LOOP, LOOPS * SEGMENTS_PER_LOOP, 40 * SEGMENTS_PER_LOOP
    starts = sample(model, start[None], values, np.array([STRETCHES * 37.3 * pace]), STRETCHES)[0, 1:]
    if not np.isfinite(starts).all():
        return None
    # Nudged apart, or each stretch would retrace the next.
    starts = starts * (1 + 1e-4 * np.random.default_rng(0).standard_normal(starts.shape))
    total = aligning + segments
    orbits = sample(model, starts, values, np.full(STRETCHES, total * step), total)[:, :-1]
    if not np.isfinite(orbits).all() or ((orbits != 0) != (start != 0)).any():
        return None
    points = orbits.reshape(-1, len(start))
    chart = Chart.around(points)
    derivatives = flow_derivatives(model, points, values, step, chart, replace(LONG_RUN, rtol=1e-7))[1]
    if not np.isfinite(derivatives).all():
        return None
    k = derivatives.shape[-1]
    frame, growth = np.eye(k), np.empty((total, STRETCHES, k))
    for index, derivative in enumerate(derivatives.reshape(STRETCHES, total, k, k).swapaxes(0, 1)):
        frame, triangle = np.linalg.qr(derivative @ frame)
        growth[index] = np.diagonal(triangle, axis1=1, axis2=2)
    e_folds = np.log(np.abs(growth[aligning:]) + 1e-300)
    resolved = (e_folds < UNRESOLVED).mean(axis=(0, 1)) < 0.01
    exponents = np.where(resolved, e_folds.mean(axis=0) / step, np.nan)
    # The frame sorts itself only if it is stirred, which a state that acts on no other prevents.
    return LyapunovSpectrum(exponents[:, np.argsort(-exponents.mean(axis=0))], orbits[:, aligning:], step)

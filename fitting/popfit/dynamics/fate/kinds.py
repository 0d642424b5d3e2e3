"""What can become of one start. Saved results are read with this, so it imports no solver."""

import enum

import numpy as np

from popfit.records import Array, Mask

USED_UP = 1e-12  # of its starting level: a resource on a line of equilibria can stop this near zero


class Fate(enum.StrEnum):
    """Each member is its own spelling in JSON."""

    UNDETERMINED = "undetermined"
    EQUILIBRIUM = "equilibrium"
    FLUCTUATING = "fluctuating"  # for ever: a cycle or chaos
    UNBOUNDED = "unbounded"
    COLLAPSE = "collapse"  # a removal takes a population through zero

    __repr__ = str.__repr__

    @property
    def decided(self) -> bool:
        return self != Fate.UNDETERMINED

    @property
    def settled(self) -> bool:
        """Whether the orbit reaches an attractor, so that each species either persists or is lost."""
        return self in SETTLED


SETTLED = (Fate.EQUILIBRIUM, Fate.FLUCTUATING)


class Oscillation(enum.StrEnum):
    """What `Fate.FLUCTUATING` turns out to be on a closer look."""

    CYCLE = "cycle"
    CHAOTIC = "chaotic"

    __repr__ = str.__repr__


def used_up(start: Array | float, level: Array | float) -> Mask:
    """Whether a state that rests at `level`, at no isolated equilibrium, is lost all the same."""
    return np.less(level, USED_UP * start)

"""The noise that turns an ODE into an SDE: dX = (f(X) + e²X/2) dt + e X dW + d sqrt(X) dW'."""

from dataclasses import dataclass

from popfit.records import Array


@dataclass(frozen=True)
class Diffusion:
    """Each field broadcasts to (B, n), and is zero for a state that is without it."""

    environmental: Array  # e
    demographic: Array  # d
    lost_below: Array  # a state that reaches it is zero until an event or an inflow brings it back

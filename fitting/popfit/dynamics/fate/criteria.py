"""The tests by which a window of a trajectory settles its fate.

Each is built so that a slow process fails it, and does not pass for its own end.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from popfit.dynamics.equilibria.batch import Classified
from popfit.dynamics.equilibria.stability import Stability
from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.fate.windows import Window
from popfit.model.model import Model
from popfit.records import Array, Batch, Indices, Mask
from popfit.solve.formulas import rates

NEAR = 1e-3  # of an equilibrium's densities. Wrong only if an unstable cycle lies closer still
RARE = 1e-9  # of a species' own peak. Rare alone is never lost: it must also go on falling
STEADY = 2e-3  # change of level and swing between windows, in swings. A far slower trend passes for a cycle
FLAT = 2e-5  # swing of a density that the solver's error alone could give
HUGE = 1e30  # times the start and every equilibrium


@dataclass
class Runs(Batch):
    """The trajectories still being followed, and what their earlier windows showed."""

    rows: Indices  # (B,) their numbers among the starts
    state: Array  # (B, n) at the start of the window
    values: Array  # (B, m)
    time: Array  # (B,)
    span: Array  # (B,) of the window
    samples: Indices  # (B,)
    steps: Indices  # (B,) spent so far
    peak: Array  # (B, n)
    ceiling: Array  # (B,) the largest density in the start or in any equilibrium
    moments: Array  # (B, 2, n) level and swing in the last window
    drift: Array  # (B, 2, n) their change since the window before
    doubled: Mask  # (B, 2, n) whether that change was about twice the one before, as a trend's would be
    species: Mask  # (B, n) those that were not being lost
    streak: Indices  # (B,) windows in a row that looked settled, with those species
    rising: Indices  # (B,) windows in a row in which a level rose
    failures: Indices  # (B,) windows whose solve broke down
    collapsible: Mask  # (B, n)
    seed: Array  # (B, 1) a species that underflows is put back at this density, to see whether it can regrow


def judge(
    model: Model, runs: Runs, window: Window, known: Classified, patience: int
) -> tuple[NDArray[np.str_], Indices, Mask]:
    """The fate, equilibrium slot and species that this window shows. Updates what `runs` remembers.

    Irregular fluctuation is accepted only after `patience` steps.
    """
    alive, positive = runs.peak > 0, known.states > 0
    # Only species that this community has, or can give rise to, could upset an equilibrium.
    invasion = np.where(alive[:, None] & ~positive, known.invasion, -np.inf).max(axis=2)
    repelling = (known.within == Stability.UNSTABLE) | (invasion > 0)
    attracting = known.stable_within & (invasion < 0)
    singular = known.stability == Stability.SINGULAR
    near, depth = _closeness(window.end, runs.peak, known)
    captured = near & np.where(singular, depth < 1e-50, attracting & (depth < 1e-6))
    if len((at_singular := np.nonzero(captured & singular))[0]):
        members = at_singular[0]
        captured[at_singular] = ~_regrows(
            model, known.states[at_singular], runs.values[members], alive[members]
        )

    moments = np.stack([window.level, window.swing], axis=1)
    drift = moments - runs.moments
    sinking = window.falling & ((drift[:, 0] < -0.3) | (runs.state <= runs.seed))
    spent = (window.high <= runs.seed) & (window.low >= 0)  # as a resource is, that nothing renews
    lost = ~alive | ((sinking | spent) & (window.high < RARE * runs.peak))
    flat = (window.swing < FLAT) & (np.abs(drift[:, 0]) < FLAT) & (window.low > runs.seed)
    still = (lost | flat).all(axis=1)
    same_species = (positive == ~lost[:, None]).all(axis=2) & known.exists
    steady, exact = _steady(runs, window, drift, known, same_species, repelling, patience)
    settled = (lost | flat | steady).all(axis=1)
    runs.streak = np.where(settled, np.where((runs.species != lost).all(axis=1), runs.streak + 1, 1), 0)
    runs.rising = np.where((drift[:, 0] > 0.05).any(axis=1), runs.rising + 1, 0)
    runs.moments, runs.drift, runs.species = moments, drift, ~lost

    # Rest at an equilibrium that eigenvalues cannot judge, or at one that is not listed, takes more proof.
    here = near & same_species
    resting = still & (runs.streak >= 8) & ~(here & (repelling | singular)).any(axis=1)
    resting &= here.any(axis=1) | ~known.complete
    arrived = np.any(captured, axis=1)
    slot = np.where(arrived, captured.argmax(axis=1), np.where(here.any(axis=1), here.argmax(axis=1), -1))
    fluctuating = ~still & ((runs.streak >= 2) | (lost | flat | exact).all(axis=1))
    size = window.end.max(axis=1) / runs.ceiling
    unbounded = (size > HUGE) | ((runs.rising >= 30) & (size > 1e6))
    kind = np.select(
        [arrived | resting, fluctuating, unbounded],
        [Fate.EQUILIBRIUM, Fate.FLUCTUATING, Fate.UNBOUNDED],
        Fate.UNDETERMINED,
    )
    return kind, slot, np.where(arrived[:, None], positive[np.arange(len(slot)), slot], ~lost)


def _closeness(state: Array, peak: Array, known: Classified) -> tuple[Mask, Array]:
    """(B, E): whether each equilibrium's own species are near it, and how rare the others are."""
    positive = known.states > 0
    distance = np.where(positive, np.abs(state[:, None] / known.states - 1), 0).max(axis=2)
    # Rare means under any threshold that another equilibrium marks, as well as under the species' own peak.
    threshold = np.fmin(peak, 1e3 * np.where(positive, known.states, np.inf).min(axis=1))
    depth = np.where(positive | (state == 0)[:, None], 0, (state / threshold)[:, None]).max(axis=2)
    rivals = np.where(known.exists & (depth < 1e-6), distance, np.inf)
    # Just before a fold there are two equilibria side by side, and being near both says nothing.
    second = np.partition(rivals, 1, axis=1)[:, 1:2] if rivals.shape[1] > 1 else np.inf
    return known.exists & (distance < NEAR) & (distance <= 0.1 * second), depth


def _regrows(model: Model, states: Array, values: Array, alive: Mask) -> Mask:
    """(K,) whether a species grows near each singular equilibrium, whichever rare one dominates."""
    rare = alive & (states == 0)
    probes = states[:, None] + rare[:, None] * np.where(np.eye(states.shape[1]), 1e-40, 1e-70)
    growing = (rates(model, probes, values[:, None]) > 0) | ~rare[..., None]
    return (growing.all(axis=1) & rare).any(axis=1)


def _steady(
    runs: Runs, window: Window, drift: Array, known: Classified, same_species: Mask, repelling: Mask,
    patience: int,
) -> tuple[Mask, Mask]:  # fmt: skip
    """(B, n): whether each species fluctuates as it did in the window before, and whether to many digits."""
    change = np.abs(drift).max(axis=1) / window.swing
    before = np.abs(runs.drift).max(axis=1) / window.swing
    # A spiral changes by about its eigenvalue times the window, so a cycle must be much steadier than that.
    leading = known.eigenvalues[..., 0]
    expected = np.abs(leading.real) * runs.span[:, None]
    slowest = np.where(same_species & (expected > 0), expected, np.inf).min(axis=1, keepdims=True)
    allowed = np.minimum(STEADY, 0.05 * slowest)
    exact = change < 0.1 * allowed
    regular = exact | (change < np.minimum(allowed, before))

    # Chaos never repeats. It counts as steady once it has outlasted the pull of every equilibrium many times
    # over, and shows no trend.
    ratio = drift / runs.drift
    doubled = (ratio > 1.4) & (ratio < 2.8)
    trend, runs.doubled = (doubled & runs.doubled).any(axis=1), doubled
    pulling = same_species & ~repelling
    outlasted = ~(pulling & (expected < 30)).any(axis=1, keepdims=True)
    irregular = outlasted & (change < 0.25) & ~trend
    # A spiral that closes in on a focus which pushes it away can only end as a cycle.
    pushed = known.complete & ~(pulling | (same_species & (leading.imag == 0))).any(axis=1)
    closing = pushed[:, None] & (drift[:, 1] < 0) & (np.abs(drift[:, 0]) < 0.25 * window.swing)
    followed = window.low > runs.seed
    return followed & (regular | ((irregular | closing) & (runs.steps > patience)[:, None])), followed & exact

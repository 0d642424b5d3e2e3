"""Following many starts until each has reached an attractor, and listing the attractors."""

from functools import partial

import numpy as np

from popfit.dynamics.attractors.identify import Sustained, identify
from popfit.dynamics.attractors.oscillation import sample
from popfit.dynamics.attractors.result import NEUTRAL_CYCLES, Attractor
from popfit.dynamics.equilibria.batch import Classified
from popfit.dynamics.equilibria.stability import Stability
from popfit.dynamics.equilibria.system import by_state, names_present, ranges_by_state
from popfit.dynamics.fate.collapse import collapsible, drained
from popfit.dynamics.fate.follow import Fates, fate
from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.fate.probes import TRACE
from popfit.model.model import Model
from popfit.parallel import tracked_map
from popfit.records import Array, Indices, Mask

EFFORTS = (0.05, 0.25, 1, 4)
"""Starts that have not arrived go round again, for longer."""
EFFORT_PER_ROUND = 2500  # shared by the starts in a later round, so that no search runs on for ever
PILOTS = 16
STARTS_PER_TASK = 512
MOST_SUSTAINED = 12

_RESTING = {
    Stability.SINGULAR: "The rates have no derivative here, so only simulation shows that it attracts.",
    Stability.NON_HYPERBOLIC: "An eigenvalue is zero here, so only simulation shows that it attracts.",
}
_CONTINUUM = "Each start comes to rest at a level of its own, as happens when a total is conserved."
_COLLAPSE = (
    "A removal takes a density through zero to negative values, as a fixed harvest does to a small population. If "
    "that is not meant, check that every loss vanishes with the species that suffers it."
)
_NEGATIVE = (
    "A state becomes negative, and then neither cycles nor is chaotic. If it is a density, check that every loss "
    "vanishes with the species that suffers it."
)
_UNSETTLED = (
    "The orbits were still changing when the search ended. They may be settling very slowly, as beside a "
    "bifurcation, or passing ever closer to extinctions."
)
_DRAINED = (
    "The orbits did not settle. The equations can take {} to zero in a finite time, where the solver stops, "
    "so these may be extinctions."
)
_UNBOUNDED = "A population grows without bound: nothing in the model limits it from these starts."


class Catalogue:
    """The attractors found so far at one set of parameter values. A *label* is a place in `found`."""

    def __init__(self, model: Model, values: Array, known: Classified) -> None:
        self.model, self.values, self.known = model, values, known
        self.found: list[Attractor] = []
        self._labels: dict[object, int] = {}
        self._sustained: list[Sustained] = []
        self._rests: dict[object, Array] = {}  # by key: (K, n) unlisted states at which starts have rested
        self._nameless: dict[bytes, Attractor] = {}  # by the species present: why their orbits have no name

    def equilibrium(self, slot: int) -> int:
        """The label of a known equilibrium."""
        state = self.known.states[0, slot]
        named, rates = by_state(self.model, state), by_state(self.model, self.known.invasion[0, slot])
        attractor = Attractor(
            Fate.EQUILIBRIUM,
            names_present(self.model, state > 0),
            state=named,
            range={name: (x, x) for name, x in named.items()},
            invasion_rates={name: rate for name, rate in rates.items() if not named[name]},
            note=_RESTING.get(Stability(self.known.within[0, slot])),
            orbit=state[None],
        )
        return self._label(slot, attractor)

    def settle(self, starts: Array) -> Indices:
        """(B,) the label of the attractor that each of (B, n) `starts` reaches."""
        labels, waiting, states = np.full(len(starts), -1), np.arange(len(starts)), starts
        for number, effort in enumerate(EFFORTS):
            fates = self._fates(states, self._affordable(states, effort) if number else effort)
            with np.errstate(all="ignore"):
                reached = self._reached(fates, starts[waiting] > 0, last=effort == EFFORTS[-1])
            labels[waiting], going = reached, reached < 0
            if not going.any():
                break
            waiting, states = waiting[going], fates.state[going]
            states = np.where((states == 0) & (starts[waiting] > 0), TRACE, states)  # lost is not proved
        return labels

    def _affordable(self, states: Array, effort: float) -> float:
        """The effort for a later round. If it gets a few pilots nowhere, it is not spent on the rest."""
        effort = min(effort, EFFORT_PER_ROUND / len(states))
        if len(states) <= 2 * PILOTS:
            return effort
        pilots = self._fates(states[:: len(states) // PILOTS][:PILOTS], effort)
        return effort if (pilots.kind != Fate.UNDETERMINED).any() else min(effort, 0.02)

    def _fates(self, states: Array, effort: float) -> Fates:
        tasks = np.split(states, range(STARTS_PER_TASK, len(states), STARTS_PER_TASK))
        follow = partial(fate, self.model, parameters=self.values, equilibria=self.known, effort=effort)
        return Fates.joined(tracked_map("Following the starts", follow, tasks))

    def _reached(self, fates: Fates, seeded: Mask, last: bool) -> Indices:
        labels = np.full(len(seeded), -1)
        for slot in np.unique(fates.equilibrium[fates.equilibrium >= 0]).tolist():
            labels[fates.equilibrium == slot] = self.equilibrium(slot)
        if (collapsed := fates.kind == Fate.COLLAPSE).any():
            removed = fates.negative[collapsed].any(axis=0) & collapsible(self.model, self.values[None])[0]
            attractor = Attractor(Fate.COLLAPSE, names_present(self.model, removed), note=_COLLAPSE)
            labels[collapsed] = self._label(_COLLAPSE, attractor)
        negative = fates.negative.any(axis=1) & ~collapsed
        if negative.any():  # not populations, perhaps; their cycles and chaos can be named all the same
            states = fates.state[negative]
            everyone = np.ones(len(states), bool)
            present = (states != 0).any(axis=0)
            labels[negative] = self._moving(states, present, seeded[negative], everyone, _NEGATIVE)
        if (unbounded := fates.kind == Fate.UNBOUNDED).any():
            species = names_present(self.model, fates.present[unbounded].any(axis=0))
            labels[unbounded] = self._label(_UNBOUNDED, Attractor(Fate.UNBOUNDED, species, note=_UNBOUNDED))
        for present in np.unique(fates.present[labels < 0], axis=0):
            here = (labels < 0) & (fates.present == present).all(axis=1)
            resting = here & (fates.kind == Fate.EQUILIBRIUM)
            if resting.any():
                labels[resting] = self._unlisted(fates.state[resting], present)
            if (moving := here & ~resting).any():
                states, ready = fates.state[moving] * present, last | (fates.kind[moving] == Fate.FLUCTUATING)
                excuse = self._why_unsettled(states) if last else None
                labels[moving] = self._moving(states, present, seeded[moving], ready, excuse)
        return labels

    def _why_unsettled(self, states: Array) -> str:
        names = names_present(self.model, drained(self.model, self.values, states))
        return _DRAINED.format(", ".join(names)) if names else _UNSETTLED

    def _unlisted(self, states: Array, present: Mask) -> int:
        """Rest that is at no listed equilibrium: on a line of them, or at one that the search missed."""
        key = ("rest", present.tobytes())
        # Slower starts arrive in later rounds, and may rest elsewhere.
        states = self._rests[key] = np.vstack([self._rests.get(key, states[:0]), states])
        low, high = states.min(axis=0), states.max(axis=0)
        single = bool(self.known.classified[0]) and np.allclose(low, high, rtol=1e-3, atol=0)
        attractor = Attractor(
            Fate.EQUILIBRIUM,
            names_present(self.model, present),
            state=by_state(self.model, states[0]) if single or len(states) == 1 else None,
            range=ranges_by_state(self.model, low, high),
            note="Found by simulation alone." if single else _CONTINUUM,
            orbit=states[:1],
        )
        label = self._label(key, attractor)
        self.found[label] = attractor
        return label

    def _moving(self, states: Array, present: Mask, seeded: Mask, ready: Mask, excuse: str | None) -> Indices:
        """Labels for orbits that share their species. Naming is dear, so it waits for one that is `ready`.

        An orbit left over gets −1, to be followed further, or with an `excuse` is undetermined.
        """
        labels, arrived, face = np.full(len(states), -1), np.zeros(len(states), bool), present.tobytes()

        def join(sustained: Sustained, rows: Indices) -> None:
            rates = sustained.attractor.invasion_rates or {}
            invaders = np.array([rates.get(name, 0) > 0 for name in self.model.states])
            arrived[rows] = True
            # However deep its trough, a species that grows when rare has not been lost.
            if len(rows := rows[~(seeded[rows] & invaders).any(axis=1)]):
                labels[rows] = self._label(sustained, sustained.attractor)

        def gather(sustained: Sustained) -> None:
            rows = np.flatnonzero(~arrived)
            join(sustained, rows[sustained.holds(self.model, states[rows], self.values)])

        on_face = [each for each in self._sustained if (each.chart.present == present).all()]
        for loops in (0, 40, 160):
            if loops and on_face and not arrived.all():
                durations = np.full((~arrived).sum(), loops * on_face[0].pace)
                states[~arrived] = sample(self.model, states[~arrived], self.values, durations, 1)[:, -1]
            for sustained in on_face:
                gather(sustained)
            untried = np.flatnonzero(~arrived & ready & np.isfinite(states).all(axis=1))
            if not len(untried) or face in self._nameless or len(self._sustained) >= MOST_SUSTAINED:
                continue
            named = identify(self.model, states[untried[0]], self.values)
            if isinstance(named, Attractor):
                self._nameless[face] = named
            elif named is not None:
                twin = next((each for each in on_face if self._alike(each, named)), None)
                if twin is None:
                    on_face.append(named)
                    self._sustained.append(named)
                    gather(named)
                join(twin or named, untried[:1])
            else:
                break
        reason = self._nameless.get(face)
        neutral = reason is not None and reason.note == NEUTRAL_CYCLES
        given_up = (labels < 0) & (excuse is not None or neutral)
        if given_up.any():
            # Which species such an orbit seems to have depends on the moment, so none is counted out.
            species = names_present(self.model, present | seeded[given_up].any(axis=0))
            reason = reason or Attractor(Fate.UNDETERMINED, species, note=excuse)
            labels[given_up] = self._label((reason.note, reason.species), reason)
        return labels

    def _alike(self, known: Sustained, new: Sustained) -> bool:
        assert new.attractor.orbit is not None
        points = new.attractor.orbit[:: len(new.attractor.orbit) // 8]
        same_type = known.attractor.type == new.attractor.type
        return same_type and known.holds(self.model, points, self.values).mean() > 0.5

    def _label(self, key: object, attractor: Attractor) -> int:
        if key not in self._labels:
            self._labels[key] = len(self.found)
            self.found.append(attractor)
        return self._labels[key]

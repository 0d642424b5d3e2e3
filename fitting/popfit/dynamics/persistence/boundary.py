"""Where a community ends up when some of its species are missing, and whether those could invade."""

import numpy as np

from popfit.dynamics.attractors.search import attractors
from popfit.dynamics.equilibria.batch import Classified
from popfit.dynamics.equilibria.result import Equilibria
from popfit.dynamics.equilibria.stability import Stability
from popfit.dynamics.equilibria.system import by_state
from popfit.dynamics.fate.follow import fate
from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.persistence.result import BoundarySet
from popfit.model.model import Model
from popfit.records import Array, Mask
from popfit.solve.formulas import rates

STARTS = 16  # on each face
MOST_FACES = 64


def boundary_equilibria(found: Equilibria, within: np.ndarray) -> list[BoundarySet]:
    """Those that are not singular; `within` is the Stability of each against its own species."""
    return [
        BoundarySet(
            Fate.EQUILIBRIUM, point.species, bool(code == Stability.STABLE), point.state, None, growth
        )
        for point, code in zip(found, within, strict=True)
        if (growth := point.invasion_rates) and point.stability != "singular"
    ]


def starts_on_faces(known: Classified, faces: Mask, decades: float = 2) -> Array:
    """(F * STARTS, n) starts on (F, n) faces, up to `decades` below each species' largest equilibrium."""
    largest = np.nan_to_num(np.fmax.reduce(known.states[0], axis=0))
    sizes = np.where(largest > 0, largest, largest.max() or 1.0)
    exponents = np.random.default_rng(0).uniform(-decades, 0.3, (len(faces) * STARTS, len(sizes)))
    return np.repeat(faces, STARTS, axis=0) * sizes * 10**exponents


@np.errstate(all="ignore")
def boundary_attractors(model: Model, values: Array, known: Classified, faces: Mask) -> list[BoundarySet]:
    """Whatever orbits on the (F, n) `faces` end in, other than equilibria. A collapse leaves the face."""
    starts = starts_on_faces(known, faces)
    # A Leslie-Gower predator has no rate at all without its prey.
    starts = starts[np.isfinite(rates(model, starts, values)).all(axis=1)]
    fates = fate(model, starts, values, equilibria=known, effort=0.5)
    restless = starts[fates.kind != Fate.EQUILIBRIUM]
    if not len(restless):
        return []
    found = attractors(model, values, starts=[by_state(model, start) for start in restless])
    return [
        BoundarySet(each.type, each.species, True, None, each.period, each.invasion_rates or {})
        for each in found
        if each.type not in (Fate.EQUILIBRIUM, Fate.COLLAPSE) and len(each.species) < len(model.states)
    ]

"""Is the community permanent: does every species recover, from any start that has them all?"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from popfit.dynamics.allowed import Analysis, refusal
from popfit.dynamics.equilibria.batch import Classified, classify
from popfit.dynamics.equilibria.find import Parameters, equilibria, parameter_values
from popfit.dynamics.equilibria.result import Equilibria
from popfit.dynamics.equilibria.stability import spectra
from popfit.dynamics.equilibria.system import system_at
from popfit.dynamics.fate.collapse import drained
from popfit.dynamics.fate.follow import Fates, fate
from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.persistence import criteria
from popfit.dynamics.persistence.blowup import blow_up
from popfit.dynamics.persistence.boundary import (
    MOST_FACES,
    boundary_attractors,
    boundary_equilibria,
    starts_on_faces,
)
from popfit.dynamics.persistence.result import Basis, BlowUp, BoundarySet, Permanence, Persistence
from popfit.model.model import Model
from popfit.records import Array, Mask


def persistence(model: Model, parameters: Parameters = None, *, preset: str | None = None) -> Persistence:
    """The verdict, with the invasion rates and blow-ups that it rests on."""
    values = parameter_values(model, parameters, preset)
    found, system = equilibria(model, values), system_at(model, values)
    if reason := refusal(Analysis.PERMANENCE, model, values):
        return _undetermined(reason)
    states = np.array([list(point.state.values()) for point in found]).reshape(len(found), system.size)
    boundary = boundary_equilibria(found, spectra(system, states, np.tile(values, (len(found), 1))).within)
    singular = tuple(
        blow_up(system, values, point)
        for point in found
        if point.stability == "singular" and point.invasion_rates
    )
    known, linear = classify(model, values), criteria.lotka_volterra(system, values)
    certain = linear is not None and found.complete and criteria.bounded(*linear)
    faces = np.unique(np.vstack([states > 0, np.eye(system.size, dtype=bool)]), axis=0)
    faces = faces[faces.any(axis=1) & ~faces.all(axis=1)]
    if 0 < len(faces) <= MOST_FACES:
        boundary += boundary_attractors(model, values, known, faces)
    boundary.sort(key=lambda each: len(each.species))
    explored = system.faces is not None and (linear is not None or len(faces) <= MOST_FACES)
    judged = _against(found, boundary, singular) or (certain and _proof(model, boundary))
    if not judged:
        expected = _obstacle(found, boundary, explored) or _by_invasion(model, boundary, singular)
        judged = _by_simulation(model, values, known, expected)
    return replace(judged, boundary=tuple(boundary), singular=singular)


def _not_permanent(reason: str, proved: bool = False) -> Persistence:
    return Persistence(Permanence.NOT_PERMANENT, Basis.PROVED if proved else Basis.NUMERICAL, reason)


def _undetermined(reason: str) -> Persistence:
    return Persistence(Permanence.UNDETERMINED, None, reason)


def _against(
    found: Equilibria, boundary: Sequence[BoundarySet], singular: Sequence[BlowUp]
) -> Persistence | None:
    """Something on the boundary that draws in a community with every species, or nowhere for one to go."""
    ranked = sorted(boundary, key=lambda each: (not each.attracting, each.type != Fate.EQUILIBRIUM))
    if resisting := [each for each in ranked if each.resists]:
        # Any equilibrium among them is a proof, but an attractor is the reason that matters.
        each, proved = resisting[0], found.complete and any(own.type == Fate.EQUILIBRIUM for own in resisting)
        if not each.species:
            return _not_permanent("When all species are rare, they all die out.", proved)
        missing = " or ".join(each.invasion_rates)
        label = each.label[0].upper() + each.label[1:]
        pull = (
            ", so some starts end there"
            if each.attracting
            else ". It is unstable, so only exceptional starts end there"
        )
        return _not_permanent(f"{label} cannot be invaded by {missing}{pull}.", proved)
    for point in singular:
        for direction in point.directions:
            if direction.collapses:
                rare = ", ".join(direction.shares)
                reason = f"When {rare} are rare and in certain proportions, they decline together."
                return _not_permanent(reason, proved=point.complete)
    if found.complete and all(point.invasion_rates for point in found):
        return _not_permanent("No equilibrium has every species, which permanence requires.", proved=True)
    return None


def _proof(model: Model, boundary: Sequence[BoundarySet]) -> Persistence | None:
    """For a bounded Lotka-Volterra system, whose equilibria stand for all its other invariant sets."""
    present, rates = _growth_rates(model, [each for each in boundary if each.type == Fate.EQUILIBRIUM])
    invaded = (rates > 0).any(axis=1).all() and rates[~present].all()
    signs_suffice = invaded and not criteria.loops(criteria.invasion_links(present, rates))
    if not (signs_suffice or criteria.grows_on_average(rates)):
        return None
    reason = "Every smaller community can be invaded, and no loop of invasions can trap the community."
    return Persistence(Permanence.PERMANENT, Basis.PROVED, reason)


def _by_simulation(model: Model, values: Array, known: Classified, expected: Persistence) -> Persistence:
    """The `expected` verdict, unless starts with every species, some of them very rare, speak against it."""
    whole, names = np.ones((2, len(model.states)), dtype=bool), np.array(model.states)
    starts = np.vstack([starts_on_faces(known, whole), starts_on_faces(known, whole, decades=12)])
    if (emptied := drained(model, values, starts)).any():
        reason = (
            f"The losses of {names[emptied][0]} do not shrink in step with its numbers, so from some starts it "
            "reaches zero in a finite time."
        )
        return _not_permanent(reason)
    fates = fate(model, starts, values, equilibria=known, effort=0.25)
    lost = fates.lost(starts > 0) | fates.negative
    if lost.any():
        which = ", ".join(names[lost[lost.any(axis=1).argmax()]])
        return _not_permanent(f"One simulation that started with every species lost {which}.")
    if (fates.kind == Fate.UNBOUNDED).any():
        return _not_permanent("One simulation that started with every species grew without bound.")
    return _unless_unsettled(fates, expected) if expected.verdict == Permanence.PERMANENT else expected


def _unless_unsettled(fates: Fates, permanent: Persistence) -> Persistence:
    """A start that ran out of steps supports permanence only if it was last seen with every species."""
    unsettled = fates.kind == Fate.UNDETERMINED
    # A window without a single value is one in which the solver failed.
    doubtful = unsettled & ~(fates.present & (fates.low > 0)).all(axis=1)
    if doubtful.any():
        reason = (
            f"Every smaller community that was found can be invaded, but {doubtful.sum()} of {len(doubtful)} "
            "simulations stopped unsettled, with a species all but gone or the equations unsolvable."
        )
        return _undetermined(reason)
    remark = f"Of {len(unsettled)} simulations, {unsettled.sum()} had not yet settled."
    return replace(permanent, reason=f"{permanent.reason} {remark}") if unsettled.any() else permanent


def _obstacle(found: Equilibria, boundary: Sequence[BoundarySet], explored: bool) -> Persistence | None:
    if not explored:
        return _undetermined("There are too many smaller communities to examine them all.")
    if found.continua:
        return _undetermined("The equilibria are not isolated, so the end depends on the start.")
    for each in boundary:
        species = " + ".join(each.species)
        if each.type == Fate.UNBOUNDED:
            return _undetermined(f"The test does not apply: {species} alone grows without bound.")
        if each.type == Fate.UNDETERMINED or not each.invasion_rates:
            return _undetermined(f"Simulations of {species} alone did not settle.")
        if not any((rate or 0) > 0 for rate in each.invasion_rates.values()):
            return _undetermined(f"At {each.label} the best invader neither grows nor declines.")
    return None


def _by_invasion(model: Model, boundary: Sequence[BoundarySet], singular: Sequence[BlowUp]) -> Persistence:
    """Every set found can be left. What remains is whether a loop of them attracts."""
    present, rates = _growth_rates(model, boundary)
    labels = [" + ".join(each.species) or "none" for each in boundary]
    turns = []
    for point in singular:
        if not point.complete and point.rates:
            return _undetermined("The flow near the singular equilibrium could not be worked out in full.")
        members = np.array([point.state[name] > 0 for name in model.states])
        shares = np.array(
            [[ray.shares.get(name, 0) > 0 for name in model.states] for ray in point.directions]
        )
        relative = np.array(
            [[ray.invasion_rates.get(name) or 0 for name in model.states] for ray in point.directions]
        )
        if point.directions:
            totals = np.array([[ray.growth_rate] for ray in point.directions])
            turns.append((len(present), criteria.invasion_links(shares, relative)))
            present = np.vstack([present, np.tile(members, (len(totals), 1))])
            rates = np.vstack([rates, np.where(members, 0, relative + totals)])
            labels += [" + ".join(np.array(model.states)[members]) or "none"] * len(totals)
    links = criteria.invasion_links(present, rates)
    for first, own in turns:
        links[first : first + len(own), first : first + len(own)] = own
    for loop in criteria.loops(links) if len(links) else ():
        if not criteria.grows_on_average(rates[loop]):
            chain = "; ".join(dict.fromkeys(labels[index] for index in loop))
            reason = f"Smaller communities replace each other in turn ({chain})"
            if not np.delete(links[loop], loop, axis=1).any() and criteria.grows_on_average(-rates[loop]):
                return _not_permanent(f"{reason}, and each round takes the rare species lower.")
            return _undetermined(f"{reason}, which may take the rare species ever lower.")
    reason = (
        "Every smaller community that was found can be invaded, no loop of invasions traps the community, and "
        "no simulation lost any species."
    )
    return Persistence(Permanence.PERMANENT, Basis.NUMERICAL, reason)


def _growth_rates(model: Model, boundary: Sequence[BoundarySet]) -> tuple[Mask, Array]:
    """(K, n) the species of each set, and every species' long-run growth rate there."""
    shape = (len(boundary), len(model.states))
    present = [[name in each.species for name in model.states] for each in boundary]
    rates = [[each.invasion_rates.get(name) or 0.0 for name in model.states] for each in boundary]
    return np.array(present, dtype=bool).reshape(shape), np.array(rates).reshape(shape)

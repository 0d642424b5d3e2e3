"""Is the community permanent: does every species recover, from any start that has them all?"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from popfit.dynamics.equilibria.batch import Classified, classify
from popfit.dynamics.equilibria.find import Parameters, equilibria, parameter_values
from popfit.dynamics.equilibria.result import Equilibria
from popfit.dynamics.equilibria.stability import spectra
from popfit.dynamics.equilibria.system import system_at
from popfit.dynamics.fate.follow import Fate, Fates, fate
from popfit.dynamics.fate.probes import drained
from popfit.dynamics.persistence.blowup import BlowUp, blow_up
from popfit.dynamics.persistence.boundary import (
    MOST_FACES,
    BoundarySet,
    boundary_attractors,
    boundary_equilibria,
    scattered,
)
from popfit.dynamics.persistence.criteria import (
    bounded,
    grows_on_average,
    invasion_links,
    loops,
    lotka_volterra,
)
from popfit.model.model import Model
from popfit.records import Array, Mask, jsonable

PERMANENT, NOT_PERMANENT, UNDETERMINED = "permanent", "not permanent", "undetermined"
PROVED, NUMERICAL = "proved", "numerical"

Verdict = tuple[str, str | None, str]


@dataclass(frozen=True)
class Persistence:
    verdict: str  # permanent, not permanent or undetermined
    basis: str | None  # proved or numerical; None if undetermined
    reason: str  # a whole sentence
    boundary: tuple[BoundarySet, ...] = ()
    singular: tuple[BlowUp, ...] = ()

    def to_json(self) -> dict[str, Any]:
        return jsonable(self)


def persistence(model: Model, parameters: Parameters = None, *, preset: str | None = None) -> Persistence:
    """The verdict, with the invasion rates and blow-ups that it rests on."""
    values = parameter_values(model, parameters, preset)
    found, system = equilibria(model, values), system_at(model, values)
    if found.forced:
        return Persistence(UNDETERMINED, None, "The test needs equations in which time does not appear.")
    states = np.array([list(point.state.values()) for point in found]).reshape(len(found), system.size)
    boundary = boundary_equilibria(found, spectra(system, states, np.tile(values, (len(found), 1))).within)
    singular = tuple(
        blow_up(system, values, point)
        for point in found
        if point.stability == "singular" and point.invasion_rates
    )
    known, linear = classify(model, values), lotka_volterra(system, values)
    certain = linear is not None and found.complete and bounded(*linear)
    faces = np.unique(np.vstack([states > 0, np.eye(system.size, dtype=bool)]), axis=0)
    faces = faces[faces.any(axis=1) & ~faces.all(axis=1)]
    if 0 < len(faces) <= MOST_FACES:
        boundary += boundary_attractors(model, values, known, faces)
    boundary.sort(key=lambda each: len(each.species))
    explored = system.faces is not None and (linear is not None or len(faces) <= MOST_FACES)
    verdict = _against(found, boundary, singular) or (certain and _proof(model, boundary))
    if not verdict:
        expected = _obstacle(found, boundary, explored) or _by_invasion(model, boundary, singular)
        verdict = _by_simulation(model, values, known, expected)
    return Persistence(*verdict, tuple(boundary), singular)


def _against(
    found: Equilibria, boundary: Sequence[BoundarySet], singular: Sequence[BlowUp]
) -> Verdict | None:
    """Something on the boundary that draws in a community with every species, or nowhere for one to go."""
    ranked = sorted(boundary, key=lambda each: (each.type != "equilibrium", not each.attracting))
    if each := next((each for each in ranked if each.resists), None):
        basis = PROVED if each.type == "equilibrium" and found.complete else NUMERICAL
        if not each.species:
            return NOT_PERMANENT, basis, "When all species are rare, they all die out."
        missing = " or ".join(each.invasion_rates)
        label = each.label[0].upper() + each.label[1:]
        pull = "end there" if each.attracting else "are drawn towards it"
        return NOT_PERMANENT, basis, f"{label} cannot be invaded by {missing}, so some starts {pull}."
    for point in singular:
        for direction in point.directions:
            if direction.collapses:
                rare = ", ".join(direction.shares)
                reason = f"When {rare} are rare and in certain proportions, they decline together."
                return NOT_PERMANENT, PROVED if point.complete else NUMERICAL, reason
    if found.complete and all(point.invasion_rates for point in found):
        return NOT_PERMANENT, PROVED, "No equilibrium has every species, which permanence requires."
    return None


def _proof(model: Model, boundary: Sequence[BoundarySet]) -> Verdict | None:
    """For a bounded Lotka-Volterra system, whose equilibria stand for all its other invariant sets."""
    present, rates = _growth_rates(model, [each for each in boundary if each.type == "equilibrium"])
    signs_suffice = (
        (rates > 0).any(axis=1).all() and rates[~present].all() and not loops(invasion_links(present, rates))
    )
    if not (signs_suffice or grows_on_average(rates)):
        return None
    reason = "Every smaller community can be invaded, and no loop of invasions can trap the community."
    return PERMANENT, PROVED, reason


def _by_simulation(model: Model, values: Array, known: Classified, expected: Verdict) -> Verdict:
    """The `expected` verdict, unless starts with every species, some of them very rare, speak against it."""
    whole, names = np.ones((2, len(model.states)), dtype=bool), np.array(model.states)
    starts = np.vstack([scattered(known, whole), scattered(known, whole, decades=12)])
    if (emptied := drained(model, values, starts)).any():
        reason = (
            f"The losses of {names[emptied][0]} do not shrink in step with its numbers, so from some starts it "
            "reaches zero in a finite time."
        )
        return NOT_PERMANENT, NUMERICAL, reason
    fates = fate(model, starts, values, equilibria=known, effort=0.25)
    lost = ~fates.present & np.isin(fates.kind, (Fate.EQUILIBRIUM, Fate.FLUCTUATING))[:, None]
    lost |= fates.lowest < 0
    if lost.any():
        which = ", ".join(names[lost[lost.any(axis=1).argmax()]])
        return NOT_PERMANENT, NUMERICAL, f"One simulation that started with every species lost {which}."
    if (fates.kind == Fate.UNBOUNDED).any():
        return NOT_PERMANENT, NUMERICAL, "One simulation that started with every species grew without bound."
    return _unless_unsettled(fates, expected) if expected[0] == PERMANENT else expected


def _unless_unsettled(fates: Fates, permanent: Verdict) -> Verdict:
    """A start that ran out of steps supports permanence only if it was last seen with every species."""
    unsettled = fates.kind == Fate.UNDETERMINED
    # A window without a single value is one in which the solver failed.
    doubtful = unsettled & ~(fates.present & (fates.low > 0)).all(axis=1)
    if doubtful.any():
        reason = (
            f"Every smaller community that was found can be invaded, but {doubtful.sum()} of {len(doubtful)} "
            "simulations stopped unsettled, with a species all but gone or the equations unsolvable."
        )
        return UNDETERMINED, None, reason
    remark = (
        f" Of {len(unsettled)} simulations, {unsettled.sum()} had not yet settled." if unsettled.any() else ""
    )
    return PERMANENT, NUMERICAL, permanent[2] + remark


def _obstacle(found: Equilibria, boundary: Sequence[BoundarySet], explored: bool) -> Verdict | None:
    if not explored:
        return UNDETERMINED, None, "There are too many smaller communities to examine them all."
    if found.continua:
        return UNDETERMINED, None, "The equilibria are not isolated, so the end depends on the start."
    for each in boundary:
        species = " + ".join(each.species)
        if each.type == "unbounded":
            return UNDETERMINED, None, f"The test does not apply: {species} alone grows without bound."
        if each.type == "undetermined" or not each.invasion_rates:
            return UNDETERMINED, None, f"Simulations of {species} alone did not settle."
        if not any((rate or 0) > 0 for rate in each.invasion_rates.values()):
            return UNDETERMINED, None, f"At {each.label} the best invader neither grows nor declines."
    return None


def _by_invasion(model: Model, boundary: Sequence[BoundarySet], singular: Sequence[BlowUp]) -> Verdict:
    """Every set found can be left. What remains is whether a loop of them attracts."""
    present, rates = _growth_rates(model, boundary)
    labels = [" + ".join(each.species) or "none" for each in boundary]
    turns = []
    for point in singular:
        if not point.complete and point.rates:
            return (
                UNDETERMINED,
                None,
                "The flow near the singular equilibrium could not be worked out in full.",
            )
        members = np.array([point.state[name] > 0 for name in model.states])
        shares = np.array(
            [[ray.shares.get(name, 0) > 0 for name in model.states] for ray in point.directions]
        )
        relative = np.array(
            [[ray.invasion_rates.get(name) or 0 for name in model.states] for ray in point.directions]
        )
        if point.directions:
            totals = np.array([[ray.growth_rate] for ray in point.directions])
            turns.append((len(present), invasion_links(shares, relative)))
            present = np.vstack([present, np.tile(members, (len(totals), 1))])
            rates = np.vstack([rates, np.where(members, 0, relative + totals)])
            labels += [" + ".join(np.array(model.states)[members]) or "none"] * len(totals)
    links = invasion_links(present, rates)
    for first, own in turns:
        links[first : first + len(own), first : first + len(own)] = own
    for loop in loops(links) if len(links) else ():
        if not grows_on_average(rates[loop]):
            chain = "; ".join(dict.fromkeys(labels[index] for index in loop))
            reason = f"Smaller communities replace each other in turn ({chain})"
            if not np.delete(links[loop], loop, axis=1).any() and grows_on_average(-rates[loop]):
                return NOT_PERMANENT, NUMERICAL, f"{reason}, and each round takes the rare species lower."
            return UNDETERMINED, None, f"{reason}, which may take the rare species ever lower."
    reason = (
        "Every smaller community that was found can be invaded, no loop of invasions traps the community, and "
        "no simulation lost any species."
    )
    return PERMANENT, NUMERICAL, reason


def _growth_rates(model: Model, boundary: Sequence[BoundarySet]) -> tuple[Mask, Array]:
    """(K, n) the species of each set, and every species' long-run growth rate there."""
    shape = (len(boundary), len(model.states))
    present = [[name in each.species for name in model.states] for each in boundary]
    rates = [[each.invasion_rates.get(name) or 0.0 for name in model.states] for each in boundary]
    return np.array(present, dtype=bool).reshape(shape), np.array(rates).reshape(shape)

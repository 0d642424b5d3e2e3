"""Every non-negative equilibrium of a model at one set of parameter values."""

import math
import os
from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import lru_cache
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from popfit.dynamics.allowed import Analysis, forced, refusal
from popfit.dynamics.equilibria.faces import Face, FaceMethod, faces_to_visit, solve_faces
from popfit.dynamics.equilibria.result import Continuum, Equilibria, Equilibrium
from popfit.dynamics.equilibria.stability import Eigenvalues, Stability, kind, spectra
from popfit.dynamics.equilibria.system import MOST_FACES, System, by_state, names_present, system_at
from popfit.errors import InputError
from popfit.model.model import Model, load_model
from popfit.records import Array

Parameters = Mapping[str, float] | ArrayLike | None

_SEARCHED = {
    FaceMethod.NOT_RATIONAL: "The equations are not ratios of polynomials",
    FaceMethod.OVER_BUDGET: "Exact algebra would take too long for {}",
    FaceMethod.DEGENERATE: "The equations do not fix the densities of {}",
}
_MOST_NAMED = 4


def equilibria(
    model: str | os.PathLike[str] | Model, parameters: Parameters = None, *, preset: str | None = None
) -> Equilibria:
    """Every non-negative equilibrium, with its stability.

    `parameters` changes some of the model's (or the preset's) values by name, or gives all m in order.
    """
    model = load_model(model)
    # Several analyses ask for the same point, and each gets a copy that it cannot spoil for the next.
    return deepcopy(_equilibria(model, tuple(parameter_values(model, parameters, preset).tolist())))


def parameter_values(model: Model, parameters: Parameters, preset: str | None = None) -> Array:
    """(m,) values from a preset and either a mapping of changes or a whole vector."""
    if parameters is None or hasattr(parameters, "keys"):
        return model.values(preset, cast(Mapping[str, float] | None, parameters))
    try:
        changes = dict(zip(model.parameters, map(float, np.asarray(parameters)), strict=True))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"model {model.name}: give parameters as {{name: value}}, or as {len(model.parameters)} numbers "
            f"in the order {', '.join(model.parameters)}."
        ) from error
    return model.values(preset, changes)


def defined_system(model: Model, values: Array) -> System:
    system = system_at(model, values)
    if not system.defined(values[None])[0]:
        zeros = ", ".join(
            f"{name} = 0" for name, value in zip(model.parameters, values, strict=True) if not value
        )
        raise InputError(
            f"model {model.name}: with {zeros or 'these values'} the equations are undefined. Choose values that "
            "neither divide by zero nor take the root or log of a negative number."
        )
    return system


@lru_cache(maxsize=32)
def _equilibria(model: Model, given: tuple[float, ...]) -> Equilibria:
    values = np.array(given)
    system = defined_system(model, values)
    if reason := refusal(Analysis.EQUILIBRIA, model, values):
        return Equilibria(model.name, model.states, (), False, (reason,), forced=forced(model, values))
    faces = list(solve_faces(system, values, faces_to_visit(system, values[None])))
    states = np.vstack([np.empty((0, system.size)), *(face.states for face in faces)])
    error = np.concatenate([np.empty(0), *(face.error for face in faces)])
    found = spectra(system, states, np.tile(values, (len(states), 1)), error)
    points = tuple(
        _describe(model, *entries)
        for entries in zip(states, found.eigenvalues, found.stability, found.invasion, strict=True)
    )
    continua = tuple(
        Continuum(names_present(model, face.present), face.dimension, by_state(model, face.example))
        for face in faces
        if face.example is not None
    )
    notes = [*_continuum_notes(continua), *_search_notes(model, faces)]
    if system.faces is None:
        notes.append(
            f"With {system.size} states there are more than {MOST_FACES:,} combinations of species to try, "
            f"so only {len(faces)} were: none, each alone, all but each, all together, and those that "
            "simulations end with. Other equilibria, stable ones included, may exist."
        )
    return Equilibria(model.name, model.states, points, not notes, tuple(notes), continua)


def _describe(
    model: Model, state: Array, eigenvalues: Eigenvalues, code: int, invasion: Array
) -> Equilibrium:
    stability = Stability(code)
    frequencies = np.abs(eigenvalues.imag[eigenvalues.imag != 0])
    return Equilibrium(
        state=by_state(model, state),
        species=names_present(model, state > 0),
        eigenvalues=None if stability == Stability.SINGULAR else tuple(eigenvalues.tolist()),
        stability=stability.word,
        kind=kind(eigenvalues),
        return_time=float(-1 / eigenvalues[0].real) if stability == Stability.STABLE else None,
        period=float(2 * math.pi / frequencies[0]) if len(frequencies) else None,
        invasion_rates={
            name: None if math.isnan(rate) else rate
            for name, rate, density in zip(model.states, invasion.tolist(), state, strict=True)
            if density == 0
        },
    )


def _continuum_notes(continua: Sequence[Continuum]) -> list[str]:
    shapes = {1: "line", 2: "surface"}
    notes = [
        f"With {' + '.join(each.species)} present there is a whole "
        f"{shapes.get(each.dimension, f'{each.dimension}-dimensional set')} of equilibria, "
        f"such as {', '.join(f'{name} = {each.example[name]:.4g}' for name in each.species)}."
        for each in continua[:_MOST_NAMED]
    ]
    if len(continua) > _MOST_NAMED:
        notes.append(f"So there is for {len(continua) - _MOST_NAMED:,} more combinations of species.")
    if continua:
        notes.append(
            "Such equilibria are not listed. Which of them is reached depends on the start, as when a "
            "total is conserved or two competitors are exactly matched."
        )
    return notes


def _search_notes(model: Model, faces: Sequence[Face]) -> list[str]:
    notes = []
    for method, cause in _SEARCHED.items():
        searched = [face.present for face in faces if face.method == method and face.example is None]
        if searched:
            names = [" + ".join(names_present(model, present)) or "no species" for present in searched]
            which = (
                "; ".join(names) if len(names) <= _MOST_NAMED else f"{len(names):,} combinations of species"
            )
            notes.append(
                f"{cause.format(which)}, so equilibria were found by search and some may be missing."
            )
    return notes

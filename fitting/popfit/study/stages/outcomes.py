"""The posterior carried through to the ecology: how probable each long-run outcome is."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from popfit.long_run.communities import Community, communities, last_start
from popfit.parallel import parallel_map
from popfit.progress import track
from popfit.records import Array, Mask, jsonable
from popfit.study.stage import Candidate, Output, Run

if TYPE_CHECKING:
    import pandas as pd

    from popfit.dynamics.equilibria.batch import Classified
    from popfit.dynamics.equilibria.system import System
    from popfit.estimate.posterior.posterior import Posterior
    from popfit.likelihood.design import Culture
    from popfit.model.model import Model

DRAWS = 2000
MOST_EQUILIBRIA = 200_000  # over all draws: a large community gets fewer draws
EFFORT = 0.5
_TASK = 250  # draws


def weigh_outcomes(run: Run, candidate: Candidate, posterior: Posterior) -> Output[None]:
    record = outcome_odds(candidate, posterior.thinned(DRAWS))
    record["converged"] = bool(posterior.converged)
    record["monte_carlo_error"] = 0.5 / np.sqrt(np.clip(posterior.smallest_ess, 1, record["draws"]))
    return Output(
        [{"outcomes": record}],
        drawing={"states_are_species": _system(candidate).states_are_species},
        tables={"outcomes": _table(record["equilibria"])} if record["equilibria"] else {},
    )


def outcome_odds(candidate: Candidate, draws: Array) -> dict[str, Any]:
    """The keys draws, equilibria and fates of the record, from (S, k) draws, which are thinned if need be."""
    from popfit.dynamics.equilibria.batch import classify
    from popfit.dynamics.equilibria.system import MOST_FACES
    from popfit.dynamics.outcomes.odds import odds

    model, system = candidate.model, _system(candidate)
    faces = MOST_FACES if system.faces is None else max(len(system.faces), 1)
    count = min(len(draws), int(np.clip(MOST_EQUILIBRIA // faces, 200, DRAWS)))
    draws = draws[np.linspace(0, len(draws) - 1, count).round().astype(int)]
    points = candidate.points(draws)
    found = {label: classify(model, values) for label, values in points.items()}
    started = [
        part for each in communities(candidate.likelihood) for part in _by_fitted_fate(candidate, each)
    ]
    fates = []
    with track(f"Long-run outcomes of {candidate.name}", len(started)) as advance:
        for community in started:
            label = "" if "" in points else community.treatment
            fates.append(_fate_odds(candidate, community, draws, points[label], found[label]))
            advance()
    equilibria = [
        jsonable(odds(model.states, each)) | ({"treatment": label} if label else {})
        for label, each in found.items()
        if each.classified.any() or not system.forced
    ]
    fates.sort(key=lambda fate: -len(fate["introduced"]))
    return {"draws": count, "equilibria": equilibria, "fates": fates}


def _system(candidate: Candidate) -> System:
    from popfit.dynamics.equilibria.system import system_at

    return system_at(candidate.model, next(iter(candidate.points().values())))


def _by_fitted_fate(candidate: Candidate, community: Community) -> list[Community]:
    """Cultures whose own starts send them different ways. Pooled, their shares would pass for uncertainty."""
    from popfit.dynamics.fate.follow import fate

    if len(community.cultures) == 1:
        return [community]
    likelihood, x = candidate.likelihood, candidate.fit.x
    starts = np.vstack([last_start(likelihood, x[None], culture) for culture in community.cultures])
    fates = fate(candidate.model, starts, likelihood.model_values(x, community.treatment), t0=community.time)
    alike: dict[bytes, list[Culture]] = {}
    for culture, present in zip(community.cultures, fates.present, strict=True):
        alike.setdefault(present.tobytes(), []).append(culture)
    return [Community(tuple(cultures), community.time) for cultures in alike.values()]


def _fate_odds(
    candidate: Candidate, community: Community, draws: Array, values: Array, found: Classified
) -> dict[str, Any]:
    """Cultures with starts of their own take turns, so the odds are those of one picked at random."""
    from popfit.dynamics.outcomes.odds import fate_odds

    model, cultures = candidate.model, community.cultures[: len(draws)]
    starts = np.empty((len(draws), len(model.states)))
    for turn, culture in enumerate(cultures):
        starts[turn :: len(cultures)] = last_start(
            candidate.likelihood, draws[turn :: len(cultures)], culture
        )
    parts = np.split(np.arange(len(draws)), range(_TASK, len(draws), _TASK))
    tasks = [(model, starts[rows], values[rows], found.select(rows), community.time) for rows in parts]
    kind, present, collapsed = (
        np.concatenate(column) for column in zip(*parallel_map(_follow, tasks), strict=True)
    )
    introduced = ((starts > 0) | present).any(axis=0)
    summary = jsonable(fate_odds(model.states, kind, present, collapsed))
    names = [name for name, here in zip(model.states, introduced, strict=True) if here]
    treatments = {culture.treatment for culture in community.cultures}
    return {
        "cultures": community.labels,
        "treatment": treatments.pop() if len(treatments) == 1 else "",
        "own_starts": len({culture.fitted_initial for culture in cultures}) > 1,
        "introduced": names,
        **summary,
        "persists": {name: summary["persists"][name] for name in names},
        "all_persist": sum(end["probability"] for end in summary["ends"] if end["persisting"] == names),
    }


def _follow(task: tuple[Model, Array, Array, Classified, float]) -> tuple[np.ndarray, Mask, Mask]:
    from popfit.dynamics.fate.follow import fate

    model, starts, values, found, time = task
    fates = fate(model, starts, values, equilibria=found, effort=EFFORT, t0=time)
    return fates.kind, fates.present, np.any(fates.collapsed, axis=1)


def _table(equilibria: list[dict[str, Any]]) -> pd.DataFrame:
    import pandas as pd

    rows = [
        ({"treatment": each["treatment"]} if "treatment" in each else {})
        | community
        | {"species": " + ".join(community["species"]) or "none"}
        | {"leading_eigenvalue": community["leading_eigenvalue"] or {}}
        for each in equilibria
        for community in each["communities"]
    ]
    return pd.json_normalize(rows)

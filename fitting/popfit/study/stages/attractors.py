"""Everything that the fitted model can end up doing, from any start."""

from dataclasses import replace

import numpy as np

from popfit.long_run.communities import communities, last_start
from popfit.records import Array
from popfit.study.stage import Candidate, Output, Run

STARTS = 100


def find_attractors(run: Run, candidate: Candidate) -> Output[None] | None:
    from popfit.dynamics.attractors.search import survey
    from popfit.dynamics.equilibria.system import system_at

    model, listed, drawn = candidate.model, [], []
    for label, values in candidate.points().items():
        if system_at(model, values).forced:  # the equilibria's notes say why there is nothing to find
            continue
        cultures = _full_cultures(candidate, label)
        given = np.reshape(list(cultures.values()), (-1, len(model.states)))
        found = survey(model, values, STARTS, given, seed=run.settings.seed)
        record = replace(found, starts=()).to_json()
        for place, each in enumerate(record["attractors"]):
            each["cultures"] = [
                c for c, start in zip(cultures, found.starts, strict=True) if start.attractor == place
            ]
            listed.append(each | ({"treatment": label} if label else {}))
        drawn.append({"treatment": label, "record": record, "orbits": [each.orbit for each in found]})
    return Output([{"attractors": listed}], drawing={"searches": drawn}) if drawn else None


def _full_cultures(candidate: Candidate, treatment: str) -> dict[str, Array]:
    """The (n,) start of each culture that has every species; the others never leave their own face."""
    starts = {
        culture.label: last_start(candidate.likelihood, candidate.fit.x[None], culture)[0]
        for community in communities(candidate.likelihood)
        for culture in community.cultures
        if treatment in ("", culture.treatment)
    }
    return {label: start for label, start in starts.items() if (start > 0).all()}

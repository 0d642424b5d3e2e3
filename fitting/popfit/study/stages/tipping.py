"""How far each fitted parameter is from a value at which the outcome changes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from popfit.records import jsonable
from popfit.study.stage import Candidate, Output, Run

if TYPE_CHECKING:
    import pandas as pd

    from popfit.dynamics.outcomes.tipping import Tipping


def find_tipping_points(run: Run, candidate: Candidate) -> Output[None] | None:
    from popfit.dynamics.equilibria.system import system_at
    from popfit.dynamics.outcomes.tipping import FARTHEST, tipping_points

    found = {
        label: tipping_points(candidate.model, values)
        for label, values in candidate.points().items()
        if not system_at(candidate.model, values).forced
    }
    if not found:
        return None
    records: list[dict[str, Any]] = [
        jsonable(each) | {"farthest_factor": FARTHEST} | ({"treatment": label} if label else {})
        for label, each in found.items()
    ]
    tipped = any(each.points for each in found.values())
    return Output([{"tipping": records}], tables={"tipping": _table(found)} if tipped else {})


def _table(found: dict[str, Tipping]) -> pd.DataFrame:
    import pandas as pd

    from popfit.dynamics.outcomes.attractor_sets import outcome_label

    return pd.DataFrame(
        ({"treatment": label} if label else {}) | jsonable(point) | {"outcome": outcome_label(point.outcome)}
        for label, each in found.items()
        for point in each.points
    )

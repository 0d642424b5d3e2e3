"""How often each long-run outcome occurs among the bootstrap's refits."""

from __future__ import annotations

from typing import TYPE_CHECKING

from popfit.study.stage import Candidate, Output, Run
from popfit.study.stages.outcomes import outcome_odds

if TYPE_CHECKING:
    from popfit.estimate.bootstrap.intervals import Bootstrap


def count_outcomes(run: Run, candidate: Candidate, resampled: Bootstrap) -> Output[None]:
    from popfit.estimate.alternatives import undetermined_rates

    # Refits leave an undetermined value about where they found it, and their agreement would pass for certainty.
    if loose := undetermined_rates(candidate.fit):
        return Output([{"bootstrap": {"outcomes": None, "outcomes_withheld_for": loose}}])
    return Output([{"bootstrap": {"outcomes": outcome_odds(candidate, resampled.draws)}}])

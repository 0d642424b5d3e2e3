"""Which sources to try, and what came of them.

Counts that scatter more than their noise model allows pass for process noise. So each source is tried with another
noise model too, is judged by its best with either, and gets no credit for what is only counting error.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from popfit.errors import InputError, NoResultError
from popfit.estimate.scatter.attempts import Attempt, Baseline
from popfit.estimate.scatter.choice import Exploration
from popfit.estimate.scatter.sources import clearly_differing, try_both, try_effects, try_process
from popfit.estimate.variation import MARGIN, ScatterSource
from popfit.parallel import parallel_map
from popfit.progress import track

_SINGLE = {ScatterSource.REPLICATES: try_effects, ScatterSource.PROCESS: try_process}


def explore(baselines: Sequence[Baseline]) -> Exploration:
    """The first has the study's own noise model."""
    found = {(ScatterSource.COUNTING, base): [base.alone] for base in baselines}

    def score(source: ScatterSource, base: Baseline) -> float:
        return min((each.score for each in found.get((source, base), ())), default=math.inf)

    with track(f"Finding where the scatter comes from in {baselines[0].fit.name}"):
        tasks = [(source, base) for source in _SINGLE for base in baselines]
        found |= zip(tasks, parallel_map(_try, tasks), strict=True)
        best = min(found, key=lambda key: score(*key))[1]
        if all(score(source, best) < score(ScatterSource.COUNTING, best) - MARGIN for source in _SINGLE):
            process, effects = found[ScatterSource.PROCESS, best], found[ScatterSource.REPLICATES, best]
            found[ScatterSource.BOTH, best] = try_both(best, process[0], effects)
        leading = [
            min(((source, base) for base in baselines), key=lambda key: score(*key))
            for source in ScatterSource
        ]
        scores = {key[0]: score(*key) for key in leading if math.isfinite(score(*key))}
        finals = {source: found[source, base][-1] for source, base in leading if source in scores}
        trials = tuple(each.trial for own in found.values() for each in own)
        starts = {source: (each.additions, each.values) for source, each in finals.items()}
        exploration = Exploration(baselines[0].declared, trials, scores, starts)
        if exploration.favourite == ScatterSource.REPLICATES:
            return replace(exploration, clear=clearly_differing(finals[ScatterSource.REPLICATES]))
    return exploration


def _try(task: tuple[ScatterSource, Baseline]) -> list[Attempt]:
    """One that could not be tried is recorded, with the reason."""
    source, base = task
    try:
        return _SINGLE[source](base)
    except (InputError, NoResultError) as refusal:
        return [base.untried(source, f"Not tried: {refusal}")]

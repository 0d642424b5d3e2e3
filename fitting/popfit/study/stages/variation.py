"""Giving rival models the same sources of scatter, where each has chosen its own."""

from popfit.estimate.fit import like_for_like
from popfit.study.stage import Candidate, Output, Run


def match_rivals(run: Run, candidate: Candidate) -> Output[None] | None:
    """Those of the best model. A worse one would take up its own misfit as scatter, and seem the better for it."""
    own = candidate.fit.variation
    chosen = {name: each.fit.variation for name, each in run.candidates.items() if each.fit.variation}
    if not own:
        return None
    best = min(chosen, key=lambda name: chosen[name].exploration.score)
    if chosen[best].kept == own.kept:
        return None
    matched = like_for_like(candidate.fit, run.candidates[best].fit, run.settings.seed, run.settings.starts)
    warning = (
        f"{best} allows for {chosen[best].kept}, which could not be fitted to {candidate.name}. Their comparison is "
        "therefore partly one of how they treat the scatter."
    )
    return Output(fit=matched) if matched else Output(warnings=[warning])

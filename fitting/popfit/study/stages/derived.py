"""The study's derived quantities at the fit, with their standard errors."""

from popfit.study.stage import Candidate, Output, Run


def derive(run: Run, candidate: Candidate) -> Output[None] | None:
    derived = {
        label: {"formula": formula} | vars(estimate)
        for name, formula in candidate.derived.items()
        for label, estimate in candidate.fit.derive({name: formula}).items()
    }
    return Output([{"derived": derived}]) if derived else None

"""Rank the fitted models."""

from popfit.errors import InputError
from popfit.estimate.compare import Comparison, compare
from popfit.study.stage import Output, Run


def compare_models(run: Run) -> Output[Comparison]:
    try:
        comparison = compare([candidate.fit for candidate in run.candidates.values()])
    except InputError as refusal:  # each fit is still worth reporting by itself
        return Output(warnings=[f"The models are not ranked. {refusal}"])
    return Output([{"comparison": comparison.to_json()}], product=comparison)

"""Hold each posterior against the observations: bands, leave-one-out scores and the file for ArviZ."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

from popfit.study.stage import Candidate, Output, Run

if TYPE_CHECKING:
    from popfit.data.dataset import Dataset
    from popfit.estimate.compare import Comparison
    from popfit.estimate.posterior.loo import Loo
    from popfit.estimate.posterior.posterior import Posterior


def check_predictions(run: Run, candidate: Candidate, posterior: Posterior) -> Output[Loo]:
    from popfit.estimate.posterior import exchange
    from popfit.estimate.posterior.loo import comparison_rows, leave_one_out, obstacle
    from popfit.estimate.posterior.predictive import predictive
    from popfit.progress import track
    from popfit.study.bands import bands

    with track(f"Checking the predictions of {candidate.name}"):
        scores = predictive(posterior)
        series, coverage = bands(posterior, scores)
        reason = obstacle(posterior, scores)
        loo = None if reason else leave_one_out(posterior, scores)
    scored: dict[str, object] = {"skipped": reason}
    if loo is not None:
        own = comparison_rows({candidate.name: loo})[candidate.name]
        scored |= {key: value for key, value in own.items() if not key.startswith("delta")}
    return Output(
        [{"posterior": {"coverage": coverage, "loo": scored}}],
        drawing={"series": series},
        files={"posterior.nc": partial(exchange.write, exchange.groups(posterior, scores))},
        warnings=[] if loo is None else _pareto_warnings(loo, candidate.likelihood.data),
        product=loo,
    )


def compare_predictions(run: Run, comparison: Comparison, scored: Mapping[str, Loo]) -> Output[None]:
    """Only where the fits could be compared, which means that their likelihoods are on one scale."""
    from popfit.estimate.posterior.loo import comparison_rows

    return Output(comparison=comparison_rows(scored))


def _pareto_warnings(loo: Loo, data: Dataset) -> list[str]:
    count = int(loo.unreliable.sum())
    if not count:
        return []
    return [
        f"The leave-one-out score is too hopeful: Pareto k exceeds {loo.k_limit:.2g} for {count:,} of "
        f"{len(data):,} observations ({data.locate(loo.unreliable)}), each of which sways the posterior by "
        "itself. Check those values, or compare the models with --forecast."
    ]

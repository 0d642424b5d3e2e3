"""Run every stage on every model, so that one failure costs only what depended on it."""

import errno
import os
import traceback
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, product
from pathlib import Path

from popfit.errors import InputError, NoResultError, PopfitError
from popfit.parallel import dismiss_processes
from popfit.progress import announce
from popfit.results.records.study import Failure
from popfit.study.ledger import Ledger
from popfit.study.stage import Candidate, Need, Output, Product, Run, RunOptions, Stage

Products = dict[tuple[str, str | None], object]  # by stage, and by model or None for the whole study

_NO_ROOM = {errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)}


def run_stages(
    stages: Sequence[Stage[object]],
    candidates: Sequence[Candidate],
    settings: RunOptions,
    checkpoints: Path,
    ledger: Ledger,
) -> Run:
    """Enter each stage's output in `ledger`, and return the state after the last."""
    run = Run(settings, {candidate.name: candidate for candidate in candidates}, checkpoints)
    products: Products = {}
    for stage, candidate in product(stages, candidates):
        if stage.when(settings) and not stage.when(RunOptions()) and (lack := _lack(stage, candidate)):
            raise InputError(lack)  # the user asked for this stage, and should not wait for a fit to hear so
    for _, parts in groupby(stages, lambda stage: stage.name):
        for stage in (part for part in parts if part.when(settings)):
            run = _run_stage(stage, run, products, ledger)
        dismiss_processes()  # or their memory would add to that of every later stage
    return run


def _run_stage(stage: Stage[object], run: Run, products: Products, ledger: Ledger) -> Run:
    models: list[str | None] = [*run.candidates] if stage.per_model else [None]
    for model in models:
        given = [_supply(need, run, model, products) for need in stage.needs]
        if any(need.required and each is None for need, each in zip(stage.needs, given, strict=True)):
            continue
        subject = [] if model is None else [run.candidates[model]]
        if subject and (lack := _lack(stage, subject[0])):
            ledger.enter(model, Output(warnings=[lack]))
            continue
        if output := attempt(stage, [run, *subject, *given], model, ledger):
            if output.product is not None:
                products[stage.name, model] = output.product
            if output.fit is not None and model is not None:
                refitted = replace(run.candidates[model], likelihood=output.fit.likelihood, best=output.fit)
                run = replace(run, candidates={**run.candidates, model: refitted})
    fitted = {name: candidate for name, candidate in run.candidates.items() if candidate.best is not None}
    if not fitted:
        raise _nothing_fitted(ledger.failures)
    return replace(run, candidates=fitted)


def _lack(stage: Stage[object], candidate: Candidate) -> str:
    return next(filter(None, (candidate.likelihood.lacks(each, stage.title) for each in stage.asks)), "")


def _supply(need: Need, run: Run, model: str | None, products: Products) -> object:
    source = need.stage.name
    if need.by_model:
        return {name: products[source, name] for name in run.candidates if (source, name) in products} or None
    return products.get((source, model if need.stage.per_model else None))


def attempt(
    stage: Stage[Product], arguments: Sequence[object], model: str | None, ledger: Ledger
) -> Output[Product] | None:
    try:
        output = stage.work(*arguments)
        if output is not None:
            ledger.enter(model, output)
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            raise  # what is left would be a poor exchange for the earlier results
        fault = f"An unexpected {type(error).__name__} ({error}). This is a fault in popfit."
        message = str(error) if isinstance(error, PopfitError) else fault
        failure = Failure(stage.name, stage.title, model, message, bad_input=isinstance(error, InputError))
        ledger.failures.append(failure)
        announce(str(failure))
        if os.environ.get("POPFIT_TRACEBACK"):
            announce(traceback.format_exc())
        return None
    return output


def _nothing_fitted(failures: Sequence[Failure]) -> PopfitError:
    bad_input = all(failure.bad_input for failure in failures)
    reasons = "\n".join(f"{failure.model}: {failure.message}" for failure in failures)
    return (InputError if bad_input else NoResultError)(f"No model could be fitted.\n{reasons}")

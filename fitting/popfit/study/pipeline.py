"""Run every stage on every model, so that one failure costs only what depended on it."""

import errno
import os
import traceback
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from popfit.errors import InputError, NoResultError, PopfitError
from popfit.parallel import dismiss_processes
from popfit.progress import announce
from popfit.study.ledger import Failure, Ledger
from popfit.study.stage import Candidate, Output, Run, RunOptions, Stage

_NO_ROOM = {errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)}


def run_stages(
    stages: Sequence[Stage],
    candidates: Sequence[Candidate],
    settings: RunOptions,
    checkpoints: Path,
    ledger: Ledger,
) -> Run:
    """Enter each stage's output in `ledger`, and return the state after the last."""
    run = Run(settings, {candidate.name: candidate for candidate in candidates}, checkpoints)
    for stage in stages:
        if not stage.wanted(settings):
            continue
        if stage.each_model is not None:
            for name, candidate in run.candidates.items():
                output = attempt(partial(stage.each_model, run, candidate), stage, name, ledger)
                if output is not None:
                    earlier = {**candidate.earlier, stage.name: output.value}
                    best = candidate.best if output.fit is None else output.fit
                    advanced = replace(candidate, best=best, earlier=earlier)
                    run = replace(run, candidates={**run.candidates, name: advanced})
            run = replace(run, candidates={n: c for n, c in run.candidates.items() if c.best is not None})
            if not run.candidates:
                raise _nothing_fitted(ledger.failures)
        if stage.whole_study is not None:
            output = attempt(partial(stage.whole_study, run), stage, None, ledger)
            if output is not None:
                run = replace(run, earlier={**run.earlier, stage.name: output.value})
        dismiss_processes()  # or their memory would add to that of every later stage
    return run


def attempt(
    work: Callable[[], Output | None], stage: Stage, model: str | None, ledger: Ledger
) -> Output | None:
    try:
        output = work()
        if output is not None:
            ledger.enter(stage.name, model, output)
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            raise  # what is left would be a poor exchange for the earlier results
        failure = Failure(stage.name, stage.title, model, error)
        ledger.failures.append(failure)
        announce(str(failure))
        if os.environ.get("POPFIT_TRACEBACK"):
            announce(traceback.format_exc())
        return None
    return output


def _nothing_fitted(failures: Sequence[Failure]) -> PopfitError:
    bad_input = all(isinstance(failure.error, InputError) for failure in failures)
    reasons = "\n".join(f"{failure.model}: {failure.message}" for failure in failures)
    return (InputError if bad_input else NoResultError)(f"No model could be fitted.\n{reasons}")

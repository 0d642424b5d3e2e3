"""A study from start to saved results."""

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from popfit.errors import InputError
from popfit.records import jsonable
from popfit.results.export import file_stems
from popfit.results.folder import RESULTS_FILE, claim
from popfit.results.records.study import DataRecord
from popfit.results.saved import FORMAT, Results
from popfit.results.tables import comparison_table, parameter_table
from popfit.study.file.study import Study
from popfit.study.ledger import Ledger
from popfit.study.pipeline import STAGES
from popfit.study.provenance import reproduction
from popfit.study.runner import attempt, run_stages
from popfit.study.stage import Output, RunOptions, Stage, whole_study

Draw = Callable[[Results, Path], Sequence[str]]
"""Writes the report of some results into a folder, and returns its opening sentences."""

REPORT_STAGE = "report"


def settings_for(study: Study, seed: int | None, bootstrap: int = 0, **switches: bool) -> RunOptions:
    """The study's settings with the caller's choices on top."""
    for name, count in (("seed", seed), ("bootstrap", bootstrap)):
        if count is not None and not (hasattr(count, "__index__") and 0 <= count < 2**63):
            raise InputError(f"{name} must be a whole number, 0 or more, not {count!r}.")
    seed = study.settings.seed if seed is None else int(seed)
    return replace(study.settings, seed=seed, bootstrap=int(bootstrap), **switches)


def default_folder(name: str) -> Path:
    return Path("reports") / file_stems([name])[name]


def execute(
    study: Study,
    settings: RunOptions,
    folder: str | os.PathLike[str],
    draw: Draw,
    stages: Sequence[Stage[object]] = STAGES,
) -> tuple[Results, Sequence[str]]:
    """Run the stages, draw the report, and only then replace what `folder` held.

    Returns the saved results and the report's opening sentences.
    """
    folder = Path(folder)
    heading = {"format": FORMAT, "title": study.title, "seed": settings.seed, "simulated": study.simulated}
    reproduce = reproduction(study, settings)
    with claim(folder) as workspace:
        draft = workspace.draft
        ledger = Ledger(draft, (candidate.name for candidate in study.candidates), study.simulated)
        _enter_data(study, ledger)
        run = run_stages(stages, study.candidates, settings, workspace.checkpoints, ledger)

        def record() -> dict[str, Any]:
            return jsonable(heading | ledger.to_json(run) | {"reproduce": reproduce})

        drafted = Results(draft, record())
        _write_tables(drafted, ledger)
        report = whole_study(
            REPORT_STAGE, "Drawing the report", lambda _: Output(product=draw(drafted, draft))
        )
        opening = attempt(report, [run], None, ledger)
        results = Results(folder, record())
        text = json.dumps(results.record, indent=1, allow_nan=False)
        (draft / RESULTS_FILE).write_text(text + "\n", encoding="utf-8")
        workspace.publish()
        if not ledger.failures:
            workspace.forget_checkpoints()
    return results, (opening and opening.product) or ()


def _enter_data(study: Study, ledger: Ledger) -> None:
    first = study.candidates[0]
    for rival in study.candidates:
        summary = rival.likelihood.data.summary
        ledger.enter(None, Output(warnings=summary.warnings))
        if rival is first or rival.likelihood.data is not first.likelihood.data:
            ledger.enter(
                None if rival is first else rival.name, Output([DataRecord(summary, summary.lines())])
            )


def _write_tables(results: Results, ledger: Ledger) -> None:
    """These come last because any stage may add columns to them."""
    if results.comparison:
        ledger.write_table("comparison", None, comparison_table(results.record))
    for name, model in results.models.items():
        ledger.write_table("parameters", name, parameter_table(model).reset_index())

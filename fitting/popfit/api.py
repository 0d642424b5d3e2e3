"""Where a study meets its report: the study layer saves results, and is handed the step that draws them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from popfit.parallel import workers
from popfit.progress import track
from popfit.results.folder import FIGURES_FOLDER, REPORT_FILE, claim
from popfit.results.saved import Results, load_results, require_drawings

if TYPE_CHECKING:
    from popfit.study.file.study import DataSource


def run_study(
    study: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    data: DataSource | None = None,
    mcmc: bool = True,
    profile: bool = False,
    bootstrap: int = 0,
    forecast: bool = False,
    seed: int | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
) -> Results:
    """Run a study file as `popfit run` does, and save its results and report in `output`.

    `output` defaults to reports/NAME. `data`, a path or a DataFrame, replaces the study's data file.
    `scheduler` is the address of a Dask scheduler, or a `Client`. A stage that fails is listed in the
    result's `failures`.
    """
    from popfit.study.file.study import load_study
    from popfit.study.run import default_folder, execute, settings_for

    loaded = load_study(study, data)
    settings = settings_for(loaded, seed, bootstrap, mcmc=mcmc, profile=profile, forecast=forecast)
    folder = default_folder(Path(study).stem) if output is None else output
    with workers(jobs, scheduler):
        return execute(loaded, settings, folder, draw)[0]


def draw(results: Results, folder: Path) -> Sequence[str]:
    with track("Drawing the report"):
        from popfit.report.render import write_report

        return write_report(results, folder)


def redraw(folder: Path) -> tuple[Results, Sequence[str]]:
    """Replace the report and figures in `folder`, from its saved results. Also returns the opening."""
    folder = load_results(folder).folder  # a folder without results is refused before anything is written
    with claim(folder) as workspace:
        results = load_results(folder)
        require_drawings(results)  # or a whole report would be replaced by one with holes
        opening = draw(results, workspace.draft)
        workspace.publish(keep=lambda name: name != REPORT_FILE and not name.startswith(f"{FIGURES_FOLDER}/"))
    return results, opening

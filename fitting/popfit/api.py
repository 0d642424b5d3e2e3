"""The public functions that span the layers. The study layer is handed the step that draws its report."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from popfit.errors import InputError
from popfit.parallel import workers
from popfit.progress import track
from popfit.results.folder import FIGURES_FOLDER, REPORT_FILE, claim
from popfit.results.saved import Results, load_results, require_drawings

if TYPE_CHECKING:
    from popfit.estimate.fit import Fit
    from popfit.estimate.posterior.posterior import Posterior
    from popfit.long_run.risk.result import Risk
    from popfit.model.model import Model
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


def risk(
    model: str | os.PathLike[str] | Model | Fit | Posterior,
    initial: Mapping[str, float] | None = None,
    until: float | None = None,
    parameters: Mapping[str, float] | None = None,
    *,
    lost_below: float | Mapping[str, float] | None = None,
    paths: int = 20_000,
    step: float | None = None,
    preset: str | None = None,
    fit: str | os.PathLike[str] | Results | None = None,
    treatment: str | None = None,
    events: bool = True,
    seed: int = 1,
    jobs: int | None = None,
    scheduler: Any = None,
) -> Risk:
    """The probability that each species is lost by each time up to `until`, and that all persist.

    `parameters` may hold environmental_X and demographic_X. Given a `Fit`, a `Posterior` or the folder of a run as
    `fit`, it takes that study's starts, events, noise and last count as defaults, and allows for the uncertainty of
    the parameters as far as the result's `over` says.
    """
    from popfit.estimate.fit import Fit
    from popfit.estimate.posterior.posterior import Posterior
    from popfit.long_run.risk.draws import parameter_draws
    from popfit.long_run.risk.question import RiskQuestion
    from popfit.model.model import Model, load_model
    from popfit.study.reopen import saved_draws, saved_likelihood

    question = RiskQuestion(until, dict(initial or {}), dict(parameters or {}), lost_below, paths, step, seed)
    if sum([isinstance(model, Fit | Posterior), fit is not None, preset is not None]) > 1:
        raise InputError("A fit, a folder and a preset each give every parameter a value. Use one of them.")
    if isinstance(fit, Fit | Posterior):
        raise InputError(
            "fit= is for the folder of a run. Give a Fit or a Posterior first: risk(fit, until=40)."
        )
    with workers(jobs, scheduler):
        if isinstance(model, Fit | Posterior):
            best, posterior = (model, None) if isinstance(model, Fit) else (model.fit, model)
            likelihood, draws = best.likelihood, parameter_draws(best, posterior, seed)
        elif fit is not None:
            results = fit if isinstance(fit, Results) else load_results(fit)
            name = model.name if isinstance(model, Model) else str(model)
            name = load_model(name).name if name not in results.fits and os.path.isfile(name) else name
            likelihood = saved_likelihood(results, name)
            draws = saved_draws(results, name, likelihood)
        elif treatment is not None:
            raise InputError("treatment chooses among a fit's cultures, so it needs a fit.")
        else:
            return question.of_model(load_model(model), preset)
        return question.of_fit(likelihood, draws, treatment, events, several=False)[0]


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

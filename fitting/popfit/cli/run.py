"""`popfit run`."""

from pathlib import Path
from typing import Annotated

import typer

from popfit.cli.options import JobsOption, NoMcmcOption, OutputOption, SchedulerOption, SeedOption, flag
from popfit.cli.running import run_and_sum_up


def command(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="A study file; `popfit init` writes one.")],
    output: OutputOption = None,
    data: Annotated[
        Path | None, flag("--data", "FILE", "Read this instead of the study's data file.")
    ] = None,
    no_mcmc: NoMcmcOption = False,
    profile: Annotated[bool, typer.Option("--profile", help="Add profile-likelihood intervals.")] = False,
    bootstrap: Annotated[
        int, flag("--bootstrap", "N", "Add N bootstrap refits.", min=0, show_default=False)
    ] = 0,
    forecast: Annotated[bool, typer.Option("--forecast", help="Compare the models out of sample.")] = False,
    seed: SeedOption = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Fit and compare the models of a study file.

    The report and the results go to reports/STUDY, unless -o names another folder.
    """
    from popfit.study.file.study import load_study
    from popfit.study.run import default_folder, settings_for

    loaded = load_study(study, data)
    settings = settings_for(loaded, seed, bootstrap, mcmc=not no_mcmc, profile=profile, forecast=forecast)
    run_and_sum_up(loaded, settings, output or default_folder(study.stem), jobs, scheduler)

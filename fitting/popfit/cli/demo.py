"""`popfit demo`."""

from typing import Annotated

import typer

from popfit.cli.options import JobsOption, NoMcmcOption, OutputOption, SeedOption
from popfit.cli.running import run_and_sum_up
from popfit.errors import unknown

USUAL = ("cage", "lynx-hare")


def command(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="cage, lynx-hare, losses or unequal. Default: the first two."),
    ] = None,
    output: OutputOption = None,
    no_mcmc: NoMcmcOption = False,
    seed: SeedOption = None,
    jobs: JobsOption = None,
) -> None:
    """Run a bundled example from counts to report.

    Each example is written to reports/NAME. With -o DIR, one example goes to DIR, and two to DIR/NAME.
    """
    from popfit.model.library import bundled
    from popfit.study.file.study import load_study
    from popfit.study.run import default_folder, settings_for

    # The other bundled studies are for data that users fetch themselves.
    examples = {path.stem: path.with_suffix(".toml") for path in sorted(bundled("data").glob("*.csv"))}
    examples = {example: path for example, path in examples.items() if path.is_file()}
    if name is not None and name not in examples:
        raise unknown("example", name, examples)
    for count, example in enumerate(USUAL if name is None else [name]):
        if count:
            print()
        folder = default_folder(example) if output is None else output if name else output / example
        study = load_study(examples[example])
        run_and_sum_up(study, settings_for(study, seed, mcmc=not no_mcmc), folder, jobs)

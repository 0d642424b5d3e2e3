"""`popfit report`."""

from pathlib import Path
from typing import Annotated

import typer

from popfit.cli.running import sum_up
from popfit.progress import show_progress


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder that a run wrote.")],
) -> None:
    """Redraw a report from saved results, without refitting."""
    from popfit.api import redraw

    with show_progress():
        results, opening = redraw(folder)
    sum_up(results, opening)

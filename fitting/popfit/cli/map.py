"""`popfit map`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from popfit.cli.options import (
    FitOption,
    JobsOption,
    JsonOption,
    ModelArgument,
    PresetOption,
    SchedulerOption,
    SetOption,
    TreatmentOption,
    choose_point,
    print_json,
)
from popfit.cli.ranges import FigureOption, figure_path, ranges, save_figure
from popfit.cli.terminal import print_table, say

if TYPE_CHECKING:
    from popfit.cli.options import ModelPoint

MOST_DRAWS = 1000


def command(
    model: ModelArgument,
    vary: Annotated[
        list[str], typer.Option("--vary", metavar="NAME=LOW:HIGH", help="Give it twice: across, then up.")
    ],
    preset: PresetOption = None,
    changes: SetOption = None,
    fit: FitOption = None,
    treatment: TreatmentOption = None,
    resolution: Annotated[int, typer.Option(metavar="N", help="Cells along each side.")] = 200,
    output: FigureOption = None,
    as_json: JsonOption = False,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Map the long-run outcome over two parameters, with a saved fit and its posterior on top."""
    from popfit.dynamics.map.chart import outcome_map
    from popfit.parallel import workers
    from popfit.progress import show_progress

    point, spans = choose_point(model, preset, changes, fit, treatment), ranges(vary, "--vary")
    path = figure_path(output, as_json, point.model.name, "map", *spans)
    with workers(jobs, scheduler), show_progress():
        record = outcome_map(point.model, point.values, vary=spans, resolution=resolution).to_json()
    x, y = spans
    marked = point if fit is None else choose_point(model, None, None, fit, treatment)
    record["point"] = {"x": marked.parameters[x], "y": marked.parameters[y], "fitted": fit is not None}
    record["posterior"] = None if fit is None else _cloud(fit, marked, treatment, {"x": x, "y": y})
    if as_json:
        print_json(record | {"origin": point.origin, "parameters": point.parameters})
    else:
        say(f"{point.model.name}, {point.origin}", style="bold")
        _print_map(record)
    if path is not None:
        from popfit.report.figures.outcome_map import map_figure

        save_figure(path, fit, lambda: map_figure(record), as_json)


def _cloud(
    folder: Path, fitted: ModelPoint, treatment: str | None, axes: dict[str, str]
) -> dict[str, Any] | None:
    """The posterior draws of the two parameters; one that was held fixed keeps its value."""
    from popfit.results.draws import read_cloud

    cloud = read_cloud(folder, fitted.model.name)
    if cloud is None:
        return None
    draws = cloud.draws[:: -(-len(cloud.draws) // MOST_DRAWS)]
    columns = dict(zip(cloud.names, draws.T.tolist(), strict=True))
    found = {
        axis: columns.get(f"{name}[{treatment}]")
        or columns.get(name)
        or [fitted.parameters[name]] * len(draws)
        for axis, name in axes.items()
    }
    return {**found, "converged": bool(cloud.converged)}


def _print_map(record: dict[str, Any]) -> None:
    from popfit.wording import listed, percent

    say(
        " and ".join(f"{s['name']} from {s['low']:g} to {s['high']:g}" for s in (record["x"], record["y"]))
        + ":"
    )
    say()
    rows = [[each["label"], percent(each["area_fraction"])] for each in record["outcomes"]]
    print_table(["outcome", "share of the map"], rows, numbers_from=1)
    say()
    for kind, title in (("hopf", "Hopf"), ("fold", "Fold")):
        curves = [" + ".join(each["species"]) for each in record["boundaries"] if each["type"] == kind]
        if curves:
            say(f"{title} boundaries: of {listed(dict.fromkeys(curves))}.")
    if record["posterior"]:
        say(
            "The other parameters are held at their best fit, so the share of draws in a region is not its "
            "probability. The run's report gives that."
        )
    for note in record["notes"]:
        say(note)

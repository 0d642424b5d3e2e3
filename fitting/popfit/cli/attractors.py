"""`popfit attractors`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated

from popfit.cli import options
from popfit.cli.options import assignments, choose_point, flag, print_json
from popfit.cli.ranges import FigureOption, figure_path, ranges, save_figure
from popfit.cli.terminal import say
from popfit.errors import InputError
from popfit.progress import show_progress
from popfit.wording import percent

if TYPE_CHECKING:
    from popfit.dynamics.attractors.result import Attractor, Attractors

DEFAULT_STARTS = 500
TINY = 1e-6  # a Floquet multiplier below this has too few good digits to print


def command(
    model: options.ModelArgument,
    given: Annotated[
        list[str] | None, flag("--from", "X=1,Y=2", "Follow this start, and no others. Repeatable.")
    ] = None,
    preset: options.PresetOption = None,
    changes: options.SetOption = None,
    fit: options.FitOption = None,
    treatment: options.TreatmentOption = None,
    starts: Annotated[
        int | None, flag("--starts", "N", f"How many starts to scatter. Default: {DEFAULT_STARTS}.")
    ] = None,
    box: Annotated[
        list[str] | None,
        flag("--box", "X=LOW:HIGH", "Where to scatter them. Default: up to twice any equilibrium."),
    ] = None,
    plane: Annotated[str | None, flag("--slice", "X,Y", "Slice the basins over these two states.")] = None,
    seed: options.SeedOption = None,
    output: FigureOption = None,
    as_json: options.JsonOption = False,
    jobs: options.JobsOption = None,
    scheduler: options.SchedulerOption = None,
) -> None:
    """Find where populations end up (equilibria, cycles or chaos), and from which starts."""
    from popfit.dynamics.attractors.search import attractors
    from popfit.parallel import workers

    point = choose_point(model, preset, changes, fit, treatment)
    states = point.model.states
    if given and starts is not None:
        raise InputError("--from gives the starts and --starts scatters them. Use one of them.")
    points = [assignments([text], "--from", "state", states) for text in given or ()]
    path = figure_path(output, as_json, point.model.name, "attractors")
    default_plane = None if path is None else "auto"
    with workers(jobs, scheduler), show_progress():
        found = attractors(
            point.model,
            point.values,
            starts=points or (DEFAULT_STARTS if starts is None else starts),
            box=ranges(box or (), "--box"),
            plane=default_plane if plane is None else [name.strip() for name in plane.split(",")],
            seed=1 if seed is None else seed,
        )
    if as_json:
        print_json(found.to_json(), point)
    else:
        say(point.heading, style="bold")
        _print_attractors(found)
    if path is not None:
        from popfit.report.figures.attractors import attractors_figure

        orbits = [each.orbit for each in found]
        save_figure(path, fit, lambda: attractors_figure(found, orbits), as_json)


def _print_attractors(found: Attractors) -> None:
    from popfit.report.figures.attractors import attractor_title

    if found.box is not None:
        within = ", ".join(f"{name} {low:.3g} to {high:.3g}" for name, (low, high) in found.box.items())
        say(f"{found.start_count:,} starts, scattered evenly over {within}.")
    for place, each in enumerate(found):
        say()
        share = f"{percent(each.basin_fraction)} of the starts"
        if not each.basin_fraction:
            share = "none of the starts reached it"
        say(f"{place + 1}. {attractor_title(each)} ({share})", style="bold")
        reaching = [start.state for start in found.starts if start.attractor == place]
        lines = [f"From {', '.join(f'{name} = {x:g}' for name, x in state.items())}" for state in reaching]
        for line in [*lines, *_details(each)]:
            say(line, bullet="   ")
    say()


def _multiplier(value: complex) -> str:
    if abs(value) < TINY:
        return f"smaller than {TINY:g}"
    real = f"{round(value.real, 8):.4g}"
    return f"{real} ± {value.imag:.4g}i" if value.imag > 1e-9 else real


def _details(each: Attractor) -> list[str]:
    lines = []
    if each.range is not None and each.species:
        spans = ((name, *each.range[name]) for name in each.species)
        lines.append(", ".join(f"{s} {a:.6g}" if a == b else f"{s} {a:.6g} to {b:.6g}" for s, a, b in spans))
    if each.period is not None and each.floquet_multipliers is not None:
        listed = [_multiplier(m) for m in each.floquet_multipliers if m.imag > -1e-9 or abs(m) < TINY]
        peaks = ", ".join(f"{name} {count}" for name, count in (each.peaks or {}).items())
        lines.append(f"Period {each.period:.6g}; peaks in each period: {peaks}")
        lines.append(f"Floquet multipliers {', '.join(listed)}")
    if each.lyapunov_exponents is not None and each.lyapunov_errors is not None:
        pairs = zip(each.lyapunov_exponents, each.lyapunov_errors, strict=True)
        listed = [
            f"{value:.3g} ± {error:.1g}" if error >= 0 else "too negative to measure"
            for value, error in pairs
        ]
        lines.append(f"Lyapunov exponents {', '.join(listed)}")
    if rates := [
        f"{name} {rate:+.4g}" for name, rate in (each.invasion_rates or {}).items() if not math.isnan(rate)
    ]:
        lines.append(f"Growth rate when rare: {', '.join(rates)}")
    return lines + ([each.note] if each.note else [])

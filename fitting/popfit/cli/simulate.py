"""`popfit simulate`."""

from __future__ import annotations

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from popfit.cli import options
from popfit.cli.options import ModelPoint, assignments, choose_point, flag, number, pairs, write_new_file
from popfit.cli.terminal import harmless
from popfit.errors import InputError

if TYPE_CHECKING:
    from popfit.records import Array

_NOISE_PARAMETERS = ("sigma", "dispersion", "df")


def command(
    model: options.ModelArgument,
    until: Annotated[float, flag("--until", "TIME", "The last time.")],
    initial: Annotated[
        list[str] | None, flag("--initial", "N=V,N=V", "Starting values. With --fit: the fitted ones.")
    ] = None,
    step: Annotated[float, flag("--step", "TIME", "Time between rows.")] = 1.0,
    noise: options.NoiseOption = None,
    preset: options.PresetOption = None,
    changes: options.SetOption = None,
    fit: options.FitOption = None,
    treatment: options.TreatmentOption = None,
    seed: options.SeedOption = None,
    output: Annotated[Path | None, flag("--output -o", "FILE", "Write to a new file instead.")] = None,
) -> None:
    """Solve a model and print the result as CSV.

    With --noise, choose its size with --set sigma=0.2 or --set dispersion=10.
    """
    import numpy as np

    from popfit.solve.simulate import simulate

    given = pairs(changes or (), "--set")
    known = choose_point(model, preset, None, fit, treatment).model.parameters
    levels = {
        name: number(given.pop(name), f"--set {name}")
        for name in list(given)
        if noise and name not in known and name.partition("_")[0] in _NOISE_PARAMETERS
    }
    point = choose_point(model, preset, [f"{name}={value}" for name, value in given.items()], fit, treatment)
    times = _times(point.t0 if point.model.forced else 0.0, until, step)
    trajectory = simulate(point.model, _start(point, initial or []), times, point.parameters)
    origin = f"Simulated from {point.model.name}, {point.origin}"
    if noise is not None:
        from popfit.likelihood.synthetic import with_noise

        seed = 1 if seed is None else seed
        fitted = {
            name: size
            for name, size in point.noise.get(noise, {}).items()
            if name.partition("_")[0] in set(_NOISE_PARAMETERS) - levels.keys()
        }
        trajectory, used = with_noise(trajectory, noise, fitted | levels, np.random.default_rng(seed))
        sizes = "".join(f", {name} = {value:.4g}" for name, value in used.items())
        origin += f"; {noise} noise{sizes}, seed {seed}"
    text = trajectory.to_frame().to_csv(index=False, float_format="%.10g", lineterminator="\n")
    if output is None:
        typer.echo(text.encode(), nl=False)
    else:
        write_new_file(output, f"# {' '.join(origin.split())}\n{text}")
    print(harmless(f"{origin}."), file=sys.stderr)


def _start(point: ModelPoint, texts: list[str]) -> dict[str, float]:
    given = assignments(texts, "--initial", "state", point.model.states)
    fitted = {
        state: {start[state] for start in point.starts.values()}
        for state in point.model.states
        if state not in given
    }
    if unsettled := [state for state, values in fitted.items() if len(values) != 1]:
        cause = "The fitted cultures start differently in" if point.starts else "No starting value for"
        example = ",".join(f"{state}=10" for state in unsettled)
        raise InputError(
            f"{cause} {', '.join(unsettled)}. Give, say, --initial {example} (0 for an absent species)."
        )
    return given | {state: values.pop() for state, values in fitted.items()}


def _times(first: float, until: float, step: float) -> Array:
    import numpy as np

    from popfit.solve.simulate import MOST_TIMES

    for option, value, least in (("--until", until, first), ("--step", step, 0.0)):
        if not least < value < math.inf:
            raise InputError(f"{option} {value:g}: give a number above {least:g}.")
    if (until - first) / step >= MOST_TIMES:
        raise InputError(f"That would be over {MOST_TIMES:,} rows. Give a larger --step.")
    steps = max(math.ceil((until - first) / step - 1e-9), 1)
    return np.append(first + step * np.arange(steps), until)

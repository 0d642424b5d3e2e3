"""How cost grows: with species, with observations, and with cores. All data here are simulated."""

import os
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import psutil
from harness import ROOT, command, one_core, row, timed

import popfit
from popfit.parallel import dismiss_processes, workers
from popfit.solve.ode import solve
from popfit.study.file.study import load_study


def community(count, rng):
    """Generalised Lotka-Volterra competition, with every interaction a parameter."""
    species = range(count)
    rates = [f'N{i} = "N{i}*(r{i} - {" - ".join(f"a{i}_{j}*N{j}" for j in species)})"' for i in species]
    values = [f"r{i} = {rng.uniform(0.5, 1.5):.4f}" for i in species]
    values += [
        f"a{i}_{j} = {1 if i == j else rng.uniform(0.1, 1) / count:.4f}" for i in species for j in species
    ]
    return popfit.Model.from_text("\n".join(["[equations]", *rates, "[parameters]", *values]), f"glv-{count}")


def species(count):
    rng = np.random.default_rng(count)
    model, times = community(count, rng), np.arange(21.0)
    starts = rng.uniform(0.01, 0.2, (256, count))
    first, again = (timed(lambda: solve(model, starts, model.values(), times))[0] for _ in range(2))
    note = f"{len(model.parameters)} parameters; compiling {first - again:.1f} s"
    row(f"{count} species: one solve in a batch", again / 256 * 1e6, "µs", note=note)
    frame = popfit.simulate(model, dict(zip(model.states, starts[0], strict=True)), times).to_frame()
    frame[list(model.states)] *= rng.lognormal(0, 0.05, (len(times), count))
    data = popfit.read_data(frame, time="t", columns={name: name for name in model.states}, simulated=True)
    own = [name for i in range(count) for name in (f"r{i}", f"a{i}_{i}")]
    seconds, found = timed(lambda: popfit.fit(popfit.Likelihood(model, data, noise="lognormal", fit=own)))
    note = f"{found.multistart.reached_best} of {found.multistart.starts} starts agree; compiling included"
    row(f"  fit of {3 * count} rates, capacities and initial values", seconds, "s", note=note)
    seconds, found = timed(lambda: popfit.equilibria(model).to_json())
    row(
        f"  equilibria on {2**count:,} faces",
        seconds,
        "s",
        note=f"{len(found['equilibria'])} listed; complete: {found['complete']}",
    )


def cages(count, times, folder):
    rng, weeks = np.random.default_rng(1), np.linspace(0, 17, times + 1)
    path = popfit.simulate("van-veen", {"N1": 20, "N2": 20, "P": 4}, weeks).to_frame()
    frame = pd.concat(path.assign(cage=f"c{cage}") for cage in range(count))
    for name in ("N1", "N2", "P"):
        frame[name] = rng.negative_binomial(10, 10 / (10 + frame[name]))
    file = Path(folder) / f"cages-{count}.csv"
    file.write_text("# Simulated\n" + frame[["t", "cage", "N1", "N2", "P"]].to_csv(index=False))
    return command("fit", file, "-m", "van-veen", "--time", "t", "--replicate", "cage", repeats=3), len(
        frame
    ) * 3


def observations():
    with tempfile.TemporaryDirectory() as folder:
        (usual, few), (large, many) = cages(60, 17, folder), cages(600, 170, folder)
    note = f"{usual.seconds:.1f} s to {large.seconds:.1f} s"
    row(
        f"Whole fit, {few:,} to {many:,} observations: time grows",
        large.seconds / usual.seconds,
        "x",
        under=10,
        note=note,
    )
    note = f"{usual.megabytes:.0f} MB to {large.megabytes:.0f} MB"
    row("  memory grows", large.megabytes / usual.megabytes, "x", under=10, note=note)


def cores():
    likelihood = load_study(ROOT / "data/cage.toml").candidates[0].likelihood
    best = popfit.fit(likelihood)
    for title, work in (
        ("2,048 starts", lambda: popfit.fit(likelihood, starts=2048)),
        ("30,000 posterior draws", lambda: popfit.sample(best, draws=30_000)),
        ("6,000 bootstrap refits", lambda: popfit.bootstrap(best, 6000)),
    ):
        turns = []
        for _ in range(3):
            with one_core():
                alone = timed(work)[0]
            with workers(2):
                before, together = cpu_seconds(), timed(work)[0]
                turns.append((alone / together, alone, together, (cpu_seconds() - before) / together))
            dismiss_processes()  # so that starting one is timed each time
        gain, alone, together, busy = np.median(turns, axis=0)
        each = ", ".join(f"{turn[0]:.2f}" for turn in turns)
        note = f"{alone:.0f} s to {together:.0f} s; turns {each}; {busy:.2f} cores busy"
        row(f"Two cores against one, cage van-veen: {title}", gain, "x", at_least=1.7, note=note)


def cpu_seconds():
    return sum(sum(each.cpu_times()[:2]) for each in (psutil.Process(), *psutil.Process().children()))


def main():
    with one_core(), tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, POPFIT_CACHE=empty):
        popfit.simulate("logistic", {"N": 1}, [0, 1])  # loads the solver
        for count in (3, 10, 20):
            species(count)
    observations()
    cores()


if __name__ == "__main__":
    main()

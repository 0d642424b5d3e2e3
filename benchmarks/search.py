"""The share of seeds whose default fit reaches the best known optimum, for each problem of search.toml."""

import argparse
import re
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from harness import ROOT, SHARED, row

from popfit import Likelihood, Model, fit, read_data
from popfit.estimate.search.optima import SAME_OPTIMUM
from popfit.parallel import workers
from popfit.study.file.study import load_study

PROBLEMS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
SETTINGS = ("noise", "initial", "autocorrelation", "detection_limit")


def model_of(problem):
    if "model" in problem:
        return problem["model"]
    equations, given = problem["equations"], problem.get("given", {})
    names = re.findall(r"\b[A-Za-z]\w*\b(?!\()", " ".join(equations.values()))
    lines = ["[equations]", *(f'{state} = "{rate}"' for state, rate in equations.items()), "[parameters]"]
    for name in dict.fromkeys(name for name in names if name not in (*equations, "t")):
        own = given.get(name, 1)
        lines += (
            [f"{name}.{key} = {own[key]}" for key in own] if isinstance(own, dict) else [f"{name} = {own}"]
        )
    return Model.from_text("\n".join(lines))


def file_of(problem):
    bundled = ROOT / "data" / problem["file"]
    return bundled if bundled.exists() else SHARED / problem["file"]


def likelihood_of(name, problem):
    if "study" in problem:
        study = load_study(ROOT / "data" / f"{problem['study']}.toml", file_of(problem))
        return next(each.likelihood for each in study.candidates if each.name == problem["model"])
    model, settings = model_of(problem), {key: problem[key] for key in SETTINGS if key in problem}
    if "file" in problem:
        data = read_data(file_of(problem), **problem["data"])
        return Likelihood(model, data.select(data.time <= problem.get("until", np.inf)), **settings)

    def blank(times):
        frame = pd.DataFrame({"time": times} | dict.fromkeys(problem["counted"], 10.0))
        return read_data(frame, time="time", columns={each: each for each in problem["counted"]}, t0=0)

    rng, times = np.random.default_rng(list(name.encode())), times_of(problem)
    clock = times
    if "drift" in problem:
        clock = np.cumsum(np.diff(times, prepend=0) * rng.lognormal(0, problem["drift"], len(times)))
    values = Likelihood(model, blank(clock), **settings).simulate(problem["truth"], rng)
    # Rounded as a record would be, so that the solver's last digits do not change the problem.
    rounded = np.array([float(f"{value:.3g}") for value in values])
    return Likelihood(model, blank(times).with_values(rounded), **settings)


def times_of(problem):
    [(spacing, (first, last, count))] = problem["times"].items()
    if spacing == "uneven":
        return np.sort(np.random.default_rng(count).uniform(first, last, count)).round(2)
    return {"even": np.linspace, "geometric": np.geomspace}[spacing](first, last, count)


def attempt(name, problem, seeds, starts):
    """Print a line for the problem, and return whether each seed reached its best known optimum."""
    likelihood = likelihood_of(name, problem)
    # This also compiles the model. A record below the optimum nearest to the truth would be no record.
    floor = fit(likelihood, starts=1, start=problem.get("truth")).loglik
    began = time.process_time()
    fits = [fit(likelihood, seed=seed, starts=starts) for seed in seeds]
    seconds = (time.process_time() - began) / len(fits)
    logliks = np.array([each.loglik for each in fits])
    best = max(problem["best"], floor, logliks.max())
    reached = logliks > best - SAME_OPTIMUM
    note = ""
    if missed := [each for each, own in zip(fits, reached, strict=True) if not own]:
        warned = sum(any("a better" in text for text in each.warnings) for each in missed)
        note = f"  short by up to {best - logliks.min():.2f}; {warned} of {len(missed)} said so"
    if best > problem["best"] + SAME_OPTIMUM / 5:
        note += f"  NEW RECORD {best:.2f}: put it in search.toml"
    label = name + (" (simulated)" if "truth" in problem else "")
    used = np.median([each.multistart.starts for each in fits])
    print(
        f"{label:<50}{problem['kind']:<16}{reached.sum():>3} of {len(fits)}{used:>6.0f} starts{seconds:>6.1f} s{note}",
        flush=True,
    )
    return reached


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="a pattern for the names of problems")
    parser.add_argument("--seeds", type=int, nargs=2, default=(1, 10), metavar=("FIRST", "LAST"))
    parser.add_argument("--starts", type=int, help="thousands, to look for a new record")
    options = parser.parse_args()
    seeds = range(options.seeds[0], options.seeds[1] + 1)
    for group, problems in PROBLEMS.items():
        reached = []
        for name, problem in problems.items():
            if not re.search(options.only, f"{group} {name}"):
                continue
            if "file" in problem and not file_of(problem).exists():
                print(f"{name:<50}skipped: needs {problem['file']} in {SHARED}")
                continue
            reached += list(attempt(name, problem, seeds, options.starts))
        if reached:
            note = f"{sum(reached)} of {len(reached)}"
            row(
                f"{group} problems: runs that reach the best",
                100 * np.mean(reached),
                "%",
                at_least=98,
                note=note,
            )


if __name__ == "__main__":
    with workers(1):
        main()

"""How often 95% intervals hold the truth, and how often the generating model is picked. All data are simulated.

    python benchmarks/calibration.py [--experiments 200] [--part intervals|choice] [--model van-veen] [--log FILE]

Each finished piece is appended to the log, so an interrupted study goes on where it stopped.
Delete the log after changing the code. docs/checks.md describes the designs.
"""

import argparse
import json
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from popfit.data.reader import read_data
from popfit.estimate.bootstrap.intervals import bootstrap
from popfit.estimate.fit import fit
from popfit.estimate.forecast.folds import rolling_origins, score
from popfit.estimate.profile.intervals import profile
from popfit.estimate.refits import best_refits, surroundings
from popfit.likelihood.likelihood import Likelihood
from popfit.parallel import parallel_map

LOWEST, HIGHEST = 0.90, 0.98
NOISES = ("normal", "lognormal", "negative-binomial")
RIVALS = ("van-veen", "kuang-wang")
PILOTS = 4  # with one, the shares move by up to 10 points with the choice of pilot
BATCH = 50  # experiments refitted together in the study of model choice

APHIDS = {"r1": 3.22, "r2": 2.82, "a11": 3.82e-4, "a12": 3.7e-4, "a21": 3.97e-4, "a22": 3.82e-4}
TRUTH = {
    "lv-competition": {"r1": 0.8, "r2": 0.6, "a11": 0.002, "a12": 0.002, "a21": 0.0015, "a22": 0.005},
    "van-veen": APHIDS | {"a1p": 0.281, "mu": 0.634, "b1": 0.0233, "b2": 0.0434, "c": 1.26, "s": 0.5},
}


@cache
def design(model, noise):
    """The experiment with placeholder counts, and the settings that go with it."""
    if model == "lv-competition":
        initial, times, sigma = {"N1": 10, "N2": 10}, range(2, 21, 2), 20
        cultures = {"first alone": ["N1"], "second alone": ["N2"], "together": ["N1", "N2"]}
        replicates = 4
    else:
        initial, times, sigma = {"N1": 20, "N2": 20, "P": 4}, range(1, 13), 100
        cultures, replicates = {"all three": ["N1", "N2", "P"]}, 4
    rows = [
        {"time": time, "culture": label, "cage": cage} | dict.fromkeys(present, 1.0)
        for label, present in cultures.items()
        for cage in range(replicates)
        for time in times
    ]
    columns = {name: name for name in initial}
    labels = {"time": "time", "replicate": "cage", "treatment": "culture"}
    data = read_data(pd.DataFrame(rows), columns=columns, t0=0, simulated=True, **labels)
    absent = {
        label: {"initial": dict.fromkeys(set(initial) - set(own), 0)} for label, own in cultures.items()
    }
    settings = {"noise": noise, "initial": initial, "treatments": absent}
    blank = Likelihood(model, data, **settings)
    size = {"normal": sigma, "lognormal": 0.25, "negative-binomial": 15}[noise]
    return blank, settings, {entry.name: size for entry in blank.free if entry.kind == "noise"}


def intervals_of(task):
    """For one experiment and each method: whether each parameter's interval holds the truth, and is closed."""
    model, noise, number = task
    blank, settings, levels = design(model, noise)
    truth = TRUTH[model] | levels
    values = blank.simulate(truth, np.random.default_rng([NOISES.index(noise), number]))
    # What is measured is the intervals, not the search, so that is cut to one start. Profiling would better it.
    found = profile(fit(Likelihood(model, blank.data.with_values(values), **settings), starts=1, start=truth))
    methods, failed = {"profile": found.intervals}, 0
    for method in ("parametric", "replicates"):
        resampled = bootstrap(found.fit, 200, method=method, seed=number)
        methods[method], failed = resampled.intervals, failed + resampled.failed
    return {"failed": failed} | {
        method: {
            name: [(low is None or low <= true) and (high is None or true <= high), None not in (low, high)]
            for name, true in truth.items()
            for low, high in [own[name]]
        }
        for method, own in methods.items()
    }


@cache
def generator(model, noise):
    """A likelihood and its true values. kuang-wang's are its fit to van-veen's counts, which is the hard case."""
    blank, _, levels = design("van-veen", noise)
    if model == "van-veen":
        return blank, TRUTH[model] | levels
    nearest = fit_to_pilot(model, "van-veen", noise)
    return nearest.likelihood, dict(zip(nearest.likelihood.names, nearest.x, strict=True)) | levels


@cache
def fit_to_pilot(model, generating, noise, number=0):
    source, truth = generator(generating, noise)
    values = source.simulate(
        truth, np.random.default_rng([NOISES.index(noise), RIVALS.index(generating), 10**6 + number])
    )
    return fit(Likelihood(model, source.data.with_values(values), **dict(source.settings)), starts=32)


def choices_of(task):
    """For a batch of experiments: whether AICc, and whether rolling forecasts, pick the generating model."""
    generating, noise, first = task
    source, truth = generator(generating, noise)
    seeds = [
        [NOISES.index(noise), RIVALS.index(generating), number] for number in range(first, first + BATCH)
    ]
    values = np.array([source.simulate(truth, np.random.default_rng(seed)) for seed in seeds])
    aicc, forecasts = [], []
    for model in RIVALS:
        # Starts come from separate pilot experiments, so they hold nothing of any held-out count.
        pilot = fit_to_pilot(model, generating, noise)
        likelihood, around = pilot.likelihood, surroundings(pilot)
        others = [fit_to_pilot(model, generating, noise, number).x for number in range(1, PILOTS)]
        starts = np.vstack(
            [pilot.x, around.alternatives(pilot.x), *others, *around.revived(np.array(others))]
        )
        data = likelihood.data

        def refit(rows, likelihood=likelihood, around=around, starts=starts):
            versions = likelihood.with_data(likelihood.data.select(rows)).objective.versions(values[:, rows])
            return best_refits(versions.at(around.accuracy), BATCH, around.coordinates, starts)

        aicc.append(pilot.aicc + 2 * pilot.loglik - 2 * refit(np.ones(len(data), dtype=bool)).loglik)
        total = np.zeros(BATCH)
        for (fold,) in rolling_origins(data, len(pilot.x)):
            held_out = likelihood.with_data(data.select(fold.test)).objective.versions(values[:, fold.test])
            total += [each.log_density.sum() for each in score(held_out, refit(fold.train).x)]
        forecasts.append(np.nan_to_num(total, nan=-np.inf))
    right = RIVALS.index(generating)
    return {
        "AICc": (aicc[right] < aicc[1 - right]).tolist(),
        "forecast": (forecasts[right] > forecasts[1 - right]).tolist(),
    }


def run(function, tasks, log):
    """Each task's result, from the log if it is there."""
    lines = log.read_text().splitlines(keepends=True) if log.exists() else []
    done = dict(json.loads(line) for line in lines if line.endswith("\n"))
    keys = {task: " ".join(map(str, [function.__name__, *task])) for task in tasks}
    waiting = [task for task in tasks if keys[task] not in done]
    for task, result in zip(waiting, parallel_map(function, waiting), strict=True):
        done[keys[task]] = result
        with log.open("a") as file:
            file.write(json.dumps([keys[task], result]) + "\n")
    grouped = defaultdict(list)
    for task in tasks:
        grouped[task[:2]].append(done[keys[task]])
    return grouped


def report_intervals(model, experiments, log):
    tasks = [(model, noise, number) for number in range(experiments) for noise in NOISES]
    results = run(intervals_of, tasks, log)
    print(f"Coverage of 95% intervals: {model}, {experiments} simulated experiments for each noise model")
    print(
        f"{'noise':19}{'method':12}{'all':>7}{'by parameter':>17}{'closed':>8}  target {LOWEST:.0%} to {HIGHEST:.0%}"
    )
    for (_, noise), own in results.items():
        for method in ("profile", "parametric", "replicates"):
            held, closed = np.array([list(each[method].values()) for each in own]).mean(axis=0).T
            names = np.array(list(own[0][method]))
            outside = names[(held < LOWEST) | (held > HIGHEST)]
            verdict = "met" if LOWEST <= held.mean() <= HIGHEST else "MISSED"
            verdict += f" overall, but not for {', '.join(outside)}" * bool(len(outside))
            spread = f"{held.min():.1%} to {held.max():.1%}"
            print(f"{noise:19}{method:12}{held.mean():7.1%}{spread:>17}{closed.mean():8.0%}  {verdict}")
        print(
            f"{noise:19}{sum(each['failed'] for each in own)} of {400 * len(own):,} bootstrap refits failed"
        )


def report_choice(experiments, log):
    tasks = [(m, noise, first) for first in range(0, experiments, BATCH) for noise in NOISES for m in RIVALS]
    results = run(choices_of, tasks, log)
    print(f"How often the generating model is picked, in {experiments} simulated experiments for each row")
    print(f"{'noise':19}{'generated by':14}{'AICc':>7}{'forecast':>10}")
    for (model, noise), own in results.items():
        aicc, forecast = (
            np.concatenate([each[key] for each in own])[:experiments] for key in ("AICc", "forecast")
        )
        print(f"{noise:19}{model:14}{aicc.mean():7.1%}{forecast.mean():10.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--experiments", type=int, default=200)
    parser.add_argument("--part", choices=["intervals", "choice"])
    parser.add_argument("--model", choices=list(TRUTH), default="lv-competition", help="for the intervals")
    parser.add_argument("--log", type=Path, default=Path("reports/calibration.jsonl"))
    options = parser.parse_args()
    options.log.parent.mkdir(parents=True, exist_ok=True)
    if options.part != "choice":
        report_intervals(options.model, options.experiments, options.log)
    if options.part != "intervals":
        report_choice(options.experiments, options.log)


if __name__ == "__main__":
    import calibration  # workers can find a cached function only in a module that they can import

    calibration.main()

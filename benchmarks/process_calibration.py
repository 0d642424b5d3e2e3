"""With process noise: how often 90% intervals hold the truth, and whether predicted losses come true.

    python benchmarks/process_calibration.py [--experiments 100] [--posteriors 20] [--without 50] [--log FILE]

All data are simulated, by the tests' plain simulator. Each fit starts from the defaults, knowing nothing of the
truth. Each finished experiment is appended to the log, so an interrupted study goes on where it stopped.
Delete the log after changing the code. docs/process.md describes the designs.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np
from harness import ROOT

import popfit
from popfit.parallel import parallel_map

sys.path.append(str(ROOT / "tests/truth"))
from experiments import DESIGNS, errors_hold, predicted_losses

LOWEST, HIGHEST = 0.85, 0.95
FRESH = 400  # cages simulated from the truth, for each experiment
BINS = (0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 1)


def with_noise(name, number, sampled):
    design, rng = DESIGNS[name], np.random.default_rng([list(DESIGNS).index(name), 1, number])
    found = popfit.fit(design.likelihood(rng), seed=number)
    result = {
        "errors": errors_hold(found, design.truth),
        "estimates": {each: found.parameters[each].value for each in design.truth},
        "preferred": bool(found.aicc < found.deterministic.aicc),
        "below the truth": float(found.likelihood(design.truth) - found.height),
        "gap": float(found.loglik - found.height),
        "warnings": found.warnings,
        "fresh": design.fresh_losses(FRESH, rng).ravel().tolist(),
        "best fit": predicted_losses(design, found.likelihood, found.x[None], rng).ravel().tolist(),
    }
    if sampled:
        posterior = popfit.sample(found, seed=number)
        limits = dict(zip(posterior.names, np.quantile(posterior.draws, [0.05, 0.95], axis=0).T, strict=True))
        result["draws"] = {k: bool(limits[k][0] <= true <= limits[k][1]) for k, true in design.truth.items()}
        result["converged"] = bool(posterior.converged)
        risks = predicted_losses(design, found.likelihood, posterior.thinned(2000), rng)
        result["posterior"] = risks.ravel().tolist()
    return result


def without_noise(name, number, _):
    rng = np.random.default_rng([list(DESIGNS).index(name), 0, number])
    found = popfit.fit(DESIGNS[name].likelihood(rng, process_noise=False), seed=number)
    return {"preferred": bool(found.aicc < found.deterministic.aicc)}


def experiment(task):
    began = time.process_time()
    kind, *arguments = task
    result = {"with": with_noise, "without": without_noise}[kind](*arguments)
    return result | {"seconds": time.process_time() - began}


def run(tasks, log):
    """Each task's result, from the log if it is there."""
    lines = log.read_text().splitlines(keepends=True) if log.exists() else []
    done = {tuple(task): result for task, result in (json.loads(s) for s in lines if s.endswith("\n"))}
    waiting = [task for task in tasks if task not in done]
    for task, result in zip(waiting, parallel_map(experiment, waiting), strict=True):
        done[task] = result
        with log.open("a") as file:
            file.write(json.dumps([task, result]) + "\n")
    return {task: done[task] for task in tasks}


def report_coverage(results, key, label):
    """A parameter that got no standard error has no interval, and is counted apart."""
    names = list(results[0][key])
    held = np.array([list(each[key].values()) for each in results], dtype=float)
    overall, missing = np.nanmean(held), np.isnan(held).mean()
    verdict = "met" if LOWEST <= overall <= HIGHEST else "MISSED"
    print(
        f"  90% {label}, {len(results)} experiments: {overall:.1%} hold the truth ({verdict}); {missing:.1%} not given"
    )
    shares = zip(names, np.nanmean(held, axis=0), strict=True)
    print("   ", ", ".join(f"{name} {share:.0%}" for name, share in shares))


def report_risks(results, key):
    predicted, fresh = (np.array([each[name] for each in results]) for name in (key, "fresh"))
    print(f"  Loss predicted from the {key}, against {FRESH} fresh cages for each experiment")
    for label, values in (
        ("mean predicted", predicted.mean(0)),
        ("its sd", predicted.std(0)),
        ("fresh", fresh.mean(0)),
    ):
        print(f"    {label:16}", *(f"{value:6.3f}" for value in values))
    place = np.digitize(predicted, BINS[1:-1])
    pairs = (f"{predicted[place == i].mean():.2f}: {fresh[place == i].mean():.2f}" for i in np.unique(place))
    print("    predicted: fresh, by size of the prediction  ", ", ".join(pairs))


def report(results):
    for name, design in DESIGNS.items():
        noisy, plain = (
            [r for task, r in results.items() if task[:2] == (k, name)] for k in ("with", "without")
        )
        print(f"{name}: losses are of {' and '.join(design.initial)} at times {design.horizons}, in turn")
        if noisy:
            report_coverage(noisy, "errors", "intervals from standard errors")
            report_risks(noisy, "best fit")
            print(f"  AICc prefers process noise in {np.mean([r['preferred'] for r in noisy]):.0%}")
            print(f"  {sum(r['below the truth'] > 0 for r in noisy)} fits are less likely than the truth")
            gaps = np.quantile([abs(each["gap"]) for each in noisy], [0.5, 0.9, 1]).round(1)
            print(f"  The approximation is off by {gaps} in log-likelihood: the median, 90% and the most")
        if sampled := [each for each in noisy if "posterior" in each]:
            report_coverage(sampled, "draws", "posterior intervals")
            print(f"    {sum(each['converged'] for each in sampled)} converged")
            report_risks(sampled, "posterior")
        if plain:
            share = np.mean([each["preferred"] for each in plain])
            verdict = "met" if share < 0.1 else "MISSED"
            print(f"  Without process noise, AICc prefers it in {share:.0%} of {len(plain)} ({verdict})")
    print(f"{sum(each['seconds'] for each in results.values()) / 60:.0f} minutes of CPU time")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--experiments", type=int, default=100, help="for each design")
    parser.add_argument("--posteriors", type=int, default=20, help="of those, how many to sample")
    parser.add_argument("--without", type=int, default=50, help="further experiments without process noise")
    parser.add_argument("--log", type=Path, default=Path("reports/process-calibration.jsonl"))
    options = parser.parse_args()
    options.log.parent.mkdir(parents=True, exist_ok=True)
    tasks = [
        ("with", name, n, n < options.posteriors) for n in range(options.experiments) for name in DESIGNS
    ]
    tasks += [("without", name, n, False) for n in range(options.without) for name in DESIGNS]
    report(
        run(sorted(tasks, key=lambda task: task[3]), options.log)
    )  # the posteriors last: they take longest


if __name__ == "__main__":
    import process_calibration  # workers can find a function only in a module that they can import

    process_calibration.main()

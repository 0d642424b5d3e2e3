"""A fit with random effects, in CPU time on one core, against nlme with deSolve.

Simulated cages of a prey and a predator, with three random rates and lognormal errors, which is as near to counts
as nlme comes. Both fit by maximum likelihood from the same starts. nlme is timed with the equations in R and in
compiled C, each at the loosest tolerance at which most starts arrive. Compiling is left out.
It needs `Rscript` on the path, with both packages (Debian: r-cran-nlme, r-cran-desolve), and a C compiler.
"""

import shutil
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from harness import ROOT, one_core, row, run_r

import popfit

sys.path.append(str(ROOT / "tests/truth"))
from experiments import predation
from sde import euler_maruyama, rows

GOAL = 20
ARRIVED = 0.5  # below the best log-likelihood: one unit of AIC
TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10)
CAGES, STARTS, TIMES, INITIAL = 24, 3, np.arange(1.0, 16), {"prey": 100, "predator": 5}
MEDIANS = {"alpha": 1.0, "beta": 0.05, "gamma": 0.8, "delta": 0.005, "K": 500.0}
RANDOM, SPREAD, SIGMA = ("alpha", "gamma", "K"), 0.15, 0.15
NAMES = (*MEDIANS, *(f"sd_{name}" for name in RANDOM), *(f"sigma_{name}" for name in INITIAL))


def simulated_counts(cages, rng):
    own = MEDIANS | {name: MEDIANS[name] * rng.lognormal(0, SPREAD, cages) for name in RANDOM}
    paths = euler_maruyama(lambda *x: predation(own, *x), list(INITIAL.values()), TIMES, cages, rng)
    return pd.DataFrame(rows(paths * rng.lognormal(0, SIGMA, paths.shape), TIMES, INITIAL))


def likelihood_of(table):
    columns = {name: name for name in INITIAL}
    data = popfit.read_data(table, time="time", columns=columns, replicate="cage", t0=0, simulated=True)
    settings = {"initial": INITIAL, "parameters": {name: {"random": True} for name in RANDOM}}
    return popfit.Likelihood(ROOT / "data/models/self-limited-prey.toml", data, noise="lognormal", **settings)


def timed_fit(likelihood, **options):
    began = time.process_time()
    found = popfit.fit(likelihood, **options)
    return time.process_time() - began, found


def by_nlme(table, starts, language, tolerance):
    """(starts,) CPU seconds, and (starts, NAMES) estimates."""
    with TemporaryDirectory() as name:
        folder = Path(shutil.copytree(ROOT / "benchmarks/nlme", name, dirs_exist_ok=True))
        long = table.melt(["cage", "time"], var_name="state", value_name="count")
        long["state"] = long.state.map({state: place for place, state in enumerate(INITIAL, start=1)})
        long.to_csv(folder / "counts.csv", index=False)
        np.savetxt(folder / "starts.txt", starts)
        np.savetxt(folder / "initial.txt", list(INITIAL.values()))
        return run_r("nlme", folder, language, tolerance)


def arrived(points, best):
    """As one likelihood judges for all: the integral, which neither tool's approximation is."""
    return np.array(
        [
            np.isfinite(point).all()
            and best.likelihood(dict(zip(NAMES, point, strict=True))) > best.loglik - ARRIVED
            for point in points
        ]
    )


def estimates(fit):
    return np.array([fit.parameters[name].value for name in NAMES])


def compare(table, starts):
    likelihood = likelihood_of(table)
    popfit.fit(likelihood, starts=1)  # compiles
    whole, best = timed_fit(likelihood)
    runs = [timed_fit(likelihood, starts=1, start=dict(zip(MEDIANS, each, strict=True))) for each in starts]
    ours, good = (
        np.median([seconds for seconds, _ in runs]),
        arrived([estimates(fit) for _, fit in runs], best),
    )
    row(
        "A fit from a given start, with its checks: popfit",
        ours,
        "s",
        note=f"{good.sum()} of {len(good)} arrived",
    )
    row("  popfit's default, which needs no start", whole, "s")
    errors = np.array([best.parameters[name].stderr for name in NAMES], dtype=float)
    for language in ("C", "R"):
        for tolerance in TOLERANCES:
            seconds, points = by_nlme(table, starts, language, tolerance)
            if (good := arrived(points, best)).mean() > 0.5:
                break
        else:
            raise RuntimeError(
                f"nlme did not arrive at any tolerance. Its last estimates of {NAMES}:\n{points}"
            )
        theirs, apart = np.median(seconds[good]), np.nanmax(abs(points[good] - estimates(best)) / errors)
        note = f"{theirs:.3g} s at tolerance {tolerance:g}; {good.sum()} of {len(good)} arrived"
        row(f"  faster than nlme, equations in {language}", theirs / ours, "x", at_least=GOAL, note=note)
        row("    their estimates differ by at most", apart, "SE", under=0.5)


def main():
    if not shutil.which("Rscript"):
        sys.exit("This benchmark needs R with the packages nlme and deSolve. Put Rscript on the path.")
    rng = np.random.default_rng(1)
    table = simulated_counts(CAGES, rng)
    starts = np.array(list(MEDIANS.values())) * 1.2 ** rng.uniform(-1, 1, (STARTS, len(MEDIANS)))
    with one_core():
        compare(table, starts)


if __name__ == "__main__":
    main()

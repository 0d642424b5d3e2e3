"""What random effects cost, on all cores: python benchmarks/mixed_scaling.py [barbour] [cages] [posterior] [auto]

All but Barbour's counts are simulated.
"""

import sys

import numpy as np
from harness import BARBOUR, ROOT, command, row, timed
from mixed_peers import likelihood_of, simulated_counts

import popfit

FEW, MANY, SAMPLED = 60, 600, 300  # cages


def barbour():
    words = "run", ROOT / "data/barbour-random.toml", "--data", BARBOUR, "--no-mcmc"
    cost = command(*words)
    row("Barbour's cages with three random rates: fit and report", cost.seconds, "s", under=120)
    row("  memory", cost.megabytes, "MB", under=1000)


def simulated(count):
    return likelihood_of(simulated_counts(count, np.random.default_rng(count)))


def cages():
    few, many = simulated(FEW), simulated(MANY)
    popfit.fit(few, starts=1)  # compiles
    (usual, _), (large, _) = (timed(lambda own=own: popfit.fit(own), repeats=3) for own in (few, many))
    note = f"{usual:.1f} s to {large:.1f} s"
    row(
        f"Three random rates, {FEW} to {MANY} cages: a fit's time grows",
        large / usual,
        "x",
        under=12,
        note=note,
    )


def posterior():
    best = popfit.fit(simulated(SAMPLED))
    seconds, found = timed(lambda: popfit.sample(best))
    note = f"converged: {found.converged}; smallest ESS {found.smallest_ess:,.0f}"
    row(f"The posterior of three random rates in {SAMPLED} cages", seconds, "s", note=note)


def auto():
    command("demo", "unequal", "--no-mcmc")  # compiles
    cost = command("demo", "unequal")
    row('variation = "auto" with a posterior, 8 cages of two species', cost.seconds, "s", under=60)
    row("  memory", cost.megabytes, "MB")


PARTS = {part.__name__: part for part in (barbour, cages, posterior, auto)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()

"""Simulate the losses example: `python data/simulate_losses.py` rewrites losses.csv beside this file.

The starting numbers and the parameter values are those in losses.toml. popfit plays no part, so a fit to these
counts is a test of it.
"""

import tomllib
from pathlib import Path

import numpy as np

SEED = 1
CAGES, WEEKS, STEPS = 12, 16, 1000  # steps in a week
HEADING = (
    "# Simulated counts, not measurements: made by simulate_losses.py from the self-limited-prey model.\n"
)


def losses_csv() -> str:
    study = tomllib.loads(Path(__file__).with_name("losses.toml").read_text(encoding="utf-8"))
    truth, columns = study["per_model"]["self-limited-prey"]["truth"], study["data"]["columns"]
    alpha, beta, gamma, delta, capacity = (truth[name] for name in ("alpha", "beta", "gamma", "delta", "K"))
    noise = np.array([truth[f"environmental_{state}"] for state in columns])
    dispersion = np.array([truth[f"dispersion_{state}"] for state in columns])
    sizes = np.tile([float(study["initial"][state]) for state in columns], (CAGES, 1))
    rng, rows = np.random.default_rng(SEED), []
    for week in range(1, WEEKS + 1):
        for _ in range(STEPS):
            prey, predator = sizes.T
            growth = np.c_[alpha * (1 - prey / capacity) - beta * predator, delta * prey - gamma]
            sizes *= np.exp(growth / STEPS + noise * rng.standard_normal(sizes.shape) / np.sqrt(STEPS))
            sizes[sizes <= study["process"]["lost_below"]] = 0
        counts = rng.negative_binomial(dispersion, dispersion / (dispersion + sizes))
        rows += [(cage, week, *own) for cage, own in enumerate(counts.tolist(), start=1)]
    table = [("cage", "week", *columns.values()), *sorted(rows)]
    return HEADING + "".join(",".join(map(str, row)) + "\n" for row in table)


if __name__ == "__main__":
    Path(__file__).with_name("losses.csv").write_bytes(losses_csv().encode())

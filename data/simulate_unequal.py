"""Simulate the unequal example: `python data/simulate_unequal.py` rewrites unequal.csv beside this file.

The starting numbers and the median values are those in unequal.toml. popfit plays no part, so a fit to these
counts is a test of it.
"""

import tomllib
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

SEED = 1
SPREAD = 0.15  # of the logarithm of every rate, between cages
MONTHS = range(1, 15)
CULTURES = ["both"] * 4 + ["red"] * 2 + ["black"] * 2
RATES = ("r1", "r2", "a11", "a12", "a21", "a22")
HEADING = "# Simulated counts, not measurements: made by simulate_unequal.py from the lv-competition model.\n"


def competition(_, sizes, r1, r2, a11, a12, a21, a22):
    n1, n2 = sizes
    return r1 * n1 * (1 - a11 * n1 - a12 * n2), r2 * n2 * (1 - a21 * n1 - a22 * n2)


def unequal_csv() -> str:
    study = tomllib.loads(Path(__file__).with_name("unequal.toml").read_text(encoding="utf-8"))
    truth, columns = study["per_model"]["lv-competition"]["truth"], study["data"]["columns"]
    dispersion = np.array([truth[f"dispersion_{state}"] for state in columns])
    rng, table = np.random.default_rng(SEED), [("cage", "culture", "month", *columns.values())]
    for cage, culture in enumerate(CULTURES, start=1):
        initial = study["initial"] | study["treatments"].get(culture, {}).get("initial", {})
        start = [initial[state] for state in columns]
        own = [truth[name] * rng.lognormal(0, SPREAD) for name in RATES]
        sizes = solve_ivp(competition, (0, MONTHS[-1]), start, t_eval=MONTHS, args=own, rtol=1e-10).y.T
        counts = rng.negative_binomial(dispersion, dispersion / (dispersion + sizes))
        for month, pair in zip(MONTHS, counts.tolist(), strict=True):
            seen = (count if put_in else "" for count, put_in in zip(pair, start, strict=True))
            table.append((cage, culture, month, *seen))
    return HEADING + "".join(",".join(map(str, row)) + "\n" for row in table)


if __name__ == "__main__":
    Path(__file__).with_name("unequal.csv").write_bytes(unequal_csv().encode())

"""Simulated cages of two competitors whose coefficients differ, and the exact share of them that coexist."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.stats import norm

MEDIANS = {"r1": 1.0, "r2": 0.8, "a11": 0.002, "a12": 0.001, "a21": 0.0018, "a22": 0.0025}
TIMES = np.arange(1.0, 25.0, 2.0)


def counts(cages, spreads, seed=1):
    """The table, with Poisson counts, and each cage's true values."""
    rng, tables, truths = np.random.default_rng(seed), [], {}
    for cage in (f"c{number}" for number in range(cages)):
        p = truths[cage] = {n: v * rng.lognormal(0, spreads.get(n, 0)) for n, v in MEDIANS.items()}
        r, a = np.array([p["r1"], p["r2"]]), np.array([[p["a11"], p["a12"]], [p["a21"], p["a22"]]])
        path = solve_ivp(
            lambda _, n, r=r, a=a: r * n * (1 - a @ n), (0, 25), [10, 10], t_eval=TIMES, rtol=1e-8
        )
        first, second = rng.poisson(path.y)
        tables.append(pd.DataFrame({"cage": cage, "week": TIMES, "N1": first, "N2": second}))
    return pd.concat(tables, ignore_index=True), truths


def invades(p, invader):
    """The share of lognormal cages in which species 1 or 2 grows when rare: a_ij/a_jj < 1."""
    across, within = ("a12", "a22") if invader == 1 else ("a21", "a11")
    spread = np.hypot(p.get(f"sd_{across}", 0), p.get(f"sd_{within}", 0))
    return norm.cdf(np.log(p[within] / p[across]) / spread)

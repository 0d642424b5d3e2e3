"""Simulated experiments whose scatter has one of three sources, for the calibration of `variation = "auto"`.

Each system lies 10% to one side or the other of the boundary between two fates, so that a wrong fate is possible.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from experiments import competition, predation
from scipy.special import ndtri
from sde import euler_maruyama, negative_binomial, rows

import popfit
from popfit.model.library import bundled

CASES = ("counting", "cages", "process")
SPREAD = 0.15  # of the logarithm of every rate, between cages
ENVIRONMENTAL = 0.15
DISPERSION = 30
TIMES = range(1, 15)
SURE = 0.95


@dataclass(frozen=True)
class System:
    model: str
    rates: Callable
    truths: tuple  # the median cage's values, on either side of the boundary
    initial: dict
    cultures: dict  # by label: the species put in, and how many of 4 and of 12 cages
    target: tuple  # the numerator and the denominator
    fates: Callable  # from values to whether each fate follows


def competitors_fates(p):
    first, second = p["a12"] < p["a22"], p["a21"] < p["a11"]  # whether each can invade the other
    return {
        "coexistence": np.logical_and(first, second),
        "first wins": np.greater(first, second),
        "second wins": np.less(first, second),
        "either wins": ~np.logical_or(first, second),
    }


def consumers_fates(p):
    viable = np.less(p["gamma"] / p["delta"], p["K"])
    return {"coexistence": viable, "consumer lost": ~viable}


SYSTEMS = {
    "competition": System(
        "lv-competition",
        competition,
        tuple(
            {"r1": 1.1, "r2": 0.9, "a11": 0.002, "a12": 0.001, "a21": 0.002 * ratio, "a22": 0.003}
            for ratio in (1.1, 0.9)
        ),
        {"N1": 10, "N2": 10},
        {
            "together": (["N1", "N2"], {4: 2, 12: 6}),
            "first alone": (["N1"], {4: 1, 12: 3}),
            "second alone": (["N2"], {4: 1, 12: 3}),
        },
        ("a21", "a11"),
        competitors_fates,
    ),
    "consumer": System(
        str(bundled("data") / "models/self-limited-prey.toml"),
        predation,
        tuple(
            {"alpha": 1.0, "beta": 0.003, "gamma": 0.4, "delta": 0.4 / needed, "K": 500.0}
            for needed in (550, 450)
        ),
        {"prey": 50, "predator": 150},
        {"together": (["prey", "predator"], {4: 3, 12: 9}), "resource alone": (["prey"], {4: 1, 12: 3})},
        ("gamma", "delta"),
        consumers_fates,
    ),
}


@dataclass(frozen=True)
class Trial:
    """Any eight numbers in a row hold each system, number of cages and side of the boundary once."""

    case: str
    number: int

    @property
    def system_name(self):
        return list(SYSTEMS)[self.number % 2]

    @property
    def system(self):
        return SYSTEMS[self.system_name]

    @property
    def cages(self):
        return (4, 12)[self.number // 2 % 2]

    @property
    def truth(self):
        return self.system.truths[self.number // 4 % 2]

    def likelihood(self, variation):
        system, rng = self.system, np.random.default_rng([CASES.index(self.case), self.number])
        table, treatments = [], {}
        for label, (present, cages) in system.cultures.items():
            counts = negative_binomial(self._paths(present, cages[self.cages], rng), DISPERSION, rng)
            table += rows(
                counts[..., [name in present for name in system.initial]], TIMES, present, culture=label
            )
            treatments[label] = {"initial": {name: 0 for name in system.initial if name not in present}}
        labels = {"time": "time", "replicate": "cage", "treatment": "culture"}
        columns = {name: name for name in system.initial}
        data = popfit.read_data(pd.DataFrame(table), columns=columns, t0=0, simulated=True, **labels)
        settings = {"noise": "negative-binomial", "initial": system.initial, "treatments": treatments}
        return popfit.Likelihood(system.model, data, variation=variation, **settings)

    def _paths(self, present, cages, rng):
        spread, noise = SPREAD * (self.case == "cages"), ENVIRONMENTAL * (self.case == "process")
        own = {name: median * rng.lognormal(0, spread, cages) for name, median in self.truth.items()}
        start = [size * (name in present) for name, size in self.system.initial.items()]
        return euler_maruyama(
            lambda *x: self.system.rates(own, *x), start, TIMES, cages, rng, environmental=noise
        )

    def judged(self, variation):
        """What popfit makes of it, knowing nothing of the truth."""
        fit = popfit.fit(self.likelihood(variation), seed=self.number, jobs=1)
        posterior = popfit.sample(fit, seed=self.number, jobs=1)
        draws, (above, below) = dict(zip(posterior.names, posterior.draws.T, strict=True)), self.system.target
        true, estimate = self.truth[above] / self.truth[below], fit.derive({"it": f"{above}/{below}"})["it"]
        intervals = {
            "posterior": np.quantile(draws[above] / draws[below], [0.05, 0.95]).tolist(),
            "errors": None,
        }
        if estimate.stderr is not None:
            reach = ndtri(0.95) * estimate.stderr / estimate.value
            intervals["errors"] = (estimate.value * np.exp([-reach, reach])).tolist()
        fates = {name: float(follows.mean()) for name, follows in self.system.fates(draws).items()}
        (fate,) = (name for name, follows in self.system.fates(self.truth).items() if follows)
        return {
            "chosen": sources(fit.likelihood.names),
            "true": true,
            "estimate": estimate.value,
            "intervals": intervals,
            "holds": {kind: ends and ends[0] <= true <= ends[1] for kind, ends in intervals.items()},
            "fate": fate,
            "fates": fates,
            "sure and right": fates[fate] > SURE,
            "sure and wrong": any(share > SURE for name, share in fates.items() if name != fate),
            "converged": bool(posterior.converged),
        }


def sources(names):
    cages = any(name.startswith("sd_") for name in names)
    process = any(name.startswith(("environmental_", "demographic_")) for name in names)
    return (*CASES, "both")[cages + 2 * process]

"""Simulated experiments with process noise and loss, for the calibration study and its smaller version."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sde import euler_maruyama, negative_binomial, rows

import popfit
from popfit.likelihood.latent import Latent
from popfit.model.library import bundled

THRESHOLD = 1
STEP = 2e-3


@dataclass(frozen=True)
class Design:
    model: str
    rates: Callable
    truth: dict
    initial: dict
    cultures: dict  # by label: the species put in, and the number of cages. "together" has them all
    times: range
    horizons: tuple  # at which losses are predicted; the last is beyond the experiment

    def paths(self, present, times, cages, rng, process_noise=True):
        noise = [self.truth[f"environmental_{name}"] * process_noise for name in self.initial]
        start = [size * (name in present) for name, size in self.initial.items()]
        levels = {"environmental": noise, "lost_below": THRESHOLD * process_noise, "step": STEP}
        return euler_maruyama(lambda *x: self.rates(self.truth, *x), start, times, cages, rng, **levels)

    def likelihood(self, rng, process_noise=True):
        """Of a new experiment. It allows for process noise, whether or not the cages had any.

        Without the noise there is no threshold either, since AICc would rightly prefer a model for having that.
        """
        table, treatments = [], {}
        dispersions = [self.truth[f"dispersion_{name}"] for name in self.initial]
        for label, (present, cages) in self.cultures.items():
            counts = negative_binomial(
                self.paths(present, self.times, cages, rng, process_noise), dispersions, rng
            )
            counted = counts[..., [name in present for name in self.initial]]
            table += rows(counted, self.times, present, culture=label)
            treatments[label] = {"initial": {name: 0 for name in self.initial if name not in present}}
        labels = {"time": "time", "replicate": "cage", "treatment": "culture"}
        columns = {name: name for name in self.initial}
        data = popfit.read_data(pd.DataFrame(table), columns=columns, t0=0, simulated=True, **labels)
        settings = {"noise": "negative-binomial", "initial": self.initial, "treatments": treatments}
        process = {"environmental": True} | ({"lost_below": THRESHOLD} if process_noise else {})
        return popfit.Likelihood(self.model, data, process=process, **settings)

    def fresh_losses(self, cages, rng):
        """(states, horizons) the share of new cages, with all species, that have lost each."""
        return (self.paths(list(self.initial), self.horizons, cages, rng) == 0).mean(axis=0).T


def predicted_losses(design, likelihood, x, rng, paths=2000):
    """(states, horizons) popfit's probabilities of the same, over the (B, k) values x."""
    together = [culture for culture in likelihood.cultures if culture.treatment == "together"]
    latent, times = likelihood.offering(Latent, "Calibration"), np.array(design.horizons, dtype=float)
    drawn = latent.paths(np.resize(x, (paths, x.shape[1])), together, times, rng)
    return (drawn[:, 0, :, : len(design.initial)] == 0).mean(axis=0).T


def errors_hold(fit, truth):
    """Whether each 90% interval, on the log scale, holds the truth; None where there is no standard error."""
    held = dict.fromkeys(truth)
    for name, true in truth.items():
        if (found := fit.parameters[name]).stderr is not None:
            held[name] = bool(abs(np.log(true / found.value)) <= ndtri(0.95) * found.stderr / found.value)
    return held


def competition(p, n1, n2):
    return (
        p["r1"] * n1 * (1 - p["a11"] * n1 - p["a12"] * n2),
        p["r2"] * n2 * (1 - p["a21"] * n1 - p["a22"] * n2),
    )


def predation(p, prey, predator):
    return (
        (p["alpha"] * (1 - prey / p["K"]) - p["beta"] * predator) * prey,
        (p["delta"] * prey - p["gamma"]) * predator,
    )


DESIGNS = {
    "competition": Design(
        "lv-competition",
        competition,
        {"r1": 0.8, "r2": 0.7, "a11": 0.002, "a12": 0.001, "a21": 0.0028, "a22": 0.003}
        | {"environmental_N1": 0.15, "environmental_N2": 0.25, "dispersion_N1": 20, "dispersion_N2": 20},
        {"N1": 10, "N2": 10},
        {"first alone": (["N1"], 2), "second alone": (["N2"], 2), "together": (["N1", "N2"], 6)},
        range(2, 25, 2),
        (18, 24, 30),
    ),
    "predation": Design(
        str(bundled("data") / "models/self-limited-prey.toml"),
        predation,
        {"alpha": 1.0, "beta": 0.05, "gamma": 0.8, "delta": 0.005, "K": 1000}
        | {"environmental_prey": 0.25, "environmental_predator": 0.45}
        | {"dispersion_prey": 20, "dispersion_predator": 20},
        {"prey": 100, "predator": 5},
        {"together": (["prey", "predator"], 10)},
        range(1, 16),
        (8, 15, 24),
    ),
}

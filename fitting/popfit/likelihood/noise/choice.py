"""The noise models by name: which data each can take, and which parameters it brings."""

from collections.abc import Iterator

import numpy as np

from popfit.data.dataset import Dataset
from popfit.errors import InputError, unknown
from popfit.likelihood.interface import Experiment, NoiseModel
from popfit.likelihood.noise.base import Noise, Sample
from popfit.likelihood.noise.continuous import ContinuousNoise, PooledNoise
from popfit.likelihood.noise.counts import CountNoise
from popfit.likelihood.noise.levels import free_roles
from popfit.likelihood.noise.objective import CountingError
from popfit.likelihood.settings import Settings
from popfit.model.definition import Parameter
from popfit.records import Array, Mask
from popfit.wording import counted

NOISE_MODELS = ("normal", "normal-each", "lognormal", "student-t", "poisson", "negative-binomial")
COUNT_MODELS = ("poisson", "negative-binomial")
ADDITIVE_MODELS = ("normal", "normal-each", "student-t")

_ROUNDING = 1e-9
_SAME_LIMIT = 1.01
_MOST_STEPS = 10  # from zero to a detection limit; on a finer scale, a true value seldom falls just on it


class NoiseChoice(NoiseModel):
    """Counting error about the model's curves."""

    def __init__(self, name: str, autocorrelation: bool, limits: Array, interval: float) -> None:
        """`limits` (Q,) are of detection, or minus infinity. `rho` is the correlation at a gap of `interval`."""
        self.name, self.autocorrelation, self.interval, self._limits = name, autocorrelation, interval, limits
        self.discrete, self.shares_scale = name in COUNT_MODELS, name == "normal"
        self.additive = name in ADDITIVE_MODELS
        if not (self.discrete or autocorrelation or np.isfinite(limits).any()):
            self.serial_remedy = "set autocorrelation = true"

    def parameters(self, data: Dataset) -> Iterator[tuple[str, str, Parameter]]:
        """(role, name, default), for each role and each quantity in turn. Quantities can share a name."""
        for role in self._roles():
            for code, quantity in enumerate(data.quantities):
                shared = role == "df" or self.shares_scale
                values = data.value if shared else data.value[data.quantity == code]
                name, of = (role, "") if shared else (f"{role}_{quantity}", f" in {quantity}")
                yield role, name, self._default(role, of, _spread(values) or _spread(data.value) or 1.0, data)

    def _roles(self) -> list[str]:
        wanted = {
            "dispersion": self.name == "negative-binomial",
            "sigma": not self.discrete,
            "df": self.name == "student-t",
            "rho": self.autocorrelation,
        }
        return [role for role in wanted if wanted[role]]

    def _default(self, role: str, of: str, spread: float, data: Dataset) -> Parameter:
        if role == "dispersion":
            return Parameter(5.0, 1e-3, 1e6, meaning=f"k{of}: variance = mean + mean²/k, so large is Poisson")
        if role == "df":
            return Parameter(4.0, 1.0, 1e3, fixed=True, meaning="degrees of freedom of the errors")
        if role == "rho":
            meaning = f"correlation of errors{of} that are {self.interval:.3g} apart in time"
            return Parameter(0.3, 0.0, 0.99, log_scale=False, meaning=meaning)
        if data.sd is not None:
            return Parameter(1.0, 1e-9, fixed=True, meaning=f"factor on the known standard deviations{of}")
        # The lower bounds keep the likelihood finite when a model passes through every point.
        if self.name == "lognormal":
            return Parameter(0.5, 1e-9, meaning=f"standard deviation of the log errors{of}")
        kind = "scale" if self.name == "student-t" else "standard deviation"
        return Parameter(0.3 * spread, 1e-9 * spread, meaning=f"{kind} of the errors{of}")

    def objective(self, experiment: Experiment) -> CountingError:
        data = experiment.data
        self.check(data, experiment.certain)
        values = np.round(data.value) if self.discrete else data.value
        weights = np.ones((1, len(data)))
        noise = self.bind(Sample(data, experiment.cells.of, values[None], weights, experiment.certain))
        return CountingError(experiment, noise, self.bind, free_roles(experiment))

    def limits(self, data: Dataset) -> Array:
        return self._limits[data.quantity]

    def notes(self, data: Dataset) -> Iterator[str]:
        limits = self.limits(data)
        for code in np.unique(
            data.quantity[at := np.isclose(data.value, limits, rtol=2 * _ROUNDING, atol=0)]
        ):
            rows = np.flatnonzero(at & (data.quantity == code))
            value, column = data.value[rows[0]], data.columns[data.quantities[code]]
            seen = f"{column} has {counted(len(rows), 'value')} equal to the detection limit of {value:g}"
            if value < limits[rows[0]]:
                yield (
                    f'{seen}, read as "below the limit". If such a value is a real measurement, set detection_limit '
                    "a little lower."
                )
            else:
                yield (
                    f"{seen}, read as real, since the values go in coarse steps and lower ones are written too. If "
                    'such a value means "below the limit", set detection_limit a little higher.'
                )

    def observable(self, values: Array) -> Array:
        return np.maximum(values, 1e-300) if self.name == "lognormal" else super().observable(values)

    def alternative(self, data: Dataset, faults: set[str]) -> str | None:
        counts = (data.value >= 0).all() and (data.value == np.round(data.value)).all()
        for_size = "negative-binomial" if counts else "lognormal" if (data.value > 0).all() else None
        if data.sd is not None:  # the other noise models cannot use it
            better = "student-t" if "outliers" in faults else None
        elif self.discrete:
            better = "negative-binomial" if faults - {"shrinks"} else None
        elif self.name == "lognormal":
            better = ("negative-binomial" if counts else "normal-each") if "shrinks" in faults else None
        elif "dominated" in faults:
            better = (for_size if "grows" in faults or counts else None) or "normal-each"
        elif "grows" in faults:
            better = for_size
        else:
            better = "student-t" if "outliers" in faults else None
        return None if better == self.name else better

    def bind(self, sample: Sample) -> Noise:
        if self.discrete:
            return CountNoise(sample)
        log = self.name == "lognormal"
        if self.name == "student-t" or self.autocorrelation or np.isfinite(self._limits).any():
            return ContinuousNoise(sample, log, self._limits, self.interval)
        return PooledNoise(sample, log)

    def check(self, data: Dataset, certain: Mask) -> None:
        if self.discrete and (data.value < 0).any():
            raise InputError(
                f"{data.locate(data.value < 0)}: negative values, which {self.name} noise cannot produce. If they "
                "mark gaps, name them as missing; otherwise use normal noise."
            )
        if self.discrete and (fractional := np.abs(data.value - np.round(data.value)) > 1e-9).any():
            raise InputError(
                f"{data.locate(fractional)}: not whole numbers, and {self.name} noise is for counts. Give the raw "
                "counts, or use lognormal or normal-each noise."
            )
        impossible = (data.value <= 0) & ~np.isfinite(self.limits(data)) & ~certain
        if self.name == "lognormal" and impossible.any():
            raise InputError(
                f"{data.locate(impossible)}: zero or negative, which lognormal noise cannot produce. Give a "
                "detection_limit (the smallest value you could have seen), or use negative-binomial for counts."
            )


def choose_noise(settings: Settings, data: Dataset) -> NoiseChoice:
    name, given = settings.noise, settings.detection_limit
    if name not in NOISE_MODELS:
        raise unknown("noise model", name, NOISE_MODELS)
    if settings.autocorrelation and name in COUNT_MODELS:
        raise InputError(
            f"autocorrelation is not available with {name} noise. Use it with lognormal or normal."
        )
    if data.sd is not None and name not in ADDITIVE_MODELS:
        raise InputError(f"Known standard deviations do not suit {name} noise. Use normal, or drop `sd`.")
    if given is not None and (settings.autocorrelation or name in (*COUNT_MODELS, "student-t")):
        raise InputError(
            "detection_limit works with lognormal, normal and normal-each noise, without autocorrelation. "
            "Remove one of the settings."
        )
    limits = (
        {} if given is None else given if isinstance(given, dict) else dict.fromkeys(data.quantities, given)
    )
    for quantity, limit in limits.items():
        if quantity not in data.quantities:
            raise unknown("counted species", quantity, data.quantities, "detection_limit")
        if limit <= 0:
            raise InputError(
                f"detection_limit = {limit:g}: give the smallest value you could have seen, above 0."
            )
    gaps = np.diff(data.time)[(np.diff(data.replicate) == 0) & (np.diff(data.quantity) == 0)]
    interval = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
    per_quantity = np.array([limits.get(quantity, -np.inf) for quantity in data.quantities])
    return NoiseChoice(name, settings.autocorrelation, _as_written(per_quantity, data), interval)


def _as_written(limits: Array, data: Dataset) -> Array:
    """(Q,) `limits`, moved just past the values that equal them: that is how instruments write "below the limit".

    But one animal seen is a real count. It is known by a coarse scale, in a table that has lower values too.
    """
    limits = limits.copy()
    for code, limit in enumerate(limits):  # a floor of 33.33 under a limit typed as 33.3
        floor = data.value[
            (data.quantity == code) & (data.value > limit) & (data.value < _SAME_LIMIT * limit)
        ]
        if len(floor) > 1 and np.ptp(floor) == 0 and not (data.value[data.quantity == code] == limit).any():
            limits[code] = floor[0]
    multiples = data.value / limits[data.quantity] * np.arange(1, _MOST_STEPS + 1)[:, None]
    whole = np.abs(multiples - np.rint(multiples)) <= _ROUNDING * np.abs(multiples)
    coarse = np.array([whole[:, data.quantity == code].all(axis=1).any() for code in range(len(limits))])
    lower = (data.value < limits[data.quantity] * (1 - _ROUNDING)).any()
    return limits * np.where(coarse & lower, 1 - _ROUNDING, 1 + _ROUNDING)


def _spread(values: Array) -> float:
    return float(values.std() or np.abs(values).max()) if len(values) else 0.0

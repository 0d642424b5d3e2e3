"""Priors: reading them, choosing defaults, and their densities once cut to a parameter's bounds."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from popfit.errors import InputError, unknown
from popfit.likelihood.process.declared import ROLES
from popfit.likelihood.spreads import NORMAL_SPREAD, SPREAD, SPREAD_RATE, SPREADS
from popfit.likelihood.unknowns import Unknown
from popfit.records import Array

# A default's 95% range is four orders of magnitude either side of the starting value.
DEFAULT_LOG_SD = 4.7
DEFAULT_WIDTH = 100  # times the starting value, for a parameter that may be zero or negative
NOISE_WIDTH = 3  # likewise, for one of several noises
# A prior with less than this inside the bounds is a slip in one or the other.
LEAST_MASS = 1e-9


@dataclass(frozen=True)
class _Family:
    arguments: tuple[str, ...]
    positive: tuple[str, ...]  # the arguments that must be above zero
    support: Callable[..., tuple[float, float]]
    kernel: Callable[..., Any]  # log density less its constant: SciPy's costs 100 µs a call
    scipy: Callable[..., tuple[str, tuple[float, ...]]]  # the distribution's name and arguments there


def _positive_line(*_: float) -> tuple[float, float]:
    return 0.0, math.inf


_FAMILIES = {
    "normal": _Family(
        ("mean", "sd"),
        ("sd",),
        lambda mean, sd: (-math.inf, math.inf),
        lambda x, mean, sd: -0.5 * ((x - mean) / sd) ** 2,
        lambda mean, sd: ("norm", (mean, sd)),
    ),
    "lognormal": _Family(
        ("mu", "sigma"),
        ("sigma",),
        _positive_line,
        lambda x, mu, sigma: -0.5 * ((np.log(x) - mu) / sigma) ** 2 - np.log(x),
        lambda mu, sigma: ("lognorm", (sigma, 0, math.exp(mu))),
    ),
    "uniform": _Family(
        ("lo", "hi"),
        (),
        lambda lo, hi: (lo, hi),
        lambda x, lo, hi: 0.0,
        lambda lo, hi: ("uniform", (lo, hi - lo)),
    ),
    "loguniform": _Family(
        ("lo", "hi"),
        ("lo",),
        lambda lo, hi: (lo, hi),
        lambda x, lo, hi: -np.log(x),
        lambda lo, hi: ("loguniform", (lo, hi)),
    ),
    "halfnormal": _Family(
        ("sd",), ("sd",), _positive_line, lambda x, sd: -0.5 * (x / sd) ** 2, lambda sd: ("halfnorm", (0, sd))
    ),
    "halfcauchy": _Family(
        ("scale",),
        ("scale",),
        _positive_line,
        lambda x, scale: -np.log1p((x / scale) ** 2),
        lambda scale: ("halfcauchy", (0, scale)),
    ),
    "gamma": _Family(
        ("shape", "rate"),
        ("shape", "rate"),
        _positive_line,
        lambda x, shape, rate: (shape - 1) * np.log(x) - rate * x,
        lambda shape, rate: ("gamma", (shape, 0, 1 / rate)),
    ),
    "invgamma": _Family(
        ("shape", "scale"),
        ("shape", "scale"),
        _positive_line,
        lambda x, shape, scale: -(shape + 1) * np.log(x) - scale / x,
        lambda shape, scale: ("invgamma", (shape, 0, scale)),
    ),
    "beta": _Family(
        ("a", "b"),
        ("a", "b"),
        lambda a, b: (0.0, 1.0),
        lambda x, a, b: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x),
        lambda a, b: ("beta", (a, b)),
    ),
}
_CALL = re.compile(r"\s*([A-Za-z][\w -]*?)\s*\(([^()]*)\)\s*")
_LARGEST_LOG = 700  # exp overflows a little past this


@dataclass(frozen=True)
class Prior:
    """A proper density on the natural scale, zero outside (`lower`, `upper`)."""

    family: str
    arguments: tuple[float, ...]
    lower: float
    upper: float
    default: bool = False

    def __str__(self) -> str:
        text = f"{self.family}({', '.join(f'{argument:.7g}' for argument in self.arguments)})"
        if (self.lower, self.upper) == _FAMILIES[self.family].support(*self.arguments):
            return text
        return f"{text} cut to [{self.lower:.7g}, {self.upper:.7g}]"

    def log_kernel(self, x: Array) -> Array | float:
        """The log density up to a constant, for `x` strictly inside the support."""
        return _FAMILIES[self.family].kernel(x, *self.arguments)

    def cdf(self, x: ArrayLike) -> Array:
        low, high = self._ends
        return np.clip((self._uncut("sf" if low > high else "cdf", x) - low) / (high - low), 0, 1)

    def quantile(self, probability: ArrayLike) -> Array:
        low, high = self._ends
        x = self._uncut("isf" if low > high else "ppf", low + np.asarray(probability) * (high - low))
        return np.clip(x, self.lower, self.upper)

    @property
    def mass(self) -> float:
        """How much of the uncut distribution lies within the bounds."""
        low, high = self._ends
        return abs(high - low)

    @property
    def cut_off(self) -> tuple[bool, bool]:
        """Whether its lower and its upper end is a wall, rather than a tail that fades away."""
        if self.family in ("uniform", "loguniform"):
            return True, True
        return bool(self._uncut("cdf", self.lower) > 1e-3), bool(self._uncut("sf", self.upper) > 1e-3)

    @cached_property
    def _ends(self) -> tuple[float, float]:
        """The uncut cdf at both bounds, or in the upper tail, where that would round to 1, the sf."""
        low, high = self._uncut("cdf", [self.lower, self.upper])
        if low > 0.5:
            low, high = self._uncut("sf", [self.lower, self.upper])
        return float(low), float(high)

    def _uncut(self, method: str, x: ArrayLike) -> Array:
        import scipy.stats

        name, arguments = _FAMILIES[self.family].scipy(*self.arguments)
        return getattr(getattr(scipy.stats, name), method)(x, *arguments)


def parse_prior(text: str, where: str = "") -> Prior:
    """The prior written as, for example, "lognormal(-1, 1)"."""
    lead = f"{where + ': ' if where else ''}prior '{text[:80]}'"
    call = _CALL.fullmatch(text[:200].replace("−", "-"))
    if call is None or len(text) > 200:
        forms = ", ".join(map(_form, _FAMILIES))
        raise InputError(f"{lead} cannot be read. Write one of {forms}, with plain numbers.")
    name = re.sub(r"[ _-]", "", call[1].lower())
    if name not in _FAMILIES:
        raise unknown("prior", call[1], _FAMILIES, where)
    family, words = _FAMILIES[name], call[2].split(",")
    if len(words) != len(family.arguments):
        raise InputError(f"{lead} has the wrong number of values. Write {_form(name)}, with decimal points.")
    values = {
        argument: _number(word, argument, lead)
        for argument, word in zip(family.arguments, words, strict=True)
    }
    for argument in family.positive:
        if values[argument] <= 0:
            raise InputError(f"{lead}: {argument} must be above 0 in {_form(name)}.")
    if abs(values.get("mu", 0)) > _LARGEST_LOG:
        raise InputError(f"{lead}: mu is too large. It is the logarithm of the median, not the median.")
    lower, upper = family.support(*values.values())
    if lower >= upper:
        raise InputError(f"{lead}: lo must be below hi in {_form(name)}.")
    return Prior(name, tuple(values.values()), lower, upper)


def priors_for(free: Iterable[Unknown], drifting: bool = False) -> tuple[Prior, ...]:
    """Each parameter's own prior, or else the default, cut to its bounds. `drifting`: there is process noise."""
    return tuple(
        _given(each)
        if each.prior is not None
        else ((drifting or each.role in SPREADS) and _share_of_scatter(each)) or _default(each)
        for each in free
    )


def _share_of_scatter(parameter: Unknown) -> Prior | None:
    """Where several noises share the scatter, any one may be nil. Each is then flat near zero as a standard
    deviation (Gelman 2006): flat in its logarithm, "next to nothing" would outweigh all that the data allow. So is
    the chance of loss, or an experiment that lost nothing would seem to show that nothing can be lost.
    """
    role, ends = parameter.role, (max(parameter.lower, 0.0), parameter.upper)
    if role == SPREAD:  # exponential (Simpson et al. 2017): a tail that three cages can hold in check
        prior = Prior("gamma", (1.0, SPREAD_RATE), *ends, default=True)
    elif role in (*ROLES, "sigma", NORMAL_SPREAD):
        prior = Prior("halfcauchy", (float(f"{NOISE_WIDTH * parameter.value:.3g}"),), *ends, default=True)
    elif role == "dispersion":  # 1/sqrt(dispersion), the extra coefficient of variation, is halfnormal(2)
        prior = Prior("invgamma", (0.5, 0.125), *ends, default=True)
    else:
        return None
    return prior if prior.mass >= LEAST_MASS else None


def _given(parameter: Unknown) -> Prior:
    whole = parse_prior(parameter.prior or "", f"parameter {parameter.name}")
    prior = replace(whole, lower=max(whole.lower, parameter.lower), upper=min(whole.upper, parameter.upper))
    if prior.lower >= prior.upper or not prior.mass >= LEAST_MASS:
        raise InputError(
            f"parameter {parameter.name}: prior {whole} puts almost no weight within the bounds "
            f"[{parameter.lower:g}, {parameter.upper:g}]. Widen the bounds or change the prior."
        )
    return prior


def _default(parameter: Unknown) -> Prior:
    """From the bounds and the starting value. A prior centred on the fit would count the data twice."""
    lower, upper, size = parameter.lower, parameter.upper, abs(parameter.value) or 1.0
    arguments: tuple[float, ...]
    if lower > 0 and math.isfinite(upper):
        family, arguments = "loguniform", (lower, upper)
    elif parameter.log_scale:
        family, arguments = "lognormal", (round(math.log(size), 2), DEFAULT_LOG_SD)
    elif math.isfinite(upper - lower):
        family, arguments = "uniform", (lower, upper)
    elif lower == 0:
        family, arguments = "halfcauchy", (float(f"{DEFAULT_WIDTH * size:.3g}"),)
    else:
        family, arguments = "normal", (parameter.value, float(f"{DEFAULT_WIDTH * size:.3g}"))
    return Prior(family, arguments, lower, upper, default=True)


def _form(name: str) -> str:
    return f"{name}({', '.join(_FAMILIES[name].arguments)})"


def _number(word: str, argument: str, lead: str) -> float:
    name, equals, digits = word.rpartition("=")
    if equals and name.strip() != argument:
        raise InputError(f"{lead}: expected {argument} where '{name.strip()}' stands. Give values in order.")
    try:
        value = float(digits)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{lead}: {argument} is '{digits.strip()}'. Give a plain, finite number.")
    return value

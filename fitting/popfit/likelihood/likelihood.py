"""A model, data and a noise model, as a function of the free parameters."""

from __future__ import annotations

import copy
import hashlib
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from popfit.data.dataset import Dataset
from popfit.errors import InputError, unknown
from popfit.likelihood import lmfit_view, timescale
from popfit.likelihood.design import Culture, build_design, quantity_formula
from popfit.likelihood.noise.base import Sample
from popfit.likelihood.noise.choice import choose_noise
from popfit.likelihood.objective import Objective
from popfit.likelihood.predictor import Predictor
from popfit.likelihood.recipe import Recipe
from popfit.likelihood.settings import Settings
from popfit.likelihood.unknowns import Register, Unknown
from popfit.model.model import Model, load_model
from popfit.records import Array, Tabular
from popfit.solve.formulas import compile_formulas, model_inputs, model_symbols
from popfit.solve.ode import Accuracy
from popfit.textfile import validated

if TYPE_CHECKING:
    import lmfit
    import pandas as pd

ACCURACY = Accuracy(rtol=1e-8, max_steps=100_000)

Point = ArrayLike | Mapping[str, float]


class Likelihood(Tabular):
    """Call it with x for the full log-likelihood: minus infinity where the model cannot be solved.

    Everywhere, x holds the free parameters (`names`) on their natural scale: (k,), a batch (B, k), or a
    mapping from names. Results then have a leading B for a batch. The keywords are those of a study file.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | Model,
        data: Dataset,
        *,
        noise: str = "normal",
        initial: Mapping[str, float | str] | None = None,
        events: Sequence[Any] = (),
        parameters: Mapping[str, Any] | None = None,
        treatments: Mapping[str, Any] | None = None,
        fit: Sequence[str] | None = None,
        autocorrelation: bool = False,
        detection_limit: float | Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(data, Dataset):
            raise InputError(f"Likelihood needs data from read_data(...), not a {type(data).__name__}.")
        given: dict[str, Any] = {
            "noise": noise,
            "initial": initial,
            "events": events,
            "parameters": parameters,
            "fit": fit,
        }
        given |= {
            "treatments": treatments,
            "autocorrelation": autocorrelation,
            "detection_limit": detection_limit,
        }
        self.model = load_model(model)
        self.settings = validated(Settings, {k: v for k, v in given.items() if v is not None}, "settings")
        self.noise = choose_noise(self.settings, data)
        register = Register(self.settings)
        self.design = build_design(self.model, data, self.settings, register)
        self._roles: dict[str, list[int]] = {}
        for role, name, default in self.noise.parameters(data):
            # A model's own sigma or rho keeps its name.
            own_name = f"noise_{name}" if name in self.model.parameters else name
            self._roles.setdefault(role, []).append(register.place(own_name, default, "noise"))
        register.refuse_unused_settings()
        unknowns = register.unknowns
        if timescale.differ(self.model, data):
            unknowns = [timescale.in_unit_of(data, self.model, entry) for entry in unknowns]
            self.design.notes.append(timescale.caution(self.model, data))
        self.parameters: Mapping[str, Unknown] = {entry.name: entry for entry in unknowns}
        self.free = tuple(entry for entry in unknowns if not entry.fixed)
        self.names = tuple(entry.name for entry in self.free)
        self._observe(data)

    def _observe(self, data: Dataset) -> None:
        self.noise.check(data)
        self.data = data
        unknowns = tuple(self.parameters.values())
        moving = np.flatnonzero([not entry.fixed and entry.kind != "noise" for entry in unknowns])
        predictor = Predictor(self.model, self.design, data, moving)
        values = np.round(data.value) if self.noise.counts else data.value
        noise = self.noise.bind(Sample(data, predictor.cell, values[None], np.ones((1, len(data)))))
        roles = {role: np.array(places) for role, places in self._roles.items()}
        self.objective = Objective(unknowns, roles, predictor, noise, ACCURACY)

    def __call__(self, x: Point) -> Any:
        batch, shape = self.as_batch(x)
        return self.objective.loglik(batch, self.objective.predict(batch)).reshape(shape)[()]

    def predict(self, x: Point) -> Array:
        """(n,) the model's value at each observation."""
        batch, shape = self.as_batch(x)
        return self.objective.predict(batch)[:, self.objective.predictor.cell].reshape(*shape, len(self.data))

    def pointwise(self, x: Point) -> Array:
        """(n,) each observation's share of the log-likelihood."""
        shares = self._by_noise("pointwise", x)
        return np.where(np.isnan(shares), -np.inf, shares)

    def simulate(self, x: Point, rng: np.random.Generator) -> Array:
        """(n,) simulated observations, in the data's design."""
        return self._by_noise("draw", x, rng)

    def cdf(self, x: Point) -> tuple[Array, Array]:
        """(n,) twice: the probability of a smaller value than was seen, and of one no larger."""
        smaller, no_larger = np.moveaxis(self._by_noise("cdf", x), -2, 0)
        return smaller, no_larger

    @np.errstate(all="ignore")
    def _by_noise(self, method: str, x: Point, *arguments: Any) -> Array:
        batch, shape = self.as_batch(x)
        objective = self.objective
        result = getattr(objective.noise, method)(
            objective.predict(batch), objective.levels(batch), *arguments
        )
        result = np.stack(result, axis=1) if isinstance(result, tuple) else result
        return result.reshape(*shape, *result.shape[1:])

    @property
    def cultures(self) -> Sequence[Culture]:
        return self.design.cultures

    @property
    def curve_names(self) -> tuple[str, ...]:
        return (*self.model.states, *self.model.observables)

    def curves(self, x: Point, times: ArrayLike, cultures: Sequence[Culture] | None = None) -> Array:
        """(cultures, T, len(curve_names)) at rising `times`; a value at an event's time is from before it."""
        batch, shape = self.as_batch(x)
        everything, clock = self.objective.everything(batch), np.asarray(times, dtype=float)
        formulas = [quantity_formula(self.model, name) for name in self.curve_names]
        measure, curves = compile_formulas(formulas, model_symbols(self.model)), []
        for culture in self.cultures if cultures is None else cultures:
            recipe = Recipe(self.model, [culture], self.data.t0)
            states = recipe.solve(everything, clock, ACCURACY).states
            curves.append(measure(model_inputs(states, everything[:, recipe.places], clock)))
        return np.stack(curves, axis=1).reshape(*shape, len(curves), len(clock), len(formulas))

    def model_values(self, x: Point, treatment: str = "") -> Array:
        """(m,) the model's parameters in `treatment`, which can be left out if they are the same in all."""
        batch, shape = self.as_batch(x)
        places = {culture.treatment: culture.places for culture in self.cultures}
        if not treatment and len(set(places.values())) == 1:
            treatment = next(iter(places))
        if treatment not in places:
            raise unknown("treatment", treatment, places)
        return self.objective.everything(batch)[:, list(places[treatment])].reshape(
            *shape, len(places[treatment])
        )

    def initial_values(self, x: Point, culture: Culture) -> Array:
        """(states,) at t0, before any event."""
        batch, shape = self.as_batch(x)
        recipe, everything = Recipe(self.model, [culture], self.data.t0), self.objective.everything(batch)
        return recipe.amounts(everything, recipe.values(everything))[:, 0].reshape(
            *shape, len(self.model.states)
        )

    def with_data(self, data: Dataset) -> Likelihood:
        """The same design and parameters, for a selection of the observations or other values of them."""
        other = copy.copy(self)
        vars(other).pop("_unpooled", None)
        other._observe(data)
        return other

    @np.errstate(all="ignore")
    def versions(self, values: Array | None = None, weights: Array | None = None) -> Objective:
        """An objective for M versions of the data at once: (M, n) `values`, counted `weights` times each."""
        given = (self.data.value if values is None else values, 1.0 if weights is None else weights)
        sample = Sample(
            self.data, self.objective.predictor.cell, *np.atleast_2d(*np.broadcast_arrays(*given))
        )
        objective = self.objective
        return Objective(
            objective.unknowns, objective.roles, objective.predictor, self.noise.bind(sample), ACCURACY
        )

    def lmfit_parameters(self) -> lmfit.Parameters:
        """The free parameters for `residual`. Those of the noise do not vary: least squares cannot fit them."""
        return lmfit_view.parameters(self)

    def residual(self, parameters: lmfit.Parameters) -> Array:
        """(n,) residuals whose sum of squares is least at the best fit. For normal noise that sum is the SSE."""
        return lmfit_view.residual(self._unpooled, parameters)

    def residual_jacobian(self, parameters: lmfit.Parameters) -> Array:
        """(n, varying) exact derivatives of `residual`, for lmfit's `Dfun`."""
        return lmfit_view.jacobian(self._unpooled, parameters)

    @cached_property
    def _unpooled(self) -> lmfit_view.Unpooled:
        return lmfit_view.Unpooled(self)

    def fingerprint(self) -> str:
        parts = (
            self.model.fingerprint,
            self.data.fingerprint(),
            self.settings,
            list(self.parameters.values()),
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        columns = ["value", "fixed", "lower", "upper", "kind"]
        rows = [[getattr(entry, column) for column in columns] for entry in self.parameters.values()]
        return pd.DataFrame(rows, index=list(self.parameters), columns=columns)

    def _heading(self) -> str:
        data = f"{len(self.data):,} {'simulated ' * self.data.simulated}observations"
        return f"Likelihood of {self.model.name}: {data}, {self.noise.name} noise"

    def as_batch(self, x: Point) -> tuple[Array, tuple[int, ...]]:
        """x as (B, k), and the shape that B stands for."""
        given: Any = x
        if hasattr(given, "keys"):  # a dict, a pandas Series or DataFrame, lmfit's or a fit's parameters
            aliases = (
                dict(zip(lmfit_view.lmfit_names(self.names), self.names, strict=True))
                if hasattr(given, "valuesdict")
                else {}
            )
            named = {aliases.get(key, key): getattr(item, "value", item) for key, item in given.items()}
            for name, value in named.items():
                fixed = name in self.parameters and np.all(value == self.parameters[name].value)
                if name not in self.names and not fixed:
                    raise unknown("free parameter", str(name), self.names)
            columns = np.broadcast_arrays(*(named.get(entry.name, entry.value) for entry in self.free))
            x = np.stack(columns, axis=-1) if columns else []
        array = np.asarray(x, dtype=float)
        if array.shape[-1:] != (len(self.names),):
            raise InputError(
                f"Give {len(self.names)} values ({', '.join(self.names)}) or rows of them, not shape {array.shape}."
            )
        return array.reshape(int(np.prod(array.shape[:-1])), len(self.names)), array.shape[:-1]

"""What a stage of a run is given, and what it hands back.

A stage is a module in `popfit.study.stages` that defines `STAGE = Stage(...)`. Every such module is imported
on every run, so a stage imports heavy libraries inside its functions. Stages run in `order`:

    10 search for the best fit     15 to 28 stages that may replace it (profiles, identifiability)
    29 the fit is saved     30 comparison
    40s curves and misfit      50s equilibria and other dynamics of the fitted point
    60s posterior     70 bootstrap     80 forecast

An exception in a stage is recorded in the results as a failure of that stage for that model; the run goes on.
"""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from popfit.study import stages

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from popfit.estimate.fit import Fit
    from popfit.likelihood.likelihood import Likelihood
    from popfit.model.model import Model


@dataclass(frozen=True)
class RunOptions:
    """The choices for one run: the study file's, then the command line's. None means the stage's default."""

    seed: int = 1
    mcmc: bool = True
    profile: bool = False
    bootstrap: int = 0
    forecast: bool = False
    starts: int | None = None
    sampling_budget: int | None = None
    """Most likelihood evaluations that the sampler may spend on one model."""
    sampling_draws: int | None = None
    """Posterior draws to keep for one model."""
    forecast_horizon: float | None = None
    """How far past the last observation to forecast, in the model's time unit."""


@dataclass(frozen=True)
class Candidate:
    """One of the rival models, as far as the run has got with it."""

    name: str
    likelihood: Likelihood
    derived: Mapping[str, str] = field(default_factory=dict)
    """The study's `[derived]` expressions that use only names in `likelihood.parameters`; they parse."""
    truth: Mapping[str, float] = field(default_factory=dict)
    """For simulated data, the parameter values that generated them."""
    best: Fit | None = None
    earlier: Mapping[str, Any] = field(default_factory=dict)
    """`Output.value` by stage name. A stage that failed or was not wanted is absent."""

    @property
    def model(self) -> Model:
        return self.likelihood.model

    @property
    def fit(self) -> Fit:
        """The best fit so far. Only the fit stage is given a candidate without one."""
        if self.best is None:
            raise RuntimeError(f"{self.name} has not been fitted yet")
        return self.best

    def points(self, x: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Model parameter values (m,) at `x` (k,), by default the fit, for each treatment.

        The only key is "" when all treatments have the same values.
        """
        x = self.fit.x if x is None else x
        values = {t: self.likelihood.model_values(x, t) for t in self.likelihood.data.treatments}
        first = next(iter(values.values()))
        return {"": first} if all((v == first).all() for v in values.values()) else values


@dataclass(frozen=True)
class Run:
    """What all stages share."""

    settings: RunOptions
    candidates: Mapping[str, Candidate]
    """By model name, in the study's order. A model whose fit failed is absent."""
    checkpoints: Path
    """An existing folder that outlives an interrupted run and is emptied once a run has been saved."""
    earlier: Mapping[str, Any] = field(default_factory=dict)
    """`Output.value` of whole-study stages, by stage name."""


@dataclass(frozen=True)
class Output:
    """What a stage found, for one model or for the whole study."""

    record: Mapping[str, Any] = field(default_factory=dict)
    """Merged, table by table, into `models.NAME` of results.json (the top level for a whole-study stage).

    So `{"parameters": {"r1": {"profile": [lo, hi]}}}` adds one key to the record of r1.
    """
    comparison: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """By model name: keys to add to that model's row of the comparison."""
    drawing: Mapping[str, Any] = field(default_factory=dict)
    """What only figures need, read back with `Results.drawing`: JSON values and NumPy arrays, nested."""
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """Written without the index as KEY-MODEL.csv (KEY.csv for a whole-study stage)."""
    files: Mapping[str, Callable[[Path], object]] = field(default_factory=dict)
    """Writers, called with the path to fill: the key "posterior.nc" becomes posterior-MODEL.nc."""
    warnings: Sequence[str] = ()
    """Whole sentences, appended to the model's (or the study's) warnings."""
    value: Any = None
    """Any object, kept in memory for later stages."""
    fit: Fit | None = None
    """Replaces the model's fit, for later stages and as the base of its record."""


@dataclass(frozen=True)
class Stage:
    """One step of a run. With both functions, `each_model` runs for all models before `whole_study`."""

    name: str
    title: str
    """How a failure names the stage, such as "Posterior sampling"."""
    order: int
    each_model: Callable[[Run, Candidate], Output | None] | None = None
    whole_study: Callable[[Run], Output | None] | None = None
    wanted: Callable[[RunOptions], bool] = lambda settings: True


def all_stages() -> list[Stage]:
    names = [module.name for module in pkgutil.iter_modules(stages.__path__)]
    found = [importlib.import_module(f"{stages.__name__}.{name}").STAGE for name in names]
    return sorted(found, key=lambda stage: (stage.order, stage.name))

"""What a stage of a run is given, and what it hands back. `popfit.study.pipeline` lists the stages.

Every stage's module is imported on every run, so a stage imports heavy libraries inside its function.
An exception in a stage is recorded in the results as a failure of that stage for that model; the run goes on.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar, TypeVarTuple, cast

import pandas as pd

from popfit.estimate.fit import Fit
from popfit.likelihood.interface import Objective
from popfit.likelihood.likelihood import Likelihood
from popfit.model.model import Model
from popfit.results.record import Record

Product = TypeVar("Product", covariant=True)
Needs = TypeVarTuple("Needs")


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

    @property
    def model(self) -> Model:
        return self.likelihood.model

    @property
    def fit(self) -> Fit:
        """The best fit so far. Only the fit stage is given a candidate without one."""
        if self.best is None:
            raise RuntimeError(f"{self.name} has not been fitted yet")
        return self.best


@dataclass(frozen=True)
class Run:
    """What all stages share."""

    settings: RunOptions
    candidates: Mapping[str, Candidate]
    """By model name, in the study's order. A model whose fit failed is absent."""
    checkpoints: Path
    """An existing folder that outlives an interrupted run and is emptied once a run has been saved."""


@dataclass(frozen=True)
class Output(Generic[Product]):
    """What a stage found, for one model or for the whole study."""

    records: Sequence[Record] = ()
    comparison: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """By model name: scores to add to that model's row of the comparison."""
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """Written without the index as KEY-MODEL.csv (KEY.csv for a whole-study stage)."""
    files: Mapping[str, Callable[[Path], object]] = field(default_factory=dict)
    """Writers, called with the path to fill: the key "posterior.nc" becomes posterior-MODEL.nc."""
    warnings: Sequence[str] = ()
    """Whole sentences, appended to the model's (or the study's) warnings."""
    product: Product | None = None
    """Kept in memory, for the later stages that need it."""
    fit: Fit | None = None
    """Replaces the model's fit, for later stages and as the base of its record."""


Wanted = Callable[[RunOptions], bool]


@dataclass(frozen=True)
class Stage(Generic[Product]):
    """One step of a run, made by `each_model` or `whole_study`."""

    name: str
    title: str
    """How a failure names the stage, such as "Posterior sampling"."""
    work: Callable[..., Output[Product] | None]
    per_model: bool
    needs: tuple[Need, ...]
    when: Wanted
    asks: Sequence[type[Objective]] = ()
    """What it needs of a likelihood, beyond log-likelihoods and predictions."""


@dataclass(frozen=True)
class Need:
    """Holds the place of an earlier stage's product among the arguments of a stage's function.

    The three functions that make one are typed as the product itself, so mypy checks it like any argument.
    """

    stage: Stage[object]
    required: bool = True
    by_model: bool = False


def required(stage: Stage[Product]) -> Product:
    """If `stage` was not wanted, failed or made nothing, the stage that needs it does not run."""
    return cast(Product, Need(stage))


def optional(stage: Stage[Product]) -> Product | None:
    return cast(Product, Need(stage, required=False))


def by_model(stage: Stage[Product]) -> Mapping[str, Product]:
    """For a stage of the whole study: the products of the models that have one. At least one is required."""
    return cast(Mapping[str, Product], Need(stage, by_model=True))


def each_model(
    name: str,
    title: str,
    work: Callable[[Run, Candidate, *Needs], Output[Product] | None],
    *needs: *Needs,
    when: Wanted = lambda asked: True,
    asks: Sequence[type[Objective]] = (),
) -> Stage[Product]:
    return Stage(name, title, work, True, cast(tuple[Need, ...], needs), when, asks)


def whole_study(
    name: str,
    title: str,
    work: Callable[[Run, *Needs], Output[Product] | None],
    *needs: *Needs,
    when: Wanted = lambda asked: True,
) -> Stage[Product]:
    return Stage(name, title, work, False, cast(tuple[Need, ...], needs), when)


def in_order(*stages: Stage[object]) -> tuple[Stage[object], ...]:
    """Refuses a need that could never be met, which would otherwise skip its stage without a word."""
    for place, stage in enumerate(stages):
        above = {(each.name, each.per_model) for each in stages[:place]}
        for need in stage.needs:
            if (need.stage.name, need.stage.per_model) not in above:
                raise ValueError(f"{stage.name} needs {need.stage.name}, which does not run before it")
            if need.by_model != (need.stage.per_model and not stage.per_model):
                how = "cannot" if need.by_model else "must"
                raise ValueError(f"{stage.name} {how} take {need.stage.name} by_model")
    return stages

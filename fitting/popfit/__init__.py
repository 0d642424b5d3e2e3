"""Fit rival ODE population models to counts from experiments, and see what they imply.

The names in `__all__` are the public interface (docs/python.md). Everything in the submodules is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

if _TYPE_CHECKING:
    from popfit.api import risk as risk
    from popfit.api import run_study as run_study
    from popfit.data.reader import read_data as read_data
    from popfit.dynamics.attractors.search import attractors as attractors
    from popfit.dynamics.bifurcation.diagram import bifurcate as bifurcate
    from popfit.dynamics.equilibria.find import equilibria as equilibria
    from popfit.dynamics.map.chart import outcome_map as outcome_map
    from popfit.errors import InputError as InputError
    from popfit.errors import NoResultError as NoResultError
    from popfit.estimate.bootstrap.intervals import bootstrap as bootstrap
    from popfit.estimate.compare import compare as compare
    from popfit.estimate.fit import fit as fit
    from popfit.estimate.forecast.scores import forecast as forecast
    from popfit.estimate.posterior.sample import sample as sample
    from popfit.estimate.profile.intervals import profile as profile
    from popfit.likelihood.likelihood import Likelihood as Likelihood
    from popfit.likelihood.synthetic import simulate as simulate
    from popfit.model.model import Model as Model
    from popfit.model.model import load_model as load_model
    from popfit.results.saved import load_results as load_results

# Each is imported on first use, so that `popfit --help` waits for no numerical library.
_HOMES = {
    "InputError": "errors",
    "Likelihood": "likelihood.likelihood",
    "Model": "model.model",
    "NoResultError": "errors",
    "attractors": "dynamics.attractors.search",
    "bifurcate": "dynamics.bifurcation.diagram",
    "bootstrap": "estimate.bootstrap.intervals",
    "compare": "estimate.compare",
    "equilibria": "dynamics.equilibria.find",
    "fit": "estimate.fit",
    "forecast": "estimate.forecast.scores",
    "load_model": "model.model",
    "load_results": "results.saved",
    "outcome_map": "dynamics.map.chart",
    "profile": "estimate.profile.intervals",
    "read_data": "data.reader",
    "risk": "api",
    "run_study": "api",
    "sample": "estimate.posterior.sample",
    "simulate": "likelihood.synthetic",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> _Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'popfit' has no attribute '{name}'")
    return getattr(_import_module(f"popfit.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

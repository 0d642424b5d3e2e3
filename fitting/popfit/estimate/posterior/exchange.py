"""The one module that knows ArviZ, whose versions 0.23 and 1.x differ in containers and in names."""

import uuid
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import xarray

from popfit.errors import InputError
from popfit.estimate.posterior.predictive import Predictive, predictive
from popfit.estimate.posterior.result import PosteriorSample
from popfit.records import Array

OBSERVED = "y"  # the variable that holds the observations, their log-likelihoods and their replicates
_SAMPLE = ("chain", "draw")


def groups(posterior: PosteriorSample, scores: Predictive | None = None) -> dict[str, xarray.Dataset]:
    """ArviZ's groups. A chain is one ensemble, walker after walker."""
    scores, data = scores or predictive(posterior), posterior.likelihood.data
    ensembles, length, _ = posterior.chains.shape
    sample = {"chain": np.arange(ensembles), "draw": np.arange(length)}
    observations = {"observation": np.arange(len(data))}
    scored = sample | {"draw": scores.draws} | observations
    design = {
        "time": data.time,
        "row": data.row,
        "quantity": np.array(data.quantities)[data.quantity],
        "replicate": np.array(data.replicates)[data.replicate],
        "treatment": np.array(data.treatments)[data.treatment],
    }
    variables = zip(_variable_names(posterior.names), np.moveaxis(posterior.chains, 2, 0), strict=True)
    about = {
        "inference_library": "popfit",
        "model": posterior.fit.name,
        "converged": str(posterior.converged).lower(),
        "simulated_data": str(data.simulated).lower(),
    }
    contents: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "posterior": ({name: np.array(values) for name, values in variables}, sample),
        "sample_stats": ({"lp": posterior.run.log_density}, sample),
        "log_likelihood": ({OBSERVED: scores.log_likelihood}, scored),
        "posterior_predictive": ({OBSERVED: scores.replicated}, scored),
        "observed_data": ({OBSERVED: data.value}, observations),
        "constant_data": (design, observations),
    }
    if posterior.likelihood.replicates_differ:  # or `arviz.loo` would take the counts for independent
        codes, whole = scores.by_replicate(data)
        labels = np.array(data.replicates)[codes]
        contents["log_likelihood"] = {OBSERVED: whole}, sample | {"draw": scores.draws, "replicate": labels}
    return {
        group: xarray.Dataset({name: (tuple(axes), array) for name, array in arrays.items()}, axes, about)
        for group, (arrays, axes) in contents.items()
    }


def container(datasets: dict[str, xarray.Dataset]) -> Any:
    arviz = _arviz()
    return arviz.InferenceData(**datasets) if _is_old(arviz) else xarray.DataTree.from_dict(datasets)


def write(datasets: dict[str, xarray.Dataset], path: Path) -> None:
    """Both versions read the same file, which xarray writes without either."""
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        xarray.DataTree.from_dict(datasets).to_netcdf(draft, engine="h5netcdf")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def psis_loo(log_likelihood: Array, efficiency: float) -> tuple[Array, Array]:
    """From (chains, draws, n): each observation's leave-one-out log density, and its Pareto k.

    `efficiency` is the effective sample size per draw.
    """
    arviz = _arviz()
    datasets = {
        "posterior": xarray.Dataset({"unused": (_SAMPLE, log_likelihood[..., 0])}),
        "log_likelihood": xarray.Dataset({OBSERVED: ((*_SAMPLE, "observation"), log_likelihood)}),
    }
    # The caller reports large k itself, with the rows concerned.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Estimated shape parameter|The point-wise LOO is the same")
        found = arviz.loo(container(datasets), pointwise=True, reff=efficiency)
    return np.asarray(found.loo_i if _is_old(arviz) else found.elpd_i), np.asarray(found.pareto_k)


def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


def _is_old(arviz: ModuleType) -> bool:
    return arviz.__version__.startswith("0.")


def _variable_names(names: Sequence[str]) -> list[str]:
    """In netCDF a slash starts a group, and a variable cannot share a dimension's name."""
    taken = list(_SAMPLE)
    for name in names:
        name = name.replace("/", "_")
        while name in taken:
            name += "_"
        taken.append(name)
    return taken[len(_SAMPLE) :]

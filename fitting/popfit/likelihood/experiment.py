"""What every kind of likelihood is built from."""

from collections.abc import Mapping
from dataclasses import dataclass

from popfit.data.dataset import Dataset
from popfit.likelihood.cells import Cells
from popfit.likelihood.parameter_map import ParameterMap
from popfit.likelihood.predictor import Predictor
from popfit.likelihood.unknowns import Unknown


@dataclass(frozen=True, eq=False)
class Experiment:
    data: Dataset
    cells: Cells
    predictor: Predictor  # of the model's curves in those cells
    free: tuple[Unknown, ...]
    levels: Mapping[str, ParameterMap]  # the noise's parameters, by role

"""Process noise and loss, seen through a noise model of the counting."""

from collections.abc import Iterable, Iterator

from popfit.data.dataset import Dataset
from popfit.errors import InputError
from popfit.likelihood.cages import Cages
from popfit.likelihood.interface import Experiment, NoiseModel, Objective
from popfit.likelihood.noise.choice import NoiseChoice
from popfit.likelihood.process.declared import ROLES, process_parameters, states_by_role
from popfit.likelihood.process.objective import StateSpace
from popfit.likelihood.settings import Process
from popfit.model.definition import Parameter
from popfit.model.model import Model
from popfit.records import Array


class ProcessNoise(NoiseModel):
    may_vanish = ROLES

    def __init__(self, process: Process, model: Model, counting: NoiseChoice) -> None:
        if counting.autocorrelation:
            raise InputError(
                "autocorrelation and [process] cannot be used together: both explain why a replicate stays off "
                "the curve, and the data cannot divide that between them. Remove autocorrelation."
            )
        self.process, self.model, self.counting = process, model, counting
        self.name, self.discrete = counting.name, counting.discrete
        self.additive, self.shares_scale = counting.additive, counting.shares_scale

    def parameters(self, data: Dataset) -> Iterator[tuple[str, str, Parameter]]:
        yield from self.counting.parameters(data)
        yield from process_parameters(self.process, self.model, data)

    def objective(self, experiment: Experiment) -> Objective:
        cages = Cages(experiment.data, experiment.cells, experiment.predictor)
        return StateSpace.of(experiment, cages, self.counting, states_by_role(self.process, self.model))

    def limits(self, data: Dataset) -> Array:
        return self.counting.limits(data)

    def notes(self, data: Dataset) -> Iterable[str]:
        return self.counting.notes(data)

    def observable(self, values: Array) -> Array:
        return self.counting.observable(values)

    def alternative(self, data: Dataset, faults: set[str]) -> str | None:
        return self.counting.alternative(data, faults)

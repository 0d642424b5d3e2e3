"""A posterior as its user gets it: the sample, with its warnings and the ways of passing it on."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from popfit.estimate.posterior.cautions import cautions
from popfit.estimate.posterior.result import PosteriorSample
from popfit.estimate.posterior.summary import PosteriorSummary, SampledParameter, SamplerSummary
from popfit.records import Frame, Storable, as_frame


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(PosteriorSample, Storable):
    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return tuple(cautions(self))

    def to_arviz(self) -> Any:
        """InferenceData under ArviZ 0.23 and a DataTree under 1.x, with the groups that `save` writes."""
        from popfit.estimate.posterior import exchange

        return exchange.container(exchange.groups(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file for `arviz.from_netcdf`."""
        from popfit.estimate.posterior import exchange

        exchange.write(exchange.groups(self), Path(path))

    def summary(self) -> PosteriorSummary:
        run, parameters = self.run, {}
        for name, prior in self.priors.items():
            parameters[name] = SampledParameter(
                **vars(self.parameters[name]),
                prior=str(prior),
                prior_is_default=prior.default,
                informed=self.informed[name],
            )
        sampler = SamplerSummary(
            ensembles=len(self.chains),
            walkers=run.walkers,
            draws=len(self.draws),
            ess_target=run.ess_target,
            evaluations=run.evaluations,
            warm_up_evaluations=run.warm_up_evaluations,
            budget=self.budget,
            failed_solves=run.failures,
            moves=run.move_weights,
        )
        return PosteriorSummary(self.converged, parameters, self.modes, sampler, self.warnings)

    def to_frame(self) -> Frame:
        """One row for each parameter. Where `spans_modes`, quote `parameters[name].by_mode` instead."""
        summaries = self.parameters.values()
        frame = as_frame([vars(summary) for summary in summaries], index=list(self.names)).drop(
            columns="by_mode"
        )
        spans = [bool(summary.by_mode) for summary in summaries]
        return frame.assign(
            informed=list(self.informed.values()), **{"spans_modes": spans} if any(spans) else {}
        )

    def _shown(self) -> Frame:
        rows = {
            label: vars(summary) | vars(part) | {"informed": self.informed[name]}
            for name, summary in self.parameters.items()
            for label, part in summary.parts(name).items()
        }
        return as_frame(list(rows.values()), index=list(rows)).drop(columns="by_mode")

    def _heading(self) -> str:
        simulated = " (simulated data)" if self.likelihood.data.simulated else ""
        verdict = "converged" if self.converged else "NOT CONVERGED"
        lead = f"Posterior of {self.fit.name}{simulated}: {verdict}, {len(self.draws):,} draws"
        return "\n".join([lead, *self.warnings])

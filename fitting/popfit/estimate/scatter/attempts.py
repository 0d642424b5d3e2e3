"""One account of the scatter, at its best values and with its score."""

import math
from dataclasses import dataclass, replace

import numpy as np

from popfit.estimate.result import PointEstimate, corrected_aic
from popfit.estimate.variation import ScatterSource, ScatterTrial
from popfit.likelihood.additions import Additions
from popfit.likelihood.latent import FINEST, Hierarchical, Latent
from popfit.likelihood.likelihood import Likelihood
from popfit.records import Array

_ERROR, _ERROR_PER_COUNT = 0.3, 1 / 1500  # of a log-likelihood: the larger is allowed


@dataclass(frozen=True, eq=False)
class Attempt:
    additions: Additions  # to fit, should its source be kept
    likelihood: Likelihood
    x: Array
    trial: ScatterTrial
    shortfall: float = 0.0  # as a fit has it

    @property
    def score(self) -> float:
        return math.inf if self.trial.aicc is None else self.trial.aicc

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.likelihood.names, self.x.tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Baseline:
    """A likelihood before anything is added to it, and its fit."""

    declared: Likelihood
    fit: PointEstimate
    seed: int

    @property
    def alone(self) -> Attempt:
        return self._attempt(
            ScatterSource.COUNTING, Additions(), self.fit.likelihood, self.fit.x, self.fit.loglik
        )

    def untried(self, source: ScatterSource, why: str) -> Attempt:
        return replace(
            self.alone, trial=ScatterTrial(source=source, noise=self.declared.noise.name, note=why)
        )

    def scored(
        self,
        source: ScatterSource,
        additions: Additions,
        likelihood: Likelihood,
        x: Array,
        shortfall: float = 0.0,
    ) -> Attempt:
        """By the model's own log-likelihood, since the approximations that the climbs use err in different ways.

        A particle filter for each cage's own values would cost more than the trial. So with random effects, the
        filter is taken to fall as far short as it did without them: by `shortfall`, or else as in the baseline.
        """
        likelihood, rng = likelihood.anchored(x), np.random.default_rng((self.seed, 7))
        error = max(_ERROR, _ERROR_PER_COUNT * len(likelihood.data))
        if isinstance(likelihood.objective, Hierarchical):
            loglik = float(likelihood.objective.integral(x, rng, error)[0].sum())
            loglik += shortfall or self.fit.shortfall * (self.fit.likelihood.effects is None)
        elif (finest := likelihood.resolved(FINEST).offering(Latent, "A trial")).exact:
            loglik = float(finest.loglik(x[None])[0])
        else:
            loglik = finest.unbiased(x, rng, error).loglik
        if not np.isfinite(loglik):
            return self.untried(source, "Not scored: no values were found that could give these counts.")
        found = self._attempt(source, additions, likelihood, x, loglik)
        return replace(found, shortfall=float(loglik - likelihood.height(x)))

    def _attempt(
        self, source: ScatterSource, additions: Additions, likelihood: Likelihood, x: Array, loglik: float
    ) -> Attempt:
        k, noise = self.fit.k + len(x) - len(self.fit.x), likelihood.noise.name
        # With too few counts for AICc, the correction is that for one count to spare.
        aicc = corrected_aic(loglik, k, max(self.fit.informative, k + 2))
        trial = ScatterTrial(**vars(additions), source=source, noise=noise, loglik=loglik, k=k, aicc=aicc)
        return Attempt(additions, likelihood, x, trial)

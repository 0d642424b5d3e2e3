"""Maximum-likelihood fitting."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from popfit.errors import InputError, NoResultError
from popfit.estimate.bootstrap.intervals import Bootstrap
from popfit.estimate.bootstrap.projection import Projection, project
from popfit.estimate.bowl import checked_estimates, with_checked_errors
from popfit.estimate.cautions import cautions
from popfit.estimate.checks.misfit import Misfit, misfit
from popfit.estimate.coordinates import Coordinates
from popfit.estimate.covariance import covariance
from popfit.estimate.identifiability.identify import identify
from popfit.estimate.quantity import DerivedEstimate, DerivedFormulas, parse_quantities
from popfit.estimate.result import PointEstimate
from popfit.estimate.search.multistart import Search, search
from popfit.estimate.search.optima import Optimum, distinct_optima, tally
from popfit.estimate.search.polish import FINAL_ACCURACY, polish
from popfit.likelihood.interface import Pointwise
from popfit.likelihood.likelihood import Likelihood, Point
from popfit.parallel import workers
from popfit.records import Array
from popfit.solve.ode import SolveStatus

_LARGEST_JACOBIAN = 60_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Fit(PointEstimate):
    """The maximum-likelihood fit, with the checks that can be made of it."""

    def derive(self, formulas: DerivedFormulas) -> dict[str, DerivedEstimate]:
        """Quantities written in terms of the parameters, such as "r/K" or {"name": "r/K"}, with standard errors."""
        return checked_estimates(self, parse_quantities(self.likelihood, formulas))

    def misfit(self, *, seed: int = 1) -> Misfit:
        """Test the residuals for lack of fit, correlation and an unsuitable noise model."""
        return misfit(self, seed=seed)

    def project(
        self, horizon: float | None = None, *, draws: Bootstrap | Array | None = None, seed: int = 1
    ) -> Projection:
        """A forecast with 95% bands for `horizon` past the last count, by default a quarter of the experiment.

        `draws` is a whole `Bootstrap`, whose bands are widened as its intervals are, or a posterior's (S, free)
        draws, which are taken as they are. Without it, a bootstrap is made.
        """
        return project(self, horizon, draws, seed)


def fit(
    likelihood: Likelihood,
    *,
    seed: int = 1,
    starts: int | None = None,
    start: Point | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
) -> Fit:
    """Search from many seeded starts, then finish the best with lmfit.

    `starts` sets their number; by default the search goes on until several agree. `start` is a point to
    include among them, in place of the given values.
    """
    if not isinstance(likelihood, Likelihood):
        raise InputError("fit takes a Likelihood, as in fit(Likelihood(model, data)).")
    if seed < 0 or (starts is not None and starts < 1):
        raise InputError(f"seed must be 0 or more, and starts 1 or more; they are {seed} and {starts}.")
    if len(likelihood.cells) * likelihood.moving > _LARGEST_JACOBIAN:
        raise InputError(
            f"{likelihood.moving:,} parameters for {len(likelihood.data):,} observations are more than can be "
            'fitted at once. Share the initial values ("fit" rather than "fit-each"), or select fewer replicates.'
        )
    with workers(jobs, scheduler):
        found = search(likelihood, seed, starts, None if start is None else likelihood.as_batch(start)[0][0])
    if not np.isfinite(found.loglik[0]):
        raise NoResultError(
            f"{likelihood.model.name} could not be fitted: {_why_every_start_failed(found, likelihood)}."
        )
    return _finish(
        likelihood, found.coordinates, found.x[0], distinct_optima(likelihood, found), found.loglik
    )


def refit(earlier: Fit, better: Array) -> Fit:
    """The fit from a (k,) point that some later analysis found to beat `earlier`."""
    optima = [Optimum(better, float(earlier.likelihood(better)), 0), *earlier.optima]
    return _finish(earlier.likelihood, earlier.coordinates, better, optima, earlier.multistart.logliks)


def _finish(
    likelihood: Likelihood, coordinates: Coordinates, x: Array, optima: list[Optimum], logliks: Array
) -> Fit:
    x, converged = polish(likelihood.objective, coordinates, x)
    x.flags.writeable = False
    exact = likelihood.objective.at(FINAL_ACCURACY)
    loglik = float(exact.loglik(x[None])[0])
    if not np.isfinite(loglik):
        raise NoResultError(
            f"{likelihood.model.name} could not be solved accurately at its best fit, where it is close to "
            "blowing up or extremely fast. Give its rates bounds."
        )
    errors = covariance(exact, coordinates, x, likelihood.data)
    found, errors = identify(likelihood, coordinates, x, errors)
    k = len(x) - sum(symmetry.count for symmetry in found.symmetries)
    best = Optimum(x, loglik, optima[0].count)
    if best.count:  # the finished start is the first
        logliks = np.r_[loglik, logliks[1:]]
    result = Fit(
        likelihood, x, loglik, k, errors, found, coordinates, (best, *optima[1:]), tally(logliks, loglik), ()
    )
    result, revisions = with_checked_errors(result)
    return replace(result, warnings=(*cautions(result, converged), *revisions))


def _why_every_start_failed(found: Search, likelihood: Likelihood) -> str:
    objective, tried = likelihood.objective, found.x[:16]
    statuses = objective.statuses(tried)
    if statuses.all():
        return f"at every start, {SolveStatus(int(np.bincount(statuses).argmax())).explanation}"
    if not isinstance(objective, Pointwise):
        return f"at every start, the data are impossible with {likelihood.noise.name} noise. Check the initial values"
    impossible = np.isinf(likelihood.pointwise(tried[statuses == 0]))
    rows = impossible.all(axis=0) if impossible.all(axis=0).any() else impossible[0]
    return (
        f"it predicts zero, a negative number or no number at all for {likelihood.data.locate(rows)}, which "
        f"{likelihood.noise.name} noise cannot explain. Check the initial values and events"
    )

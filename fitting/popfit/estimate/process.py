"""What a fit with process noise needs besides: a fine enough filter, its true log-likelihood, and its own cautions."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from popfit.errors import NoResultError
from popfit.estimate.coordinates import Coordinates
from popfit.estimate.information import term_slopes
from popfit.estimate.result import Fitted, PointEstimate
from popfit.estimate.search.descent import descend
from popfit.likelihood.interface import FINEST, Latent
from popfit.likelihood.likelihood import Likelihood
from popfit.likelihood.process.declared import ROLES, process_role, states_by_role, threshold_of
from popfit.likelihood.settings import Override
from popfit.records import Array
from popfit.wording import counted, named

COARSEST = 2

_NO_SHIFT, _NO_SHIFT_IF_EXACT = 0.2, 0.02  # of the estimates, in standard errors
_MOST_COST = 250.0  # beyond which the filter is made no finer, and the unbiased estimate must speak for it
_POOR_GAP = 2.0  # of log-likelihood
_SHARP = 10.0 ** np.arange(-2, 3, 0.33)  # hard thresholds to try, as multiples of the soft rule's parameter
_CLEARLY_BETTER = 3.0
_CONFOUNDED = 0.7  # a correlation of estimates


def resolved_enough(likelihood: Likelihood, coordinates: Coordinates, x: Array) -> tuple[Likelihood, Array]:
    """At the coarsest resolution that a finer one would not move the (k,) optimum x from, and the optimum there."""
    while (objective := likelihood.offering(Latent, "A filter")).resolution < FINEST:
        finer = likelihood.resolved(2 * objective.resolution if objective.random else FINEST)
        if objective.random and not objective.exact and finer.objective.cost > _MOST_COST:
            break
        slopes, other = (
            term_slopes(each.offering(Latent, "A filter"), coordinates, x) for each in (likelihood, finer)
        )
        pull = (other - slopes).sum(axis=0)
        shifts = (covariance := np.linalg.inv(slopes.T @ slopes + np.eye(len(x)))) @ pull
        allowed = _NO_SHIFT_IF_EXACT if objective.exact else _NO_SHIFT
        if objective.random and (np.abs(shifts) < allowed * np.sqrt(np.diag(covariance))).all():
            break
        found = descend(finer.objective, coordinates, x[None], iterations=40, tolerance=1e-3)
        if not np.isfinite(found.loglik[0]):
            break
        likelihood, x = finer, found.x[0]
    return likelihood, x


def with_unbiased_loglik(fit: Fitted, seed: int) -> Fitted:
    """With the model's own log-likelihood in place of the approximation's, and cautions on both."""
    objective = fit.likelihood.resolved(FINEST).offering(Latent, "An unbiased log-likelihood")
    if objective.exact:
        loglik, error, doubts = float(objective.loglik(fit.x[None])[0]), None, []
    else:
        found = objective.unbiased(fit.x, np.random.default_rng((seed, 0, 0, 0)))
        loglik, error = found.loglik, found.error
        doubts = list(_approximation(fit, loglik, error or 0.0, len(found.degenerate)))
    warnings = (*fit.warnings, *doubts, *noise_cautions(fit), *_sharper_loss(fit))
    return replace(fit, loglik=loglik, loglik_error=error, shortfall=loglik - fit.height, warnings=warnings)


def _approximation(fit: PointEstimate, loglik: float, error: float, degenerate: int) -> Iterator[str]:
    gap = loglik - fit.height
    if not np.isfinite(gap):
        raise NoResultError(
            f"No simulated path of {fit.name} gave these counts, although the approximation that the search used "
            "allows them, so no conclusions are drawn from the fit. Lower lost_below, or add environmental noise."
        )
    if abs(gap) > _POOR_GAP + 2 * error:
        yield (
            f"The approximation that the search used is rough here: it gives a log-likelihood of {fit.height:.1f}, "
            f"and simulation gives {loglik:.1f}, which is the one reported. The estimates and their intervals rest on "
            "the approximation, so they may be somewhat off, and the model may fit better elsewhere."
        )
    if degenerate:
        yield (
            f"For {counted(degenerate, 'replicate')}, very few simulated paths came near the counts, so the "
            "log-likelihood may be too low by more than its error says."
        )


def _sharper_loss(fit: PointEstimate) -> Iterator[str]:
    """The soft rule loses a large population now and then, which overstates the risk if the threshold is sharp."""
    likelihood, process = fit.likelihood, fit.likelihood.settings.process
    names = {entry.name: entry for entry in likelihood.free if process_role(entry) == "lost_below"}
    states = {name: name.partition("lost_below_")[2] for name in names}
    if not process or not (soft := [name for name in names if threshold_of(process, states[name]) == "fit"]):
        return
    rules = {
        state: threshold_of(process, state)
        for state in states_by_role(process, likelihood.model)["lost_below"]
    }
    freed = {name: Override(fixed=False, bounds=(names[name].lower, names[name].upper)) for name in soft}
    sharp = process.model_copy(update={"lost_below": rules | {states[name]: 0.0 for name in soft}})
    changes = {"process": sharp, "parameters": likelihood.settings.parameters | freed}
    hard = likelihood.rebuilt(likelihood.data, likelihood.settings.model_copy(update=changes))
    x, columns = fit.x.copy(), [likelihood.names.index(name) for name in soft]
    x[columns] = fit.coordinates.least[columns]
    for column in columns:
        trials = np.tile(x, (len(_SHARP), 1))
        trials[:, column] = (fit.x[column] * _SHARP).clip(x[column], fit.coordinates.most[column])
        x = trials[hard.objective.loglik(trials).argmax()]
    found = descend(hard.objective, fit.coordinates, x[None], iterations=8, tolerance=0.2)
    if (gain := found.loglik[0] - fit.height) > _CLEARLY_BETTER:
        felt = [c for c in columns if found.x[0, c] > 1e-2 * likelihood.free[c].value]
        table = ", ".join(f"{states[likelihood.names[c]]} = {found.x[0, c]:.2g}" for c in felt)
        yield (
            f'A sharp threshold fits better than the soft rule of lost_below = "fit" (log-likelihood higher by about '
            f"{gain:.0f}), so the risk to large populations is overstated. Use lost_below = {{ {table} }} instead."
        )


def vanished_noise(fit: PointEstimate) -> list[str]:
    """The parameters of process or counting noise, or of loss, that ran to where there is none."""
    free = fit.likelihood.free if fit.likelihood.settings.process else ()
    return [
        entry.name
        for entry, value, pinned in zip(free, fit.x, fit.errors.at_bound, strict=False)
        if pinned
        and entry.kind == "noise"
        and (value == entry.upper >= 1e6 if "dispersion" in entry.name else value <= 1e-3 * entry.value)
    ]


def noise_cautions(fit: PointEstimate) -> Iterator[str]:
    vanished, names = vanished_noise(fit), fit.likelihood.names
    role = {entry.name: process_role(entry) for entry in fit.likelihood.free}
    if none := [name for name in vanished if role[name] in ROLES[:2]]:
        yield (
            f"{named(none)} ran to zero: the counts need no such noise. That does not show that there is none, since "
            "counting error can hide it, and risks at the best fit leave it out. Use its profile or the posterior."
        )
    if none := [name for name in vanished if role[name] == "lost_below"]:
        yield f"{named(none)} ran to zero: the counts need no threshold there, so the fit predicts next to no loss."
    if none := [name for name in vanished if not role[name]]:
        yield (
            f"The counting error ran to its least ({named(none)}), so the fit puts all of that scatter down to the "
            "process, and the errors of the process noise may be too small. Repeated counts would tell them apart."
        )
    noise = [c for c in range(fit.likelihood.moving, len(names)) if not fit.errors.at_bound[c]]
    spread = np.sqrt(np.diag(fit.errors.matrix))
    pairs = [
        f"{names[own]} from {names[other]}"
        for own in noise
        for other in noise
        if role[names[own]] in ROLES[:2]
        and (not role[names[other]] or (role[names[other]], role[names[own]]) == ROLES[:2])
        and abs(fit.errors.matrix[own, other]) > _CONFOUNDED * spread[own] * spread[other] > 0
    ]
    if pairs:
        yield (
            f"The counts can hardly tell {named(pairs)}: more of one and less of the other fits about as well. Risks "
            "depend on which it is, so take them from the posterior. Repeated counts would help."
        )

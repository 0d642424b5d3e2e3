"""What a reader must be told before using a posterior, most important first."""

from collections.abc import Iterator
from functools import partial

from popfit.estimate.posterior.diagnostics import R_HAT_LIMIT
from popfit.estimate.posterior.result import PosteriorSample
from popfit.estimate.posterior.summary import in_far_tail
from popfit.wording import listed

MANY_FAILURES = 0.02  # of all evaluations

_listed = partial(listed, most=8)


def cautions(posterior: PosteriorSample) -> Iterator[str]:
    if not posterior.found_all_modes:
        yield _endless_modes(posterior)
    elif not posterior.converged:
        yield _not_converged(posterior)
    if len(posterior.modes) > 1:
        yield _several_modes(posterior)
    if loose := [name for name, verdict in posterior.informed.items() if verdict == "no"]:
        yield f"The posterior intervals of {_listed(loose)} come from the priors: the data do not determine them."
    if one_sided := [name for name, verdict in posterior.informed.items() if verdict.endswith("-limit")]:
        yield (
            f"The data limit {_listed(one_sided)} on one side only: the other end of the posterior interval "
            "is set by the prior or a bound."
        )
    priors = posterior.priors
    if far := [name for name, summary in posterior.parameters.items() if in_far_tail(summary, priors[name])]:
        yield (
            f"The posterior of {_listed(far)} lies in the far tail of the prior, so the two disagree. Check "
            "the prior and its units; a default prior is centred on the value in the model file."
        )
    run = posterior.run
    if run.failures > MANY_FAILURES * run.evaluations:
        yield (
            f"At {run.failures:,} of the sampler's {run.evaluations:,} trial points the model could not be "
            "solved, or could not have produced the data. The posterior gives such values no probability."
        )


def _not_converged(posterior: PosteriorSample) -> str:
    run, names = posterior.run, posterior.names
    found, faults = run.diagnostics, []
    if found.r_hat.max() >= R_HAT_LIMIT:
        worst = int(found.r_hat.argmax())
        faults.append(f"R-hat is {found.r_hat[worst]:.3f} for {names[worst]} and must be below {R_HAT_LIMIT}")
    if found.smallest_ess <= run.ess_target:
        worst = int(min(found.ess_bulk, found.ess_tail, key=min).argmin())
        faults.append(
            f"the effective sample size is {found.smallest_ess:,.0f} for {names[worst]} and must exceed "
            f"{run.ess_target:,}"
        )
    if run.spreading:
        faults.append("the walkers had not been seen to stop spreading")
    if not run.weights.agree:
        worst = int(run.weights.doubt.argmax())
        share, mass, error = run.weights.share[worst], run.weights.mass[worst], run.weights.error[worst]
        faults.append(
            f"one mode has {share:.2f} of the draws, which an independent estimate of its probability, "
            f"{mass:.2f} ± {error:.3f}, does not confirm"
        )
    if run.weights.unsound:
        faults.append(
            "the draws leave gaps along a thin ridge, so its weight against the other modes is unknown"
        )
    loose = [name for name, verdict in posterior.informed.items() if verdict != "yes"]
    remedy = (
        f", or fix {_listed(loose, 'or')} or give tighter priors" if loose else ", or fit fewer parameters"
    )
    if len(posterior.modes) > 1 or not run.weights.agree:
        remedy += ", or set bounds that leave one mode"
    least = round(250_000 / posterior.density.expense)
    return (
        f"The posterior did not converge in {run.evaluations:,} evaluations: {'; '.join(faults)}. Do not report "
        f"its intervals or probabilities. Raise the budget (budget = {4 * max(posterior.budget, least)} under "
        f"[mcmc] in the study file){remedy}."
    )


def _endless_modes(posterior: PosteriorSample) -> str:
    return (
        "The posterior did not converge: new modes were still turning up when the search for them ended, so the "
        "weight of each is unknown. Do not report its intervals or probabilities. Narrow the bounds "
        f"of {_listed(_differing(posterior) or posterior.names, 'or')}, as by keeping a frequency below half "
        "the rate of counting, or a phase within one turn."
    )


def _several_modes(posterior: PosteriorSample) -> str:
    shares = _listed([f"{mode.probability:.2f}" for mode in posterior.modes])
    weights = (
        f"with probabilities {shares}" if posterior.converged else "and their relative weights are not known"
    )
    least = "" if posterior.found_all_modes else "at least "
    text = f"The posterior has {least}{len(posterior.modes)} separate modes, {weights}."
    if differing := _differing(posterior):
        return f"{text} Quote {_listed(differing)} mode by mode: one mean or interval would span the gaps."
    return f"{text} A mean or an interval can fall between them, where nothing fits."


def _differing(posterior: PosteriorSample) -> list[str]:
    return [name for name, summary in posterior.parameters.items() if summary.by_mode]

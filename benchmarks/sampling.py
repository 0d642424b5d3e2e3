"""The sampler against default emcee over odeint on one core, and its cost on the hard posteriors.

Speed is the smallest bulk ESS per second. popfit's time includes tracing, warm-up and all its checks.
emcee is started inside the posterior and none of its steps is discarded, which flatters it.
"""

import tempfile
from pathlib import Path

import emcee
import numpy as np
from harness import BARBOUR, ROOT, one_core, row, timed
from scipy.integrate import odeint

import popfit
from popfit.study.file.study import load_study

SEEDS = (1, 2, 3)
WALKERS, STEPS = 32, 4000


def by_emcee(posterior):
    """The stretch move on the natural scale, one walker at a time, as emcee's tutorials set it up."""
    data, priors = posterior.likelihood.data, list(posterior.priors.values())
    times = np.unique(data.time)
    order = [data.quantities.index(state) for state in ("prey", "predator")]
    logs = np.log(data.value).reshape(2, -1)[order].T

    def rates(y, t, alpha, beta, gamma, delta):
        return (alpha - beta * y[1]) * y[0], (delta * y[0] - gamma) * y[1]

    def log_posterior(x):
        if (x <= 0).any():
            return -np.inf
        path, sigma = odeint(rates, x[4:6], times, tuple(x[:4]), rtol=1e-6, atol=1e-6), x[6:][order]
        score = -(0.5 * ((np.log(path) - logs) / sigma) ** 2 + np.log(sigma)).sum()
        score += sum(prior.log_kernel(value) for prior, value in zip(priors, x, strict=True))
        return score if np.isfinite(score) else -np.inf

    sampler = emcee.EnsembleSampler(WALKERS, len(priors), log_posterior)
    start = emcee.State(posterior.thinned(WALKERS), random_state=np.random.RandomState(1).get_state())
    sampler.run_mcmc(start, STEPS)
    return sampler


def speed(best, **options):
    """The median ESS per second over SEEDS, a note on the runs, and the first posterior."""
    runs = [timed(lambda seed=seed: popfit.sample(best, seed=seed, **options)) for seed in SEEDS]
    rate = np.median(
        [min(p.ess_bulk for p in found.parameters.values()) / seconds for seconds, found in runs]
    )
    seconds, evaluations = np.median([(seconds, found.run.evaluations) for seconds, found in runs], axis=0)
    converged = sum(found.converged for _, found in runs)
    return (
        rate,
        f"{seconds:.2g} s, {evaluations:,.0f} evaluations, {converged} of {len(runs)} converged",
        runs[0][1],
    )


def lynx_hare():
    best = popfit.fit(load_study(ROOT / "data/lynx-hare.toml").candidates[0].likelihood)
    popfit.sample(best, budget=1)  # loads the compiled code
    (usual, note, posterior), (long, long_note, _) = speed(best), speed(best, draws=40_000)
    seconds, sampler = timed(lambda: by_emcee(posterior))
    theirs = WALKERS * STEPS / sampler.get_autocorr_time(tol=0).max() / seconds
    apart = np.abs(
        sampler.get_chain(flat=True).mean(axis=0) - posterior.draws.mean(axis=0)
    ) / posterior.draws.std(axis=0)
    row(
        "lynx-hare: emcee + odeint",
        theirs,
        "ESS/s",
        note=f"{seconds:.0f} s; means within {apart.max():.2f} sd",
    )
    row("lynx-hare: popfit", usual, "ESS/s", note=note)
    row("  faster than emcee + odeint", usual / theirs, "x", at_least=300)
    row("  the same, against the higher goal", usual / theirs, "x", at_least=1000)
    row("lynx-hare: popfit, 40,000 draws", long, "ESS/s", note=long_note)
    row("  faster than emcee + odeint", long / theirs, "x", at_least=1000)


def hard_posteriors():
    with tempfile.TemporaryDirectory() as folder:
        counted = Path(folder) / "barbour.toml"
        counted.write_text(
            (ROOT / "data/barbour.toml").read_text().replace('"normal"', '"negative-binomial"')
        )
        cases = [("Barbour, negative binomial", load_study(counted, BARBOUR).candidates[-1])]
    cases += [("cage", candidate) for candidate in load_study(ROOT / "data/cage.toml").candidates]
    for title, candidate in cases:
        rate, note, _ = speed(popfit.fit(candidate.likelihood))
        row(f"{title}: {candidate.name}", rate, "ESS/s", note=note)


def main():
    with one_core():
        lynx_hare()
        hard_posteriors()


if __name__ == "__main__":
    main()

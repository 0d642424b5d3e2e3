"""The likelihood and the fit with process noise, in CPU time on one core, against pypomp and TMB.

Simulated Lotka-Volterra cages with environmental noise and negative-binomial counts. No species is lost, since
TMB's Laplace approximation cannot express that. Each peer gets its cheapest setting whose log-likelihood is as
near a reference as popfit's is, or within TOLERANCE, as a root mean square over four points. Compiling is left out.
TMB needs `Rscript` on the path, with the package installed.
"""

import shutil
import sys
import time
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from harness import ROOT, one_core, row, run_r

import popfit
from popfit.likelihood.latent import Latent

sys.path.append(str(ROOT / "tests/truth"))
from sde import euler_maruyama, negative_binomial, rows

TOLERANCE = 0.5  # of the log-likelihood: one unit of AIC
GOAL = 20
CAGES, TIMES, INITIAL = 10, np.arange(1.0, 16), {"prey": 100, "predator": 10}
TRUTH = {"alpha": 1.0, "beta": 0.05, "gamma": 0.8, "delta": 0.01}
TRUTH |= {"environmental_prey": 0.15, "environmental_predator": 0.25}
TRUTH |= {"dispersion_prey": 20.0, "dispersion_predator": 20.0}
STEPS = (1, 2, 4, 8)  # between counts
FILTER_STEPS = 4  # with fewer, the extra particles needed cost more than the steps saved
PARTICLES = (250, 500, 1000, 2000, 4000, 8000, 16000)
SWARM, ITERATIONS = 1000, 200  # of iterated filtering
WALK = pypomp.RWSigma(dict.fromkeys(TRUTH, 0.02)).geometric_cooling(0.5)
FOLDER = ROOT / "reports/tmb"  # keeps the compiled template


@dataclass(frozen=True)
class Setting:
    name: str
    steps: int
    error: float
    seconds: float


def cpu(function):
    began = time.process_time()
    result = function()
    return time.process_time() - began, result


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def simulated_counts(rng):
    alpha, beta, gamma, delta, *levels = TRUTH.values()

    def rates(prey, predator):
        return (alpha - beta * predator) * prey, (delta * prey - gamma) * predator

    paths = euler_maruyama(rates, list(INITIAL.values()), TIMES, CAGES, rng, environmental=levels[:2])
    return negative_binomial(paths, levels[2:], rng)


def rinit(theta_, key, covars, t0):
    return {name: jnp.log(value) for name, value in INITIAL.items()}


@pypomp.vectorized
def rproc(X_, theta_, key, covars, t, dt):
    """The step of tmb/cages.cpp, on the logs."""

    def slopes(u, v):
        return theta_["alpha"] - theta_["beta"] * jnp.exp(v), theta_["delta"] * jnp.exp(u) - theta_["gamma"]

    def half_flow(u, v):
        du, dv = slopes(u, v)
        du, dv = slopes(u + du * dt / 4, v + dv * dt / 4)
        return u + du * dt / 2, v + dv * dt / 2

    u, v = half_flow(X_["prey"], X_["predator"])
    du, dv = jax.random.normal(key, (2, len(u))) * jnp.sqrt(dt)
    u, v = half_flow(u + theta_["environmental_prey"] * du, v + theta_["environmental_predator"] * dv)
    return {"prey": u, "predator": v}


def dmeas(Y_, X_, theta_, covars, t):
    total, gammaln = 0.0, jax.scipy.special.gammaln
    for name in INITIAL:
        y, z, k = Y_[name], X_[name], theta_[f"dispersion_{name}"]
        total += gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        total += k * jnp.log(k) + y * z - (y + k) * jnp.log(k + jnp.exp(z))
    return jnp.where(jnp.isnan(total), -1e4, total)


def as_panel(points):
    shared = [pd.DataFrame({"shared": point}, index=list(TRUTH)) for point in points]
    none = pd.DataFrame(columns=[str(cage) for cage in range(CAGES)], dtype=float)
    return pypomp.PanelParameters([{"shared": each, "unit_specific": none} for each in shared])


def panel(counts, steps):
    logs = pypomp.ParTrans(lambda p: jax.tree.map(jnp.log, p), lambda p: jax.tree.map(jnp.exp, p))
    parts = {"dmeas": dmeas, "par_trans": logs, "nstep": steps, "validate_logic": False}
    theta = pypomp.PompParameters(TRUTH)
    cages = {
        str(cage): pypomp.Pomp(
            pd.DataFrame(own, TIMES, list(INITIAL), float), theta, list(INITIAL), 0.0, rinit, rproc, **parts
        )
        for cage, own in enumerate(counts)
    }
    return pypomp.PanelPomp(cages, as_panel([list(TRUTH.values())]))


def filtered(model, points, particles, seed):
    model.pfilter(particles, key=jax.random.key(seed), theta=as_panel(points))
    return np.asarray(model.theta.logLik_unit).sum(axis=1)


def iterated(model, start, seed):
    model.mif(SWARM, ITERATIONS, WALK, key=jax.random.key(seed), theta=as_panel([start]))
    return model.results().iloc[0][list(TRUTH)].to_numpy(float)


def filters(counts, points, reference):
    """Ever finer settings, each with its error and its CPU seconds for one evaluation."""
    model = panel(counts, FILTER_STEPS)
    for particles in PARTICLES:
        runs = [
            cpu(partial(filtered, model, points, particles, seed)) for seed in range(4)
        ]  # the first compiles
        error = rms([found - reference for _, found in runs])
        yield Setting(f"pypomp, {particles:,} particles", FILTER_STEPS, error, runs[-1][0] / len(points))


def by_tmb(task, counts, points, steps):
    """(points,) CPU seconds, and a row of results for each point."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    shutil.copytree(ROOT / "benchmarks/tmb", FOLDER, dirs_exist_ok=True)
    for name, values in ("counts", counts.ravel("F")), ("points", points), ("initial", [*INITIAL.values()]):
        np.savetxt(FOLDER / f"{name}.txt", values)
    return run_r("TMB", FOLDER, task, steps, CAGES)


def laplaces(counts, points, reference):
    for steps in STEPS:
        seconds, found = by_tmb("loglik", counts, points, steps)
        yield Setting("TMB", steps, rms(found[: len(reference), 0] - reference), seconds.mean())


def until_accurate(settings):
    tried = []
    for setting in settings:
        tried.append(setting)
        if setting.error < TOLERANCE:
            return tried
    raise RuntimeError(f"No setting was accurate enough: {tried}")


def compare_likelihoods(likelihood, counts, points):
    """Returns the steps that TMB needs to be within TOLERANCE."""
    judged, model = points[:4], panel(counts, STEPS[-1])
    runs = np.array([filtered(model, judged, 20_000, seed) for seed in range(10, 14)])
    reference = runs.mean(axis=0)
    row("The reference's own standard error", rms(runs.std(axis=0, ddof=1)) / 2, "", note="80,000 particles")
    peers = [
        until_accurate(filters(counts, judged, reference)),
        until_accurate(laplaces(counts, points, reference)),
    ]

    def against_peers(work, seconds, error, note=""):
        row(f"{work}: popfit", seconds * 1e3, "ms", note=f"error {error:.2f}{note}")
        for tried in peers:
            peer = next(each for each in tried if each.error < max(error, TOLERANCE))
            aside = f"{peer.seconds * 1e3:.3g} ms, error {peer.error:.2f}"
            row(
                f"  faster than {peer.name}, {peer.steps} steps",
                peer.seconds / seconds,
                "x",
                at_least=GOAL,
                note=aside,
            )

    x = pd.DataFrame(points, columns=list(TRUTH))[list(likelihood.names)].to_numpy()
    smooth = popfit.fit(likelihood, starts=1, start=TRUTH).likelihood  # as fine as a fit makes it
    alone = cpu(lambda: [smooth(each) for each in x])[0] / len(x)
    batched = cpu(lambda: [smooth(x) for _ in range(5)])[0] / 5 / len(x)
    error = rms(smooth(x[:4]) - reference)
    against_peers("One smooth likelihood, in a batch of 64", batched, error, f"; alone {alone * 1e3:.3g} ms")

    latent, rng = smooth.offering(Latent, "The benchmark"), np.random.default_rng(3)
    seconds, found = cpu(
        lambda: [latent.unbiased(each, rng, TOLERANCE).loglik for each in np.tile(x[:4], (3, 1))]
    )
    against_peers("One unbiased estimate", seconds / len(found), rms(found - np.tile(reference, 3)))
    return peers[1][-1].steps


def compare_fits(likelihood, counts, starts, laplace_steps):
    """A fit has arrived if it is within TOLERANCE of the best, as one likelihood judges for all."""

    def named(point):
        return dict(zip(TRUTH, point, strict=True))

    def shortfall(points):
        return np.array([best.height - best.likelihood(named(point)) for point in points])

    def arrivals(points):
        return f"{(shortfall(points) < TOLERANCE).sum()} of {len(points)} arrived"

    whole, best = cpu(lambda: popfit.fit(likelihood))
    runs = [cpu(lambda s=start: popfit.fit(likelihood, starts=1, start=named(s))) for start in starts]
    ours = np.median([seconds for seconds, _ in runs])
    reached = [[found.parameters[name].value for name in TRUTH] for _, found in runs]
    row("A fit from one start, with its checks: popfit", ours, "s", note=arrivals(reached))
    row("  popfit's default, which needs no start", whole, "s")

    seconds, reached = by_tmb("fit", counts, starts, laplace_steps)
    note = f"{np.median(seconds):.3g} s; {arrivals(reached)}"
    row("  faster than TMB, nlminb and sdreport", np.median(seconds) / ours, "x", at_least=GOAL, note=note)

    model = panel(counts, FILTER_STEPS)
    seconds, reached = zip(*(cpu(partial(iterated, model, starts[i], i)) for i in range(2)), strict=True)
    seconds = seconds[-1]  # the first compiles
    note = f"{seconds:.3g} s; {arrivals(reached)}, short by {shortfall(reached).round(1)}"
    peer = f"pypomp, {ITERATIONS} iterations of {SWARM:,} particles"
    row(f"  faster than {peer}", seconds / ours, "x", at_least=GOAL, note=note)


def main():
    if not shutil.which("Rscript"):
        sys.exit("This benchmark needs R with the package TMB. Put Rscript on the path.")
    rng, truth = np.random.default_rng(1), np.array(list(TRUTH.values()))
    counts = simulated_counts(rng)
    points = truth * np.exp(0.02 * rng.standard_normal((64, len(truth))))
    starts = truth * 1.5 ** rng.uniform(-1, 1, (3, len(truth)))
    table = pd.DataFrame(rows(counts, TIMES, INITIAL))
    columns = {name: name for name in INITIAL}
    data = popfit.read_data(table, time="time", columns=columns, replicate="cage", t0=0, simulated=True)
    settings = {"noise": "negative-binomial", "initial": INITIAL, "process": {"environmental": True}}
    with one_core():
        likelihood = popfit.Likelihood("lotka-volterra", data, **settings)
        compare_fits(likelihood, counts, starts, compare_likelihoods(likelihood, counts, points))


if __name__ == "__main__":
    main()

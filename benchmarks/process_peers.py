"""The likelihood and the fit with process noise, in CPU time on one core, against pypomp and TMB.

Simulated Lotka-Volterra cages with environmental noise and negative-binomial counts. No species is lost, since
TMB's Laplace approximation cannot express that. Each tool gets its cheapest setting whose log-likelihood is
within TOLERANCE of a reference, as a root mean square over several points. Compiling is left out.
TMB needs `Rscript` on the path, with the package installed.
"""

import shutil
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from harness import ROOT, one_core, row

import popfit
from popfit.likelihood.interface import Latent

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
PARTICLES = (2000, 4000, 8000, 16000)
SEARCHES = ((250, 50), (500, 100), (1000, 200))  # particles and iterations of iterated filtering
FOLDER = ROOT / "reports/tmb"  # keeps the compiled template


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


def iterated(model, start, particles, iterations, seed):
    walk = pypomp.RWSigma(dict.fromkeys(TRUTH, 0.02)).geometric_cooling(0.05 ** (50 / iterations))
    model.mif(particles, iterations, walk, key=jax.random.key(seed), theta=as_panel([start]))
    return model.results().iloc[0][list(TRUTH)].to_numpy(float)


def cheapest_filter(counts, points, reference):
    """CPU seconds for one evaluation, its error and the particles."""
    model, points = panel(counts, FILTER_STEPS), np.tile(points, (4, 1))
    for particles in PARTICLES:
        error = rms(filtered(model, points, particles, 1) - np.tile(reference, 4))
        if error < TOLERANCE:
            break
    return cpu(lambda: filtered(model, points, particles, 2))[0] / len(points), error, particles


def by_tmb(task, counts, points, steps):
    """(points,) CPU seconds, and a row of results for each point."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    shutil.copytree(ROOT / "benchmarks/tmb", FOLDER, dirs_exist_ok=True)
    for name, values in ("counts", counts.ravel("F")), ("points", points), ("initial", [*INITIAL.values()]):
        np.savetxt(FOLDER / f"{name}.txt", values)
    words = ["Rscript", "cages.R", task, str(steps), str(CAGES)]
    ran = subprocess.run(words, cwd=FOLDER, capture_output=True, text=True, check=False)
    if ran.returncode:
        raise RuntimeError(f"TMB failed:\n{ran.stderr}")
    table = np.array(
        [line.split()[1:] for line in ran.stdout.splitlines() if line.startswith("result")], float
    )
    return table[:, 0], table[:, 1:]


def cheapest_laplace(counts, points, reference):
    """CPU seconds for one evaluation, its error and the steps."""
    for steps in STEPS:
        seconds, found = by_tmb("loglik", counts, points, steps)
        error = rms(found[: len(reference), 0] - reference)
        if error < TOLERANCE:
            break
    return seconds.mean(), error, steps


def compare_likelihoods(likelihood, counts, points):
    """Returns the steps that TMB needs."""
    judged, model = points[:4], panel(counts, STEPS[-1])
    runs = np.array([filtered(model, judged, 20_000, seed) for seed in range(10, 14)])
    reference = runs.mean(axis=0)
    row("The reference's own standard error", rms(runs.std(axis=0, ddof=1)) / 2, "", note="80,000 particles")

    x = pd.DataFrame(points, columns=list(TRUTH))[list(likelihood.names)].to_numpy()
    for steps in STEPS:
        likelihood = likelihood.resolved(steps)
        if (error := rms(likelihood(x[:4]) - reference)) < TOLERANCE:
            break
    row(f"Error of popfit's smooth likelihood, {steps} steps", error, "", under=TOLERANCE)
    alone = cpu(lambda: [likelihood(each) for each in x])[0] / len(x)
    batched = cpu(lambda: [likelihood(x) for _ in range(5)])[0] / 5 / len(x)
    row("One likelihood: popfit, in a batch of 64", batched * 1e3, "ms", note=f"alone {alone * 1e3:.3g} ms")
    *by_filter, particles = cheapest_filter(counts, judged, reference)
    *by_laplace, laplace_steps = cheapest_laplace(counts, points, reference)
    for peer, (seconds, error) in (
        (f"pypomp, {particles:,} particles, {FILTER_STEPS} steps", by_filter),
        (f"TMB, {laplace_steps} steps", by_laplace),
    ):
        note = f"alone {seconds / alone:.3g}x; {seconds * 1e3:.3g} ms, error {error:.2f}"
        row(f"  faster than {peer}", seconds / batched, "x", at_least=GOAL, note=note)

    latent, rng = likelihood.offering(Latent, "The benchmark"), np.random.default_rng(3)
    latent.unbiased(x[0], rng)  # loads the compiled code
    seconds, found = cpu(lambda: [latent.unbiased(each, rng) for each in x[:4]])
    note = f"error {rms([each.loglik for each in found] - reference):.2f}, the reference's included"
    row("One unbiased estimate: popfit", seconds / 4 * 1e3, "ms", note=note)
    return laplace_steps


def compare_fits(likelihood, counts, starts, laplace_steps):
    """A fit has arrived if it is within TOLERANCE of the best, as one likelihood judges for all."""

    def named(point):
        return dict(zip(TRUTH, point, strict=True))

    def shortfall(points):
        return np.array([best.height - best.likelihood(named(point)) for point in points])

    def arrivals(points):
        return f"{(shortfall(points) < TOLERANCE).sum()} of {len(points)} arrived"

    popfit.fit(likelihood, starts=1, start=TRUTH)  # loads the compiled code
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
    for particles, iterations in SEARCHES:
        first = iterated(model, starts[0], particles, iterations, 0)  # compiles too
        seconds, second = cpu(lambda p=particles, i=iterations: iterated(model, starts[1], p, i, 1))
        if shortfall([first, second]).min() < TOLERANCE:
            break
    note = f"{seconds:.3g} s; short of the best by {' and '.join(f'{s:.2f}' for s in shortfall([first, second]))}"
    peer = f"pypomp, {iterations} iterations of {particles:,} particles"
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

"""Time to the best known SSE from random starts, on one core, against lmfit + solve_ivp and pyPESTO.

Every tool starts afresh until one result is within 0.01% of the best known SSE. The peers start log-uniformly
within the bounds, and popfit's given values are drawn that way too, so that none knows the published ones. The
peers fit replicate means with weights, which has the same optimum and is quicker for them. A peer that runs
out of time is credited with a success at that moment, so its ratio is then a lower bound.
"""

import itertools
import logging
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import lmfit
import numpy as np
import pandas as pd
import sympy
from harness import BARBOUR, GAUSE, ROOT, one_core, row, timed
from scipy.integrate import solve_ivp

import popfit
from popfit.study.file.study import load_study

REPEATS, PATIENCE = 11, 30  # seconds for one repeat
MOST_CALLS = 20_000  # of the rates in one solve: LSODA has no limit of its own, and can crawl for hours


@dataclass(frozen=True)
class Problem:
    name: str
    likelihood: popfit.Likelihood
    bounds: dict
    best: float

    def random_point(self, rng):
        return {name: float(np.exp(rng.uniform(*np.log(ends)))) for name, ends in self.bounds.items()}

    def reached(self, point):
        """Judged by one solver for all."""
        return (
            (self.likelihood.predict(point) - self.likelihood.data.value) ** 2
        ).sum() <= self.best * 1.0001

    def means(self):
        frame = self.likelihood.data.to_frame().assign(
            culture=self.likelihood.design.culture_of(self.likelihood.data)
        )
        return frame.groupby(["culture", "quantity", "time"]).value.agg(["mean", "size"]).reset_index()

    def additions(self):
        return [
            (event.time, np.array(event.shift, dtype=float)) for event in self.likelihood.cultures[0].events
        ]


def problems():
    cages = load_study(ROOT / "data/barbour.toml", BARBOUR).candidates[0].likelihood
    bounds = {entry.name: (entry.lower, entry.upper) for entry in cages.free if entry.kind == "model"}
    cultures = load_study(ROOT / "data/gause.toml", GAUSE).candidates[0].likelihood
    return (
        Problem("Barbour van-veen", cages, bounds, 42_977_429),
        Problem("Gause", cultures, {name: bounds[name] for name in cultures.model.parameters}, 72_754.17),
    )


def by_popfit(problem, starts=4):
    given = problem.likelihood

    def attempt(rng, deadline):
        point = problem.random_point(rng)
        table = {name: {"value": point[name], "bounds": ends} for name, ends in problem.bounds.items()}
        settings = dict(given.settings) | {"parameters": table}
        likelihood = popfit.Likelihood(given.model, given.data, **settings)
        return popfit.fit(likelihood, starts=starts, seed=int(rng.integers(2**31))).values()

    return attempt


def by_lmfit(problem):
    model, means = problem.likelihood.model, problem.means()
    rates = sympy.lambdify(
        [model.state_symbols, model.parameter_symbols], list(model.equations), "math", cse=True
    )
    start = problem.likelihood.initial_values({}, problem.likelihood.cultures[0])
    weeks, week = np.unique(means.time, return_inverse=True)
    state = means.quantity.map(model.states.index).to_numpy()
    observed, weight = means["mean"].to_numpy(), np.sqrt(means["size"].to_numpy())

    def solved(values, span, y, options):
        calls = iter(range(MOST_CALLS))
        try:
            return solve_ivp(
                lambda t, y: (next(calls), rates(y.tolist(), values))[1], span, y, "LSODA", **options
            )
        except (StopIteration, ArithmeticError):
            return None

    def residual(parameters):
        values, now, y, path = (
            [float(np.exp(parameter.value)) for parameter in parameters.values()],
            0.0,
            start,
            [],
        )
        for end, added in [*problem.additions(), (weeks[-1], 0.0)]:
            options = {"t_eval": weeks[(weeks > now) & (weeks <= end)], "rtol": 1e-8, "atol": 1e-8}
            leg = solved(values, (now, end), y, options)
            if leg is None or not leg.success or not np.isfinite(leg.y).all():
                return np.full(len(observed), 1e6)
            path.append(leg.y.T)
            now, y = end, leg.y[:, -1] + added
        return weight * (np.vstack(path)[week, state] - observed)

    def attempt(rng, deadline):
        parameters = lmfit.Parameters()
        for name, value in problem.random_point(rng).items():
            parameters.add(name, np.log(value), True, *np.log(problem.bounds[name]))
        found = lmfit.minimize(
            residual,
            parameters,
            "least_squares",
            iter_cb=lambda *_: time.perf_counter() > deadline,
            ftol=1e-6,
        )
        return {name: np.exp(parameter.value) for name, parameter in found.params.items()}

    return attempt


def by_pypesto(problem, folder):
    import pypesto.optimize
    import pypesto.petab

    importer = pypesto.petab.PetabImporter(
        as_petab(problem), output_folder=str(folder / "model"), model_name=folder.name
    )
    task = importer.create_problem(verbose=False)
    optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
    names = task.get_reduced_vector(np.array(task.x_names))

    def attempt(rng, deadline):
        point = problem.random_point(rng)
        task.set_x_guesses([np.log10([point[name] for name in names])])
        found = (
            pypesto.optimize.minimize(task, optimizer, n_starts=1, progress_bar=False).optimize_result[0].x
        )
        return point if found is None else dict(zip(names, 10**found, strict=True))

    return attempt


def as_petab(problem):
    import petab.v1 as petab
    from petab.v1.models.sbml_model import SbmlModel

    likelihood, means = problem.likelihood, problem.means()
    model = likelihood.model
    lines = [f"{name} = 1" for name in (*model.parameters, *(f"{state}_start" for state in model.states))]
    for state, rate in zip(model.states, model.equations, strict=True):
        lines += [f"{state} = {state}_start", f"{state}' = {rate}".replace("**", "^")]
    for moment, added in problem.additions():  # just after the count at the same time
        changes = ", ".join(
            f"{state} = {state} + {more}" for state, more in zip(model.states, added, strict=True) if more
        )
        lines.append(f"at (time > {moment + 1e-7}): {changes}")
    starts = [likelihood.initial_values({}, culture) for culture in likelihood.cultures]
    conditions = pd.DataFrame(starts, columns=[f"{state}_start" for state in model.states])
    observables = [(f"seen_{state}", state, f"noiseParameter1_seen_{state}") for state in model.states]
    measurements = {
        "observableId": "seen_" + means.quantity,
        "simulationConditionId": "c" + means.culture.astype(str),
        "time": means.time,
        "measurement": means["mean"],
        "noiseParameters": np.sqrt(problem.best / len(likelihood.data) / means["size"]),
    }
    parameters = pd.DataFrame(problem.bounds, index=["lowerBound", "upperBound"]).T.rename_axis("parameterId")
    return petab.Problem(
        model=SbmlModel.from_antimony("\n".join(lines)),
        condition_df=conditions.rename(index="c{}".format).rename_axis("conditionId"),
        observable_df=pd.DataFrame(
            observables, columns=["observableId", "observableFormula", "noiseFormula"]
        ).set_index("observableId"),
        measurement_df=pd.DataFrame(measurements),
        parameter_df=parameters.assign(
            parameterScale="log10", estimate=1, nominalValue=parameters.upperBound
        ),
    )


def time_to_best(problem, attempt):
    """The median seconds over the repeats, and a note on each."""
    seconds, notes = [], []
    for repeat in range(REPEATS):
        rng, began = np.random.default_rng(repeat), time.perf_counter()
        for tries in itertools.count(1):
            success = problem.reached(attempt(rng, began + PATIENCE))
            if success or time.perf_counter() > began + PATIENCE:
                seconds.append(time.perf_counter() - began)
                notes.append(f"{'' if success else '>'}{seconds[-1]:.3g} s/{tries}")
                break
    return np.median(seconds), f"time/tries: {', '.join(notes)}"


def main():
    warnings.simplefilter("ignore")  # the peers warn at every hopeless start
    logging.disable(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        for number, problem in enumerate(problems()):
            compiling, pypesto = timed(
                lambda p=problem, n=number: by_pypesto(p, Path(folder) / f"problem{n}")
            )
            peers = [("pyPESTO + AMICI + Fides", pypesto, 5, f"; compiling {compiling:.0f} s apart")]
            peers += [("lmfit + solve_ivp", by_lmfit(problem), 50, "")] * (number == 0)
            with one_core():
                popfit.fit(problem.likelihood)  # loads the compiled code
                ours, note = time_to_best(problem, by_popfit(problem))
                row(f"{problem.name}, to the best SSE: popfit, 4 starts a try", ours, "s", note=note)
                whole, note = time_to_best(problem, by_popfit(problem, None))
                row("  popfit's default, which goes on to confirm it", whole, "s", note=note)
                for name, attempt, target, aside in peers:
                    theirs, note = time_to_best(problem, attempt)
                    row(f"  faster than {name}", theirs / ours, "x", at_least=target, note=note + aside)


if __name__ == "__main__":
    main()

"""Speed of finding and classifying equilibria, and agreement of the batched method with exact algebra.

Times are on one core. Each model is used once beforehand, so that its formulas are compiled.
"""

from functools import partial

import numpy as np
from harness import one_core, row, timed

from popfit.dynamics.equilibria.batch import classify
from popfit.dynamics.equilibria.find import equilibria
from popfit.dynamics.equilibria.stability import Stability
from popfit.dynamics.fate.follow import fate
from popfit.dynamics.fate.kinds import Fate
from popfit.model.model import Model, load_model

SAMPLE = 200


def draws(model, count, spread):
    """Each parameter varies by a factor of about exp(spread) around the model's own value."""
    noise = np.random.default_rng(1).standard_normal((count, len(model.parameters)))
    return model.values() * np.exp(spread * noise)


def agrees(exact, found, index):
    filled = found.exists[index]
    return [point.stability for point in exact] == [
        Stability(code).word for code in found.stability[index, filled]
    ] and np.allclose([list(point.state.values()) for point in exact], found.states[index, filled], 1e-8, 0)


def competitors(n):
    a = np.random.default_rng(n).uniform(0, 0.5, (n, n))
    np.fill_diagonal(a, 1)
    lines = [f'x{i} = "x{i}*(1 - {" - ".join(f"a{i}_{j}*x{j}" for j in range(n))})"' for i in range(n)]
    lines += ["[parameters]", *(f"a{i}_{j} = {a[i, j]}" for i in range(n) for j in range(n))]
    return Model.from_text("\n".join(["[equations]", *lines]))


def grid(model, side):
    """A map over the first and last parameters, with the others at values that use all their digits."""
    values, factors = np.tile(draws(model, 1, 0.1), (side**2, 1)), np.geomspace(0.2, 5, side)
    values[:, 0] *= np.repeat(factors, side)
    values[:, -1] *= np.tile(factors, side)
    return values


def posterior_sized(name, spread):
    model, label = load_model(name), f"{name}, log sd {spread}"
    values, sample = draws(model, 2000, spread), SAMPLE if name == "van-veen" else SAMPLE // 10
    classify(model, values[:10])
    batched, found = timed(lambda: classify(model, values))
    seconds, exact = timed(lambda: [equilibria(model, each) for each in values[:sample]])
    method = "algebra" if found.complete.all() else "search"
    gain = seconds / sample / (batched / len(values))
    row(f"{label}: classify 2,000 draws", batched, "s", under=5, note=f"by {method}; {gain:.0f} x exact")
    same = sum(agrees(each, found, index) for index, each in enumerate(exact))
    row(f"{label}: agree with exact algebra", same, "draws", at_least=sample)
    row(f"{label}: one point, exactly", 1e3 * seconds / sample, "ms", under=1000)
    start = [20, 20, 4] if name == "van-veen" else np.full(len(model.states), 0.5)
    fate(model, start, values[:100])
    seconds, fates = timed(lambda: fate(model, start, values, equilibria=found, effort=0.5))
    undetermined = (fates.kind == Fate.UNDETERMINED).mean()
    row(f"{label}: fate of 2,000 starts", seconds, "s", note=f"{undetermined:.1%} undetermined")


def main():
    with one_core():
        for name, spread in (("van-veen", 0.2), ("van-veen", 3), ("igp-holling2", 0.5)):
            posterior_sized(name, spread)
        for name in ("van-veen", "igp-allee-scaled", "igp-holling2"):
            model = load_model(name)
            seconds = timed(partial(classify, model, grid(model, 200)))[0]
            row(f"{name}: classify a 200 x 200 map", seconds, "s", under=10)
        for n in (3, 10, 20):
            model = competitors(n)
            equilibria(model, 1.01 * model.values())
            seconds, found = timed(partial(equilibria, model))
            note = f"{len(found)} found, {'complete' if found.complete else 'incomplete'}"
            row(f"{n} Lotka-Volterra competitors: equilibria", seconds, "s", note=note)


if __name__ == "__main__":
    main()

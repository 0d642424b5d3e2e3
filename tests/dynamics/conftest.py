import numpy as np
import pytest

from popfit.model.model import Model


def _make(equations, **parameters):
    """A model from 'x: rate; y: rate'."""
    rates = [part.split(":") for part in equations.split(";")]
    lines = ["[equations]", *(f'{name.strip()} = "{rate}"' for name, rate in rates), "[parameters]"]
    lines += [f"{name} = {{ value = {value}, fixed = true }}" for name, value in parameters.items()]
    return Model.from_text("\n".join(lines))


@pytest.fixture(scope="session")
def make():
    return _make


@pytest.fixture(scope="session")
def predation():
    """A predator and its prey, with every parameter free to vary."""
    return Model.from_text(
        """
        [equations]
        x = "r*x*(1 - x/K) - x*y/(1 + x)"
        y = "y*(x/(1 + x) - m)"
        [parameters]
        r = 1
        K = 2
        m = 0.5
        """
    )


@pytest.fixture(scope="session")
def competitors():
    """n species with x' = x (1 - A x) and weak competition, so that exactly one equilibrium is stable."""

    def build(n, strength):
        a = np.random.default_rng(n).uniform(0, strength, (n, n)).round(3)
        np.fill_diagonal(a, 1)
        rates = [f"x{i}: x{i}*(1 - {' - '.join(f'a{i}_{j}*x{j}' for j in range(n))})" for i in range(n)]
        return _make(";".join(rates), **{f"a{i}_{j}": a[i, j] for i in range(n) for j in range(n)}), a

    return build

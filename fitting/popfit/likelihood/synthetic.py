"""Simulated counts: a trajectory seen through one of the likelihood's own noise models."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from popfit.data.reader import read_data
from popfit.errors import InputError, unknown
from popfit.likelihood.noise.base import Sample
from popfit.likelihood.noise.choice import choose_noise
from popfit.likelihood.settings import Settings
from popfit.solve.simulate import Trajectory


def with_noise(
    trajectory: Trajectory, noise: str, levels: Mapping[str, float], rng: np.random.Generator
) -> tuple[Trajectory, dict[str, float]]:
    """The trajectory with independent errors in every column, and the noise parameters that were used.

    `levels` names them as a fit does; a bare `sigma` or `dispersion` stands for every species.
    """
    # The noise models are bound to a design. Only its shape matters here, so its times are row numbers.
    rows = len(trajectory.times)
    frame = pd.DataFrame(1.0, index=range(rows), columns=[f"c{i}" for i in range(len(trajectory.names))])
    columns = dict(zip(trajectory.names, frame.columns, strict=True))
    design = read_data(frame.assign(row=np.arange(rows)), time="row", columns=columns)
    order = [trajectory.names.index(name) for name in design.quantities]
    means = trajectory.values[:, order].T.ravel()
    data = design.with_values(means)
    choice = choose_noise(Settings(noise=noise), data)
    if not choice.additive and (means < 0).any():
        raise InputError(
            f"The solution is negative at times, which {noise} noise cannot be. Use normal noise."
        )
    parameters = list(choice.parameters(data))
    known = dict.fromkeys(key for role, name, _ in parameters for key in (role, name))
    for name, level in levels.items():
        if name not in known:
            raise unknown(f"parameter of {noise} noise", name, known)
        if level <= 0:
            raise InputError(f"{name} = {level:g}: a noise parameter must be above 0.")
    used = {name: levels.get(name, levels.get(role, default.value)) for role, name, default in parameters}
    by_role = {
        role: np.array([[used[name] for its_role, name, _ in parameters if its_role == role]])
        for role, _, _ in parameters
    }
    with np.errstate(all="ignore"):  # an absent species has the logarithm minus infinity, and stays absent
        bound = choice.bind(Sample(design, np.arange(len(data)), design.value[None], np.ones((1, len(data)))))
        drawn = bound.draw(means[None], by_role, rng)
    values = np.empty_like(trajectory.values)
    values[:, order] = drawn.reshape(len(order), rows).T
    return replace(trajectory, values=values), used

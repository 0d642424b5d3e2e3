"""A likelihood in lmfit's terms, for users who drive it with their own tools."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from popfit.likelihood.interface import FAILED_RESIDUAL, LeastSquares
from popfit.likelihood.unknowns import Unknown
from popfit.records import Array

if TYPE_CHECKING:
    import lmfit


@dataclass(frozen=True)
class LmfitView:
    objective: LeastSquares  # with one residual for each observation, so that lmfit counts them correctly
    free: Sequence[Unknown]
    keys: Sequence[str]
    plain: bool  # with sigma at 1, the squared residuals add up to the SSE

    def parameters(self) -> lmfit.Parameters:
        import lmfit

        table = lmfit.Parameters()
        for key, entry in zip(self.keys, self.free, strict=True):
            if entry.kind == "noise":
                table.add(
                    key, 1.0 if self.plain and entry.base.endswith("sigma") else entry.value, vary=False
                )
            else:
                table.add(key, entry.value, min=entry.lower, max=entry.upper)
        return table

    def residual(self, parameters: lmfit.Parameters) -> Array:
        objective, x = self.objective, self._point(parameters)
        values = objective.residuals(x, objective.solve(x))[0, objective.terms]
        return np.where(np.isfinite(values), values, FAILED_RESIDUAL)

    def jacobian(self, parameters: lmfit.Parameters) -> Array:
        objective, x = self.objective, self._point(parameters)
        sizes = np.abs(x[:, : objective.moving])
        sizes[sizes == 0] = 1.0
        full = objective.jacobian(x, objective.solve(x), sizes)[0, objective.terms] / sizes
        return np.nan_to_num(
            full[:, [self.keys.index(key) for key, entry in parameters.items() if entry.vary]]
        )

    def _point(self, parameters: lmfit.Parameters) -> Array:
        return np.array([[parameters[key].value for key in self.keys]], dtype=float)


def lmfit_names(names: tuple[str, ...]) -> list[str]:
    """lmfit takes only identifiers: r2[20 C] becomes r2_20_C, and lambda becomes lambda_."""
    from asteval import valid_symbol_name

    keys: list[str] = []
    for name in names:
        key = re.sub(r"\W+", "_", name.removesuffix("]"))
        while key in keys or (key != name and key in names) or not valid_symbol_name(key):
            key = f"{key}_" if key.isidentifier() and key.isascii() else f"p{len(keys)}"
        keys.append(key)
    return keys

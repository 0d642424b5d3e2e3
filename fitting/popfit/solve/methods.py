"""One step of each integration method, on lanes. Paper symbols: t time, y state, h step, k stages."""

from collections.abc import Sequence
from dataclasses import dataclass

from popfit.model.expression import TIME
from popfit.solve.formulas import partial_derivatives
from popfit.solve.lanes import Flags, Lanes, total
from popfit.solve.system import OdeSystem

Vector = list[Lanes]
Matrix = dict[tuple[int, int], Lanes]  # entries that are always zero are left out


@dataclass(frozen=True)
class Step:
    y: Vector
    rates: Vector  # at the new y
    error: Vector
    wrong_method: Flags  # the other method would have taken this step more cheaply


# Dormand & Prince 1980, the 5(4) pair. The last row is the fifth-order solution.
_EXPLICIT_C = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
_EXPLICIT_A = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_EXPLICIT_ERROR = (-71 / 57600, 0.0, 71 / 16695, -71 / 1920, 17253 / 339200, -22 / 525, 1 / 40)


def explicit_step(system: OdeSystem, t: Lanes, y: Vector, f: Vector, p: Vector, h: Lanes) -> Step:
    k, points = [f], []
    for c, row in zip(_EXPLICIT_C, _EXPLICIT_A, strict=True):
        points.append([y[i] + h * _weighted(row, k, i) for i in range(len(y))])
        k.append(system.rates(t + c * h, points[-1], p))
    # The last two stages share a time, so their difference estimates the fastest rate (Hairer & Wanner, IV.2).
    # The method is stable up to h*rate = 3.3; where accuracy sets the step, h*rate stays well under 1.
    weights = [1.0 / (abs(value) + 1e-300) for value in points[-1][: system.states]]
    rate_change = total([abs(k[6][i] - k[5][i]) * weight for i, weight in enumerate(weights)])
    state_change = total([abs(points[5][i] - points[4][i]) * weight for i, weight in enumerate(weights)])
    error = [h * _weighted(_EXPLICIT_ERROR, k, i) for i in range(len(y))]
    return Step(points[-1], k[-1], error, h * rate_change > state_change)


# RODAS, a stiffly accurate Rosenbrock 4(3) pair (Hairer & Wanner 1996, IV.7 and VI.4). It needs no Newton
# iteration, so every lane does the same sums, which is why it is preferred here to BDF or Radau.
_GAMMA = 0.25
_STIFF_TIMES = (0.386, 0.21, 0.63, 1.0, 1.0)
_STIFF_D = (0.25, -0.1043, 0.1035, -0.03620000000000023, 0.0, 0.0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_STIFF_A = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_STIFF_C = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)


def stiff_step(system: OdeSystem, t: Lanes, y: Vector, f: Vector, p: Vector, h: Lanes) -> Step:
    n, size = system.states, len(y)
    per_h = 1.0 / h.at_least(1e-150)  # a step of length zero only refreshes the rates
    jacobian = _jacobian(system, t, y, p)
    factors = _factorise(jacobian, per_h * (1 / _GAMMA), n)
    forcing = partial_derivatives(system.equations, [TIME])
    # Where only this derivative fails, as of sqrt(t) at 0, error control makes up for it.
    drift = [(abs(each) < 1e300).choose(each, 0.0) for each in system.evaluate(forcing, t, y, p)]

    def stage(right: Vector, d: float) -> Vector:
        right = [right[i] + (d * h) * drift[i] if d and forcing[i] != 0 else right[i] for i in range(size)]
        states = _substitute(factors, right[:n])
        if size == n:
            return states
        # The tangents' block of the Jacobian equals the states', so one factorisation serves both.
        coupled = [
            total([right[i], *(jacobian[i, j] * states[j] for j in range(n) if (i, j) in jacobian)])
            for i in range(n, size)
        ]
        return states + _substitute(factors, coupled)

    k, point = [stage(f, _STIFF_D[0])], y
    for c, a_row, c_row, d in zip(_STIFF_TIMES, _STIFF_A, _STIFF_C, _STIFF_D[1:], strict=True):
        point = [y[i] + _weighted(a_row, k, i) for i in range(size)]
        rates = system.rates(t + c * h, point, p)
        k.append(stage([rates[i] + per_h * _weighted(c_row, k, i) for i in range(size)], d))
    moved = h > 0.0
    new = [moved.choose(point[i] + k[-1][i], y[i]) for i in range(size)]
    error = [moved.choose(value, 0.0) for value in k[-1]]
    return Step(new, system.rates(t + h, new, p), error, h * _fastest_rate(jacobian, y, n) < 0.3)


def _weighted(weights: Sequence[float], stages: list[Vector], i: int) -> Lanes:
    return total([weight * stage[i] for weight, stage in zip(weights, stages, strict=True) if weight])


def _jacobian(system: OdeSystem, t: Lanes, y: Vector, p: Vector) -> Matrix:
    """Every equation's derivatives with respect to the states."""
    formulas = partial_derivatives(system.equations, system.variables[: system.states])
    entries = system.evaluate(formulas, t, y, p)
    # An infinite entry, as of sqrt(N) at N = 0, belongs to an absent species, which does not move.
    return {
        divmod(index, system.states): (abs(entry) < 1e300).choose(entry, 0.0)
        for index, entry in enumerate(entries)
        if formulas[index] != 0
    }


def _factorise(jacobian: Matrix, shift: Lanes, n: int) -> Matrix:
    """LU factors of shift*I - J, with the diagonal inverted.

    There is no pivoting: it would part the lanes and leak rounding into absent species. A poor pivot shows as
    a large error estimate, and the shorter step that follows makes the diagonal dominant.
    """
    lu = {(i, j): -entry for (i, j), entry in jacobian.items() if i < n}
    for i in range(n):
        lu[i, i] = lu[i, i] + shift if (i, i) in lu else shift
    for pivot in range(n):
        lu[pivot, pivot] = 1.0 / lu[pivot, pivot]
        for i in (i for i in range(pivot + 1, n) if (i, pivot) in lu):
            lu[i, pivot] = lu[i, pivot] * lu[pivot, pivot]
            for j in (j for j in range(pivot + 1, n) if (pivot, j) in lu):
                update = lu[i, pivot] * lu[pivot, j]
                lu[i, j] = lu[i, j] - update if (i, j) in lu else -update
    return lu


def _substitute(lu: Matrix, right: Vector) -> Vector:
    x, n = list(right), len(right)
    for i in range(n):
        for j in (j for j in range(i) if (i, j) in lu):
            x[i] = x[i] - lu[i, j] * x[j]
    for i in reversed(range(n)):
        for j in (j for j in range(i + 1, n) if (i, j) in lu):
            x[i] = x[i] - lu[i, j] * x[j]
        x[i] = x[i] * lu[i, i]
    return x


def _fastest_rate(jacobian: Matrix, y: Vector, n: int) -> Lanes:
    """An upper bound on the eigenvalues of the species present, free of their units."""
    fastest = y[0].program.lanes(0.0)
    for i in range(n):
        row = [abs(jacobian[i, j] * y[j]) for j in range(n) if (i, j) in jacobian]
        if row:
            fastest = (total(row) / abs(y[i])).at_least(fastest)
    return fastest

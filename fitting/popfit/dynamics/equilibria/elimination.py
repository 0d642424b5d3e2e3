"""Solving a face once for all parameter values: eliminate states until one is left.

The result is a set of chains. A chain's first polynomial holds one state, its second one more, and so on, so
for given parameters it is solved by finding roots of one-variable polynomials in turn.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from flint import fmpq_mpoly, fmpq_mpoly_ctx

from popfit.dynamics.equilibria.groebner import Budget, OverBudgetError
from popfit.dynamics.equilibria.polynomials import Form, Polynomials, exact, polynomials
from popfit.dynamics.equilibria.roots import LinearSystem, Plan, Terms, TriangularChains
from popfit.dynamics.equilibria.signs import POSITIVE, sign_reader
from popfit.dynamics.equilibria.system import System
from popfit.records import Mask

FACE_BUDGET = 5e5
TOTAL_BUDGET = 4e6
MOST_TERMS = 2000  # evaluating more for every parameter set costs as much as a search

# A variable and the polynomial that fixes it; -1 and zero if none does.
EliminationStep = tuple[int, fmpq_mpoly]


@dataclass
class Planner:
    """The rates of a system in its states and constants, and the plans made from them so far."""

    rates: Polynomials
    size: int
    signed: frozenset[int]  # variables that may be negative
    budget: Budget = field(default_factory=lambda: Budget(TOTAL_BUDGET))
    plans: dict[bytes, Plan | None] = field(default_factory=dict)
    linear: LinearSystem | None = None

    def plan(self, present: Mask) -> Plan | None:
        """None if making it would take too long."""
        if present.tobytes() not in self.plans:
            self.plans[present.tobytes()] = self._plan(present)
        return self.plans[present.tobytes()]

    def _plan(self, present: Mask) -> Plan | None:
        if self.linear is not None and self.linear.solvable(present):
            return self.linear
        first, guards = len(self.rates.denominators), list[fmpq_mpoly]()
        unknowns = frozenset((first + np.flatnonzero(present)).tolist())
        allowed = min(FACE_BUDGET, self.budget.left)
        work, plan = _Elimination(self, Budget(allowed), guards), None
        with suppress(OverBudgetError):
            face = work.cleared(present)
            chains = [] if face is None else list(work.chains(face[0], unknowns, face[1]))
            plan = TriangularChains(
                [[(v - first, Terms.of(p, first, self.size)) for v, p in chain] for chain in chains],
                [Terms.of(guard, first, self.size) for guard in guards],
            )
        self.budget.left -= allowed - max(work.budget.left, 0)
        return plan


@lru_cache(maxsize=64)
def planner(system: System, form: Form, fixed: tuple[float | None, ...]) -> Planner | None:
    """`fixed` has, for each constant of `form`, a value to write in or None to leave it a variable."""
    first = len(form.denominators) + system.size
    ring = fmpq_mpoly_ctx.get(("x", first + len(fixed)), "lex")
    constants = [ring.gen(first + i) if v is None else ring.constant(exact(v)) for i, v in enumerate(fixed)]
    signs = sign_reader(system.signs)
    signed = frozenset(first + i for i, constant in enumerate(form.constants) if signs(constant) != POSITIVE)
    try:
        made = Planner(polynomials(system, form, ring, constants, Budget(FACE_BUDGET)), system.size, signed)
        made.linear = _lotka_volterra(made)
    except OverBudgetError:
        return None
    return made


def _lotka_volterra(made: Planner) -> LinearSystem | None:
    """With per-capita rates linear in the states, one matrix serves all faces, however many there are."""
    first, n = len(made.rates.denominators), made.size
    face = _Elimination(made, Budget(FACE_BUDGET), []).cleared(np.ones(n, dtype=bool))
    if face is None or len(face[0]) < n or any(any(p.degrees()[first : first + n]) for p in face[1]):
        return None
    rows = []
    for state, rate in enumerate(face[0]):
        per_capita, rest = divmod(rate, rate.context().gen(first + state))
        if rest or any(sum(powers[first : first + n]) > 1 for powers in per_capita.monoms()):
            return None
        rows.append(Terms.of(per_capita, first, n))
    return LinearSystem(rows)


@dataclass
class _Elimination:
    planner: Planner
    budget: Budget
    guards: list[fmpq_mpoly]  # polynomials in the constants alone that were taken not to be zero

    def cleared(self, present: Mask) -> tuple[list[fmpq_mpoly], list[fmpq_mpoly]] | None:
        """The equations of a face without their denominators, and the denominators."""
        self.budget.spend(300)
        face = self.planner.rates.on_face(present)
        if face is None:
            return None
        equations, bottoms = face[0], list[fmpq_mpoly]()
        for variable, bottom in face[1].items():  # outer denominators first
            relation = bottom * bottom.context().gen(variable) - 1
            equations = [self.resultant(relation, p, variable) for p in equations]
            bottoms = [*(self.resultant(relation, p, variable) for p in bottoms), bottom]
        return equations, [factor for bottom in bottoms for factor, _ in bottom.factor()[1]]

    def chains(
        self, equations: Sequence[fmpq_mpoly], unknowns: frozenset[int], nonzero: list[fmpq_mpoly]
    ) -> Iterator[list[EliminationStep]]:
        """Chains that between them hold every positive solution at which nothing in `nonzero` vanishes."""
        irreducible: list[fmpq_mpoly] = []
        equations = sorted(filter(None, equations), key=len)
        for index, equation in enumerate(equations):
            factors = self.factors(equation, unknowns, nonzero)
            if len(factors) != 1:
                for tried, factor in enumerate(factors):
                    rest = [*irreducible, factor, *equations[index + 1 :]]
                    yield from self.chains(rest, unknowns, nonzero + factors[:tried])
                return
            irreducible += [factor for factor in factors if factor not in irreducible]
        if not irreducible:
            yield [(-1, self.planner.rates.rates[0] * 0)] if unknowns else []
            return
        pivot, variable = min(
            ((p, v) for p in irreducible for v in sorted(unknowns) if p.degrees()[v] > 0),
            key=lambda choice: self.difficulty(choice[0], choice[1], unknowns),
        )
        others = [p for p in irreducible if p is not pivot]
        head = _leading_coefficient(pivot, variable)
        lowered = pivot - head * pivot.context().gen(variable) ** pivot.degrees()[variable]
        risky = self.factors(head, unknowns, nonzero)
        for tried, factor in enumerate(risky):  # where the leading coefficient vanishes
            yield from self.chains([*others, factor, lowered], unknowns, nonzero + risky[:tried])
        rest = [self.resultant(pivot, p, variable) for p in others]
        for chain in self.chains(rest, unknowns - {variable}, nonzero + risky):
            yield [*chain, (variable, pivot)]

    def factors(
        self, polynomial: fmpq_mpoly, unknowns: frozenset[int], nonzero: list[fmpq_mpoly]
    ) -> list[fmpq_mpoly]:
        """The irreducible factors that can vanish at positive states."""
        self.budget.spend(100 + 30 * len(polynomial))
        found = []
        for factor, _ in polynomial.factor()[1]:
            if factor in nonzero or self.definite(factor):
                continue
            if any(factor.degrees()[variable] for variable in unknowns):
                found.append(factor)
            elif factor not in self.guards:
                self.guards.append(factor)
        return found

    def definite(self, polynomial: fmpq_mpoly) -> bool:
        degrees = polynomial.degrees()
        return len({value > 0 for value in polynomial.coeffs()}) == 1 and not any(
            degrees[variable] for variable in self.planner.signed
        )

    def difficulty(self, polynomial: fmpq_mpoly, variable: int, unknowns: frozenset[int]) -> tuple[int, ...]:
        head = _leading_coefficient(polynomial, variable)
        varies = any(head.degrees()[unknown] for unknown in unknowns)
        return polynomial.degrees()[variable], varies and not self.definite(head), varies, len(polynomial)

    def resultant(self, pivot: fmpq_mpoly, other: fmpq_mpoly, variable: int) -> fmpq_mpoly:
        """`other` without the variable, using that `pivot` is zero."""
        own, its = int(pivot.degrees()[variable]), int(other.degrees()[variable])
        if its <= 0:
            return other
        self.budget.spend(50 + min(_products(len(pivot), its) * _products(len(other), own), 1e30) / 100)
        result = pivot.resultant(other, variable)
        if len(result) > MOST_TERMS:
            raise OverBudgetError
        return result


def _products(terms: int, degree: int) -> int:
    """The most terms that a power of a polynomial can have."""
    return math.comb(terms + degree - 1, degree)


def _leading_coefficient(polynomial: fmpq_mpoly, variable: int) -> fmpq_mpoly:
    return polynomial // polynomial.context().gen(variable) ** polynomial.degrees()[variable]

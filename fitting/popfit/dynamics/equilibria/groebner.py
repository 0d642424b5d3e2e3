"""Buchberger's algorithm on FLINT's integer polynomials, within a budget.

FLINT's own `buchberger_naive` never tidies its basis, so with 17-digit parameters its coefficients swell:
a three-species web with saturating responses takes it seconds, where this takes a tenth of one.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import le

from flint import fmpz_mpoly, fmpz_mpoly_vec

Monomial = tuple[int, ...]


class OverBudgetError(Exception):
    """The algebra would take too long. Callers fall back to a search, and say so."""


@dataclass
class Budget:
    """Work is counted in operations of roughly a microsecond, never timed, so all machines give up alike."""

    left: float

    def spend(self, work: float) -> None:
        self.left -= work
        if self.left < 0:
            raise OverBudgetError


def leading(polynomial: fmpz_mpoly) -> Monomial:
    return tuple(map(int, polynomial.monomial(0)))


def divides(small: Monomial, large: Monomial) -> bool:
    return all(map(le, small, large))


def remainder(polynomial: fmpz_mpoly, basis: Sequence[fmpz_mpoly], budget: Budget) -> fmpz_mpoly:
    """What is left, up to a factor, when no term is divisible by a leading term of `basis`."""
    if not polynomial or not basis:
        return polynomial
    words = max(p.leading_coefficient().bit_length() for p in (polynomial, *basis)) / 64
    terms = max(map(len, (polynomial, *basis)))
    budget.spend(10 + len(basis) + terms**2 * words**1.5 / 100)
    divisors = fmpz_mpoly_vec(list(basis), polynomial.context())
    return polynomial.reduction_primitive_part(divisors)  # type: ignore[attr-defined]


def groebner(polynomials: Iterable[fmpz_mpoly], budget: Budget) -> list[fmpz_mpoly]:
    """The reduced basis in the polynomials' own graded order; one constant if they have no common root."""
    basis: dict[Monomial, fmpz_mpoly] = {}  # by leading monomial; none divides another
    waiting = sorted(polynomials, key=lambda p: -p.total_degree())
    done: set[frozenset[Monomial]] = set()
    while True:
        if not waiting:
            pair = _next_pair(list(basis), done, budget)
            if pair is None:
                return list(basis.values())
            waiting.append(basis[pair[0]].spoly(basis[pair[1]]))  # type: ignore[attr-defined]
        new = remainder(waiting.pop(), list(basis.values()), budget)
        if not new:
            continue
        if new.is_constant():
            return [new]
        head = leading(new)
        waiting += [basis.pop(old) for old in list(basis) if divides(head, old)]
        basis[head] = new
        for old in basis:
            if old != head and divides(head, basis[old].degrees()):
                basis[old] = remainder(basis[old], [p for key, p in basis.items() if key != old], budget)


def _next_pair(
    heads: list[Monomial], done: set[frozenset[Monomial]], budget: Budget
) -> tuple[Monomial, Monomial] | None:
    """The untreated pair of lowest degree that Buchberger's two criteria do not dismiss."""
    pairs = [(a, b) for i, a in enumerate(heads) for b in heads[:i] if frozenset((a, b)) not in done]
    budget.spend(5 * len(heads) ** 2)
    for a, b in sorted(pairs, key=lambda pair: (sum(_lcm(*pair)), [-e for e in reversed(_lcm(*pair))])):
        done.add(frozenset((a, b)))
        lcm = _lcm(a, b)
        coprime = sum(lcm) == sum(a) + sum(b)
        if not coprime and not any(
            frozenset((a, c)) in done and frozenset((b, c)) in done and divides(c, lcm) for c in heads
        ):
            return a, b
    return None


def _lcm(a: Monomial, b: Monomial) -> Monomial:
    return tuple(map(max, a, b))

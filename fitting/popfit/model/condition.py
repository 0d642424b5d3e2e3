"""Conditions on parameters, such as `theta < d1 < 1 and d2 > d1`.

condition = clause {"or" clause}
clause    = test {"and" test}
test      = name of a condition | formula comparison formula {comparison formula}
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
import sympy

from popfit.model.expression import parse_expression, unreadable
from popfit.model.numeric import evaluate
from popfit.records import Array, Mask

# Sides this close are equal: otherwise rounding would choose the case for a point on a border.
TIE = 1e-12

_COMPARISON = re.compile(r"(<=|>=|[<>≤≥])")
_SPELLING = 'Compare with <, <=, > or >=, and join comparisons with "and" or "or"'


@dataclass(frozen=True)
class Inequality:
    smaller: sympy.Expr
    larger: sympy.Expr
    strict: bool


@dataclass(frozen=True)
class Condition:
    """True when all tests of some clause are. A test that is a string names another condition."""

    clauses: tuple[tuple[Inequality | str, ...], ...] = ((),)

    def holds(self, values: Mapping[str, Array], named: Mapping[str, Mask]) -> Mask:
        """False wherever a side of a comparison is undefined."""

        def passes(test: Inequality | str) -> Mask:
            if isinstance(test, str):
                return named[test]
            smaller, larger = evaluate(test.smaller, values), evaluate(test.larger, values)
            tied = np.isclose(smaller, larger, rtol=TIE, atol=0)
            return (smaller < larger) & ~tied if test.strict else (smaller < larger) | tied

        met = [reduce(np.logical_and, map(passes, clause), np.array(True)) for clause in self.clauses]
        return reduce(np.logical_or, met)


def is_condition(text: str, conditions: Collection[str]) -> bool:
    """Whether `text` is a condition rather than a formula."""
    return bool(_COMPARISON.search(text)) or any(word in conditions for word in text.split())


def parse_condition(
    text: str, names: Mapping[str, sympy.Expr], conditions: Collection[str], where: str
) -> Condition:
    """`text` in terms of the quantities in `names` and the named `conditions`."""

    def tests(part: str) -> list[Inequality | str]:
        if part in conditions:
            return [part]
        if re.search(r"[&|!=]", _COMPARISON.sub("", part)):
            raise unreadable(text, where, f"conditions have no =, !, & or |. {_SPELLING}")
        if part.count("(") != part.count(")") or re.fullmatch(r"\([^()]*[<>≤≥][^()]*\)", part):
            problem = (
                "brackets must pair up within a formula. To group comparisons, name them in [regime_terms]"
            )
            raise unreadable(text, where, problem)
        pieces = _COMPARISON.split(part)
        sides = [parse_expression(side, names, where) for side in pieces[::2] if side.strip()]
        if len(sides) < 2 or len(sides) != len(pieces[::2]):
            raise unreadable(text, where, f"'{part[:40]}' does not compare two things. {_SPELLING}")
        return [
            Inequality(*((left, right) if sign[0] in "<≤" else (right, left)), strict=sign in "<>")
            for left, sign, right in zip(sides, pieces[1::2], sides[1:], strict=False)
        ]

    return Condition(
        tuple(
            tuple(test for part in re.split(r"\band\b", clause) for test in tests(part.strip()))
            for clause in re.split(r"\bor\b", text)
        )
    )

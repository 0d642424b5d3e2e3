"""Regimes: what theory concludes about a model when its parameters meet a condition."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import sympy

from popfit.errors import InputError, unknown
from popfit.model.condition import Condition, is_condition, parse_condition
from popfit.model.expression import parse_expression, symbol
from popfit.model.schema import ClaimEntry, RegimeEntry

StateSet = frozenset[str]
"""The states that are above zero."""


@dataclass(frozen=True)
class Claim:
    """A conclusion in a form that can be checked. "Every start" means every one with all states positive."""

    stable: tuple[StateSet, ...] = ()  # each has a stable equilibrium
    unstable: tuple[StateSet, ...] = ()  # each has an unstable equilibrium
    no_stable: tuple[StateSet, ...] = ()  # none has a stable equilibrium
    count: Mapping[StateSet, int] = field(default_factory=dict)  # of its equilibria
    attracts: StateSet | None = None  # every start ends at an equilibrium of this community
    lost: StateSet = frozenset()  # from every start
    persist: tuple[StateSet, ...] = ()  # from every start, each group's total stays away from zero
    within: Mapping[str, tuple[sympy.Expr, sympy.Expr]] = field(default_factory=dict)  # in the long run


@dataclass(frozen=True)
class Regime:
    name: str
    condition: str  # as typed
    conclusion: str
    source: str
    test: Condition
    claim: Claim


def parse_terms(
    formulas: Mapping[str, str], names: Mapping[str, sympy.Expr], where: str
) -> dict[str, sympy.Expr | Condition]:
    """The [regime_terms], each in terms of `names` and the terms above it."""
    terms: dict[str, sympy.Expr | Condition] = {}
    for name, text in formulas.items():
        quantities, conditions = _vocabulary(names, terms)
        place = f"{where}, [regime_terms] {name}"
        terms[name] = (
            parse_condition(text, quantities, conditions, place)
            if is_condition(text, conditions)
            else parse_expression(text, quantities, place)
        )
    return terms


def parse_regimes(
    entries: Sequence[RegimeEntry],
    states: Sequence[str],
    names: Mapping[str, sympy.Expr],
    terms: Mapping[str, sympy.Expr | Condition],
    where: str,
) -> tuple[Regime, ...]:
    quantities, conditions = _vocabulary(names, terms)
    regimes: dict[str, Regime] = {}
    for number, entry in enumerate(entries, start=1):
        name = entry.name or entry.condition or f"regime {number}"
        place = f"{where}, regime '{name[:60]}'"
        if name in regimes:
            raise InputError(f"{place}: two regimes have this name. Give each its own.")
        always = not entry.condition.strip()
        test = Condition() if always else parse_condition(entry.condition, quantities, conditions, place)
        claim = _claim(entry.claim, states, quantities, f"{place}, claim")
        condition, conclusion = (" ".join(text.split()) for text in (entry.condition, entry.conclusion))
        regimes[name] = Regime(name, condition, conclusion, entry.source, test, claim)
    return tuple(regimes.values())


def _vocabulary(
    names: Mapping[str, sympy.Expr], terms: Mapping[str, sympy.Expr | Condition]
) -> tuple[dict[str, sympy.Expr], set[str]]:
    conditions = {name for name, term in terms.items() if isinstance(term, Condition)}
    return {**names, **{name: symbol(name) for name in terms if name not in conditions}}, conditions


def _claim(
    entry: ClaimEntry, states: Sequence[str], quantities: Mapping[str, sympy.Expr], where: str
) -> Claim:
    def state(name: str) -> str:
        if name not in states:
            raise unknown("state", name, states, where)
        return name

    def community(text: str) -> StateSet:
        return frozenset(map(state, text.replace(",", " ").replace("+", " ").split()))

    return Claim(
        stable=tuple(map(community, entry.stable)),
        unstable=tuple(map(community, entry.unstable)),
        no_stable=tuple(map(community, entry.no_stable)),
        count={community(text): number for text, number in entry.count.items()},
        attracts=None if entry.attracts is None else community(entry.attracts),
        lost=community(" ".join(entry.lost)),
        persist=tuple(map(community, entry.persist)),
        within={
            state(name): (parse_expression(low, quantities, where), parse_expression(high, quantities, where))
            for name, (low, high) in entry.within.items()
        },
    )

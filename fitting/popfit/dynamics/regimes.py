"""Which of a model's regimes a set of parameter values falls in."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from popfit.dynamics.equilibria.result import Equilibria
from popfit.model.condition import Condition
from popfit.model.definition import Definition
from popfit.model.model import Model
from popfit.model.numeric import evaluate
from popfit.model.regime import Claim, Regime, StateSet
from popfit.records import UNLIMITED, VANISHING, Array, Mask, jsonable


@dataclass(frozen=True)
class Case:
    """One regime at one point. `bounds` are long-run limits on states, in the model's own units."""

    name: str
    condition: str
    conclusion: str
    source: str
    holds: bool
    bounds: Mapping[str, tuple[float, float]]
    contradiction: str | None  # how the computed equilibria disagree with the regime's claim


@dataclass(frozen=True)
class Regimes:
    """Every regime of a model, at one point."""

    cases: tuple[Case, ...]
    scaled: Mapping[str, float]  # the point in the scaled model's parameters, if conditions use those
    note: str | None  # why no regime holds

    @property
    def holding(self) -> tuple[Case, ...]:
        return tuple(case for case in self.cases if case.holds)

    def to_json(self) -> dict[str, Any]:
        return {"cases": jsonable(self.holding), "scaled": jsonable(self.scaled), "note": self.note}

    def lines(self) -> list[str]:
        """One paragraph of plain text for each regime that holds; none for a model without regimes."""
        return [self.note] if self.note else list(map(_sentence, self.holding))


@dataclass(frozen=True)
class _View:
    """A batch of points as `model` sees them: the model itself, or one that it scales to."""

    model: Definition
    values: dict[str, Array]  # (B,) for each parameter and numeric term
    conditions: dict[str, Mask]
    states: dict[str, tuple[str, Array]]  # each of `model`'s states as a multiple of an original one
    positive: Mask  # published cases assume that the parameters are

    def holds(self, regime: Regime) -> Mask:
        return self.positive & regime.test.holds(self.values, self.conditions)


def all_regimes(model: Definition) -> tuple[Regime, ...]:
    """The model's own regimes, then those of the model that it scales to."""
    return model.regimes + (all_regimes(model.scaling.model) if model.scaling else ())


def regimes_hold(model: Model, parameters: ArrayLike) -> Mask:
    """(B, R) whether each of `all_regimes` holds at (B, m) parameter values."""
    batch = np.asarray(parameters, dtype=float)
    columns = [view.holds(regime) for view in _views(model, batch) for regime in view.model.regimes]
    return np.array(columns, dtype=bool).reshape(len(columns), len(batch)).T


def regimes(model: Model, parameters: ArrayLike, found: Equilibria) -> Regimes:
    """The regimes at (m,) parameter values, their claims checked against the equilibria `found` there."""
    views = list(_views(model, np.asarray(parameters, dtype=float)[None]))
    cases = tuple(_case(regime, view, found) for view in views for regime in view.model.regimes)
    last = views[-1]
    scaled = {name: float(last.values[name][0]) for name in last.model.parameters} if model.scaling else {}
    note = None
    if cases and not last.positive[0]:
        note = "The model's regimes assume positive, finite parameters, so none applies here."
    elif cases and not any(case.holds for case in cases):
        note = "None of the model's regimes covers this point: it is outside them, or exactly on a border."
    return Regimes(cases, scaled, note)


def _views(model: Definition, parameters: Array) -> Iterator[_View]:
    ones = np.ones(len(parameters))
    values = dict(zip(model.parameters, parameters.T, strict=True))
    states = {name: (name, ones) for name in model.states}
    positive = ones > 0
    while True:
        for name, parameter in model.parameters.items():
            if parameter.log_scale and parameter.value >= 0:
                positive = positive & (values[name] >= VANISHING) & (values[name] < UNLIMITED)
        view = _View(model, values, {}, states, positive)
        for name, term in model.regime_terms.items():
            if isinstance(term, Condition):
                view.conditions[name] = term.holds(values, view.conditions)
            else:
                values[name] = evaluate(term, values)
        yield view
        if model.scaling is None:
            return
        states = {
            name: (states[state][0], states[state][1] * evaluate(factor, values))
            for name, (state, factor) in model.scaling.states.items()
        }
        values = {
            name: ones * evaluate(formula, values) for name, formula in model.scaling.parameters.items()
        }
        model = model.scaling.model


def _case(regime: Regime, view: _View, found: Equilibria) -> Case:
    case = Case(regime.name, regime.condition, regime.conclusion, regime.source, False, {}, None)
    if not view.holds(regime)[0]:
        return case
    bounds = {}
    for name, limits in regime.claim.within.items():
        state, factor = view.states[name]
        low, high = (float((evaluate(limit, view.values) / factor)[0]) for limit in limits)
        bounds[state] = (low, high)
    names = {name: state for name, (state, _) in view.states.items()}
    problems = _contradictions(regime.claim, names, bounds, found)
    return replace(case, holds=True, bounds=bounds, contradiction=next(problems, None))


def _contradictions(
    claim: Claim, names: Mapping[str, str], bounds: Mapping[str, tuple[float, float]], found: Equilibria
) -> Iterator[str]:
    """What the equilibria rule out. One of undecided stability may be either, and a search may miss some."""

    def own(community: StateSet) -> set[str]:
        return {names[name] for name in community}

    def stabilities(community: StateSet) -> list[str]:
        return [point.stability for point in found if set(point.species) == own(community)]

    def having(species: set[str]) -> str:
        return " + ".join(name for name in found.states if name in species) or "no species"

    attractor = () if claim.attracts is None else (claim.attracts,)
    for wanted, opposite, communities in (
        ("stable", "unstable", claim.stable + attractor),
        ("unstable", "stable", claim.unstable),
    ):
        for community in communities:
            if found.complete and all(stability == opposite for stability in stabilities(community)):
                yield f"there is no {wanted} equilibrium with {having(own(community))}"
    for community in claim.no_stable:
        if "stable" in stabilities(community):
            yield f"there is a stable equilibrium with {having(own(community))}"
    for community, claimed in claim.count.items():
        count = len(stabilities(community))
        if count > claimed or (count < claimed and found.complete):
            yield f"the number of equilibria with {having(own(community))} is {count}, not {claimed}"
    for point in found:
        species = set(point.species)
        # Some start with every species ends at each of these, if only the one that sits on it.
        if point.stability != "stable" and len(species) < len(found.states):
            continue
        if (
            species & own(claim.lost)
            or any(species != own(community) for community in attractor)
            or any(not species & own(group) for group in claim.persist)
            or any(not _between(point.state[name], *limits) for name, limits in bounds.items())
        ):
            kind = "a stable" if point.stability == "stable" else "an"
            yield f"there is {kind} equilibrium with {having(species)}"


def _between(value: float, low: float, high: float) -> bool:
    return low - 1e-6 * abs(low) <= value <= high + 1e-6 * abs(high)


def _sentence(case: Case) -> str:
    label = f"{case.name} ({case.source})" if case.source else case.name
    if case.contradiction:
        return f"{label}: the condition is met, but its conclusion does not hold here: {case.contradiction}."
    limits = ", ".join(f"{low:.4g} <= {name} <= {high:.4g}" for name, (low, high) in case.bounds.items())
    return f"{label}: {case.conclusion}{f' In the long run {limits}.' if limits else ''}"

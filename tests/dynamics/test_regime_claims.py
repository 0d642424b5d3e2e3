"""Every conclusion in the library, against equilibria and simulations at random parameter values."""

from functools import cache

import numpy as np
import pytest

from popfit.dynamics.equilibria.batch import classify
from popfit.dynamics.equilibria.find import equilibria
from popfit.dynamics.equilibria.stability import Stability
from popfit.dynamics.fate.follow import fate
from popfit.dynamics.fate.kinds import Fate
from popfit.dynamics.regimes import regimes, regimes_hold
from popfit.model.library import library_names
from popfit.model.model import Model, load_model

WITH_REGIMES = [name for name in library_names() if load_model(name).regimes]
EFFORT = [6, pytest.param(300, marks=pytest.mark.slow)]


@cache
def pool(model):
    """Random parameter sets, and which regimes hold at each."""
    generator = np.random.default_rng(1)
    values = np.exp(generator.uniform(-2.5, 2.5, (100_000, len(model.parameters))))
    if "theta" in model.parameters:  # its regions lie close together, mostly below 1
        for name, top in (("theta", 1), ("d1", 1.1), ("d2", 1.2)):
            values[20_000:, list(model.parameters).index(name)] = top * generator.uniform(size=80_000) ** 1.5
    return values, regimes_hold(model, values)


def inside(model, regime, count):
    values, holds = pool(model)
    chosen = values[holds[:, model.regimes.index(regime)]][:count]
    assert len(chosen) >= 6, f"{regime.name} is not reached"
    return chosen


def members(model, community):
    return np.array([state in community for state in model.states])


def false_about_equilibria(model, regime, count):
    """Which parts of the claim fail at some parameter set."""
    found, claim = classify(model, inside(model, regime, count)), regime.claim
    assert found.complete.all()
    unstable = found.stability == Stability.UNSTABLE

    def of(community):
        return found.exists & ((found.states > 0) == members(model, community)).all(axis=2)

    checks = {
        "stable": [(of(each) & found.stable).any(axis=1) for each in claim.stable],
        "unstable": [(of(each) & unstable).any(axis=1) for each in claim.unstable],
        "no_stable": [~(of(each) & ~unstable).any(axis=1) for each in claim.no_stable],
        "count": [of(each).sum(axis=1) == number for each, number in claim.count.items()],
    }
    if claim.attracts is not None:
        checks["attracts"] = [(of(claim.attracts) == found.stable).all(axis=1), found.stable.sum(axis=1) == 1]
    return [part for part, results in checks.items() if not np.all(results)]


def false_about_trajectories(model, regime, count):
    values, claim = inside(model, regime, count), regime.claim
    starts = np.exp(np.random.default_rng(2).uniform(-3, 0.5, (len(values), len(model.states))))
    ends = fate(model, starts, values)
    decided = np.isin(ends.kind, (Fate.EQUILIBRIUM, Fate.FLUCTUATING))
    assert decided.mean() >= 0.8 and (ends.kind != Fate.UNBOUNDED).all(), regime.name
    present, settled = ends.present[decided], ends.kind[decided] == Fate.EQUILIBRIUM
    checks = {
        "lost": [~present[:, members(model, claim.lost)]],
        "persist": [present[:, members(model, group)].any(axis=1) for group in claim.persist],
        "within": [],
    }
    if claim.attracts is not None:
        checks["attracts"] = [settled, (present == members(model, claim.attracts)).all(axis=1)]
    for row in np.flatnonzero(decided) if claim.within else ():
        cases = regimes(model, values[row], equilibria(model, values[row])).holding
        bounds = next(case.bounds for case in cases if case.name == regime.name)
        visited = [ends.state[row]] if ends.kind[row] == Fate.EQUILIBRIUM else [ends.low[row], ends.high[row]]
        for state, (low, high) in bounds.items():
            seen = np.array(visited)[:, model.states.index(state)]
            checks["within"].append(low - 1e-9 <= seen.min() and seen.max() <= high * (1 + 1e-6) + 1e-9)
    return [part for part, results in checks.items() if not all(map(np.all, results))]


def is_global(claim):
    return claim.attracts is not None or claim.lost or claim.persist or claim.within


@pytest.mark.parametrize("count", [30, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", WITH_REGIMES)
def test_claims_about_equilibria(name, count):
    model = load_model(name)
    failures = {regime.name: false_about_equilibria(model, regime, count) for regime in model.regimes}
    assert {name: parts for name, parts in failures.items() if parts} == {}


@pytest.mark.parametrize("count", EFFORT)
@pytest.mark.parametrize("name", WITH_REGIMES)
def test_claims_about_every_start(name, count):
    model = load_model(name)
    failures = {
        r.name: false_about_trajectories(model, r, count) for r in model.regimes if is_global(r.claim)
    }
    assert {name: parts for name, parts in failures.items() if parts} == {}


@pytest.mark.parametrize("name", WITH_REGIMES)
def test_every_library_regime_makes_a_claim_and_cites_a_source(name):
    for regime in load_model(name).regimes:
        assert any(vars(regime.claim).values()) or regime.claim.attracts is not None, regime.name
        assert regime.source


@pytest.mark.parametrize(
    ("name", "prefixes"),
    [
        ("omnivory-scaled", ("Case", "Resource alone", "Prey cannot")),
        ("igp-competition-scaled", ("Case", "Resource alone", "Prey cannot")),
        ("food-chain", ""),
        ("two-predators", ""),
        ("host-parasitoid-predator-scaled", "Case"),
        ("igp-allee-scaled", ("Region", "Outside")),
        ("lv-competition", ""),
        ("rosenzweig-macarthur", ""),
    ],
)
def test_a_table_puts_every_point_in_exactly_one_case(name, prefixes):
    model = load_model(name)
    values, holds = pool(model)
    table = [regime.name.startswith(prefixes) for regime in model.regimes]
    allowed = values[:, 0] < 1 if "theta" in model.parameters else slice(None)
    assert (holds[allowed][:, table].sum(axis=1) == 1).all()


@pytest.mark.parametrize(
    ("name", "regime", "ours", "printed", "check"),
    [
        ("kuang-wang", "Stable coexistence", "r2*a21*n2", "r2*a21*n1", false_about_equilibria),
        ("kuang-wang", "Bounded", "(c*mu*a11)", "(c*mu)", false_about_trajectories),
        ("igp-allee-scaled", "Outside Λ", "d1 >= min(d2, 1)", "d2 >= d1", false_about_equilibria),
    ],
)
def test_the_papers_misprints_fail_these_checks(name, regime, ours, printed, check):
    model = Model.from_text(load_model(name).source.replace(ours, printed))
    assert check(
        model, next(each for each in model.regimes if each.name == regime), 100 if "Bou" in regime else 2000
    )

"""`popfit equilibria`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from popfit.cli import options
from popfit.cli.options import choose_point, print_json
from popfit.cli.terminal import print_table, say
from popfit.wording import counted

if TYPE_CHECKING:
    from popfit.dynamics.equilibria.result import Equilibria, Equilibrium
    from popfit.dynamics.persistence.result import BlowUp, Persistence

STARTS = 64
MOST_ROWS = 40
MOST_COLUMNS = 6  # with more states than this, only those present are written out


def command(
    model: options.ModelArgument,
    preset: options.PresetOption = None,
    changes: options.SetOption = None,
    fit: options.FitOption = None,
    treatment: options.TreatmentOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Say whether a model's species persist, and list its equilibria and their stability."""
    from popfit.dynamics.allowed import Analysis, allows
    from popfit.dynamics.attractors.search import attractors
    from popfit.dynamics.equilibria.find import equilibria
    from popfit.dynamics.persistence.permanence import persistence
    from popfit.dynamics.regimes import regimes
    from popfit.report.text.attractors import typical_ends

    point = choose_point(model, preset, changes, fit, treatment)
    found = equilibria(point.model, point.values)
    cases = regimes(point.model, point.values, found)
    permanence = persistence(point.model, point.values)
    surveyed = allows(Analysis.ATTRACTORS, point.model, point.values)
    ends = attractors(point.model, point.values, starts=STARTS) if surveyed else None
    if as_json:
        theory = {"regimes": cases.to_json()} if cases.cases else {}
        typical = None if ends is None else ends.attractors
        print_json(found.to_json(), point, attractors=typical, persistence=permanence, **theory)
        return
    say(point.heading, style="bold")
    # First, since species can coexist on a cycle where no equilibrium is stable and permanence fails.
    if ends is not None:
        say(typical_ends(ends, {name: name for name in ends.states}, point.model.time_unit))
        say()
    if allows(Analysis.EQUILIBRIA, point.model, point.values):
        _print_equilibria(found, point.model.time_unit)
    for note in found.notes:
        say(note)
    if allows(Analysis.PERMANENCE, point.model, point.values):
        _print_persistence(permanence)
    if cases.lines():
        say()
        say("Regimes", style="bold")
        for line in cases.lines():
            say(line, bullet="- ")


def _print_equilibria(found: Equilibria, time_unit: str) -> None:
    count = counted(len(found), "equilibrium", "equilibria")
    proof = "Exact algebra shows that there is no other." if found.complete else "That may not be all."
    unit = f" Time unit: {time_unit}." if time_unit else ""
    say(f"{count} without negative densities, {len(found.stable) or 'none'} stable. {proof}{unit}")
    shown = list(found) if len(found) <= MOST_ROWS else sorted(found, key=_leading)[:MOST_ROWS]
    if not shown:
        return
    wide = len(found.states) <= MOST_COLUMNS
    rows = [
        [
            *(
                map(_number, each.state.values())
                if wide
                else [_pairs({s: each.state[s] for s in each.species})]
            ),
            each.kind,
            _eigenvalues(each.eigenvalues, most=MOST_COLUMNS if wide else 1),
            _number(each.return_time, 3),
            _number(each.period, 3),
            ", ".join(name for name, rate in each.invasion_rates.items() if (rate or 0) > 0),
        ]
        for each in shown
    ]
    states = found.states if wide else ["state"]
    say()
    print_table([*states, "kind", "eigenvalues", "return time", "period", "can invade"], rows)
    say()
    if len(shown) < len(found):
        say(f"These are the {len(shown)} nearest to being stable. --json lists them all.")
        say()


def _print_persistence(found: Persistence) -> None:
    say(f"Persistence: {found.verdict}" + (f" ({found.basis})" if found.basis else ""), style="bold")
    say(found.reason)
    attracting = [each for each in found.boundary if each.attracting and each.invasion_rates]
    if 0 < len(attracting) <= MOST_ROWS:
        rows = [
            [
                " + ".join(each.species) or "none",
                each.type + (f", period {_number(each.period, 3)}" if each.period else ""),
                _pairs(each.invasion_rates, "+"),
            ]
            for each in attracting
        ]
        say()
        print_table(["residents", "settle on", "growth rate of each missing species when rare"], rows)
    for point in found.singular:
        _print_blow_up(point)


def _print_blow_up(point: BlowUp) -> None:
    where = _pairs(point.state) if any(point.state.values()) else "the origin"
    say()
    say(f"Near the singular equilibrium at {where}", style="bold")
    for name, rate in point.rates.items():
        say(f"d{name}/dt ~ {rate}", bullet="  ")
    rows = [
        [
            _pairs({name: share for name, share in ray.shares.items() if share > 0}),
            "attracts" if ray.growth_rate < 0 else "repels" if ray.growth_rate > 0 else "neutral",
            _number(ray.growth_rate, 4, "+"),
            "turn towards it" if ray.stable else "turn away",
        ]
        for ray in point.directions
    ]
    if rows:
        say()
        print_table(["direction (shares)", "the point", "growth rate", "neighbouring directions"], rows)
    for note in point.notes:
        say(note)


def _leading(point: Equilibrium) -> float:
    return point.eigenvalues[0].real if point.eigenvalues else float("inf")


def _number(value: float | None, digits: int = 6, sign: str = "") -> str:
    if value is None:
        return ""
    return f"{value:{sign}.{digits}g}" if not 10**digits <= abs(value) < 1e9 else f"{value:{sign}.0f}"


def _pairs(values: Mapping[str, float | None], sign: str = "") -> str:
    return ", ".join(f"{name} {_number(value, 4, sign) or 'unknown'}" for name, value in values.items())


def _eigenvalues(values: tuple[complex, ...] | None, most: int) -> str:
    if values is None:
        return "none"
    texts = [f"{z.real:.3g}" + (f" ± {z.imag:.3g}i" if z.imag else "") for z in values if z.imag >= 0]
    return ", ".join([*texts[:most], "..."] if len(texts) > most else texts)

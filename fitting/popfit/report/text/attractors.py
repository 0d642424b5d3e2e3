"""Where typical starts end up, in words. `popfit equilibria` prints this too, so it draws nothing."""

from collections.abc import Mapping

from popfit.dynamics.attractors.result import NEUTRAL_CYCLES, Attractor, Attractors
from popfit.dynamics.fate.kinds import Fate, Oscillation
from popfit.wording import counted, listed, number, percent, with_verb

MOST_ENDS = 4


def typical_ends(found: Attractors, names: Mapping[str, str], unit: str) -> str:
    """A sentence on the scattered starts, each of which has every species."""
    reached = [each for each in found if each.basin_fraction]
    starts = counted(found.start_count, "typical start")
    ends = [_end(each, found.states, names, unit) for each in reached]
    if len(reached) == 1:
        text = f"From all {starts}, {ends[0]}."
    else:
        parts = [
            f"from {percent(each.basin_fraction)}, {end}" for each, end in zip(reached, ends, strict=True)
        ]
        more = [f"and {counted(len(parts) - MOST_ENDS, 'other end')}"] if len(parts) > MOST_ENDS else []
        text = f"Of {starts}, not all end alike: {'; '.join(parts[:MOST_ENDS] + more)}."
    rare = [_end(each, found.states, names, unit) for each in found if not each.basin_fraction]
    return f"{text} From some other starts, {rare[0]}." if rare else text


def motion(attractor: Attractor, unit: str) -> str:
    """Such as "on a cycle (period 9.95 weeks)"; empty if it is not known to be steady or to keep moving."""
    if attractor.note == NEUTRAL_CYCLES:
        return "on neutral cycles"
    if attractor.type == Oscillation.CYCLE:
        return f"on a cycle ({period(attractor, unit)})"
    if attractor.type == Oscillation.CHAOTIC:
        return "in chaotic fluctuations"
    return "at steady levels" if attractor.type == Fate.EQUILIBRIUM else ""


def period(attractor: Attractor, unit: str) -> str:
    units = f"{unit}s" if unit.isalpha() and len(unit) > 2 and not unit.endswith("s") else unit
    return f"period {number(attractor.period)} {units}".rstrip()


def survivors(kept: list[str], lost: list[str], how: str) -> str:
    """'A and B coexist HOW', or 'A persists HOW, while B dies out'."""
    if not kept:
        return "every species dies out" if lost else "no species is present"
    how = how.replace("at steady levels", "at a steady level") if len(kept) == 1 else how
    clause = f"{with_verb(kept, 'persists', 'persist' if lost else 'coexist', most=5)} {how}"
    return f"{clause}, while {with_verb(lost, 'dies', 'die', most=5)} out" if lost else clause


def _end(attractor: Attractor, states: tuple[str, ...], names: Mapping[str, str], unit: str) -> str:
    kept = [names[state] for state in attractor.species]
    if how := motion(attractor, unit):
        return survivors(kept, [names[state] for state in states if state not in attractor.species], how)
    if attractor.type == Fate.COLLAPSE:
        return f"the equations take {listed(kept, 'or', most=5)} below zero"
    return "growth is unbounded" if attractor.type == Fate.UNBOUNDED else "the end could not be determined"

"""Units of time, and the ones that headers name."""

import re

from popfit.data.table.cells import words

DAY = 86_400.0
SECONDS = {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3_600.0,
    "day": DAY,
    "week": 7 * DAY,
    "month": 365.25 * DAY / 12,
    "year": 365.25 * DAY,
}
_OTHER_SPELLINGS = {
    "second": "s sec secs",
    "minute": "min mins",
    "hour": "h hr hrs stunde stunden heure heures hora horas",
    "day": "d tage jour jours dia dias giorno giorni dag",
    "week": "w wk wks woche wochen semaine semaines semana semanas",
    "month": "monat monate mois mes meses",
    "year": "y yr yrs jahr jahre annee annees ano anos anno",
}
_UNITS = {
    spelling: unit
    for unit, others in _OTHER_SPELLINGS.items()
    for spelling in (unit, f"{unit}s", *others.split())
}


def unit_named(text: str) -> str | None:
    """'Days' and 'd' give 'day'."""
    found = words(text)
    return _UNITS.get(found[0]) if len(found) == 1 else None


def unit_in_header(header: str) -> str | None:
    """The one unit in 'Week', 'time (h)' or 'days_elapsed'. A multiple, as in 'time (10 days)', is none."""
    found = words(header)
    if re.search(r"\d", header) or found in (["s"], ["w"], ["y"]):
        return None
    units = {_UNITS[word] for word in found if word in _UNITS and (len(word) > 1 or word == found[-1])}
    if len(units) > 1 and "of" in found[1:2]:
        return _UNITS.get(found[0])
    return units.pop() if len(units) == 1 else None

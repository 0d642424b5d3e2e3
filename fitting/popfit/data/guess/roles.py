"""What the guesses share: the words that headers use, and the roles given out so far."""

from dataclasses import dataclass, field
from typing import Any

from popfit.data.options import as_list
from popfit.data.table.cells import quoted, without_unit, words
from popfit.data.table.table import Column, RawTable
from popfit.errors import InputError

_VOCABULARY = {
    "time": "time times t zeit temps tiempo tempo elapsed generation generations doy tag",
    "replicate": "replicate replicates replica replication rep repl cage flask jar plot tank bottle "
    "microcosm mesocosm vial culture pot chemostat well dish tube beaker pond lake site block trial run "
    "series id aquarium kafig wiederholung repetition jaula",
    "treatment": "treatment treatments treat trt condition group regime behandlung traitement tratamiento",
    "species": "species sp spp taxon taxa organism variable state quantity name art espece especie",
    "value": "value values count counts abundance individuals density n number biomass population anzahl",
    "other": "sd se sem stdev std stderr error temperature temp ph humidity row index order note notes",
}
WORDS = {role: frozenset(text.split()) for role, text in _VOCABULARY.items()}
_FILLERS = frozenset({"no", "nr", "num", "number", "id", "name", "code", "label"})
_SAMPLE_ROWS = 2_000


@dataclass
class Guesswork:
    """The options so far, and the headers that have no role yet."""

    table: RawTable
    options: dict[str, Any]
    free: list[str]
    numeric: list[str]
    notes: list[str] = field(default_factory=list)

    def take(self, option: str, headers: list[str]) -> None:
        self.options[option] = headers[0] if len(headers) == 1 else headers
        self.free = [header for header in self.free if header not in headers]
        self.notes.append(f"Guessed {option} = {' and '.join(map(quoted, headers))}.")

    def named(self, role: str) -> list[str]:
        return [header for header in self.free if speaks_of(header, role)]

    def columns(self, *options: str) -> list[Column]:
        return [self.table.column(name) for option in options for name in as_list(self.options.get(option))]

    def refuse(self, problem: str) -> InputError:
        return InputError(f"{self.table.source}: {problem}")


def sampled(table: RawTable) -> RawTable:
    """Enough rows to tell what a column holds. An odd stride does not fall in step with pairs of rows."""
    return table.at(slice(None, None, max(1, len(table.rows) // _SAMPLE_ROWS) | 1))


def speaks_of(header: str, role: str) -> bool:
    """'Cage', 'cage_no' and 'Replicate ID' speak of replicates; 'aphids per cage' does not."""
    found = words(without_unit(header))
    if role == "other":
        return not WORDS[role].isdisjoint(found)
    return bool(found) and found[0] in WORDS[role] and _FILLERS.issuperset(found[1:])

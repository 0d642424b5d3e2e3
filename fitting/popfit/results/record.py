"""What a stage saves and its section reads."""

from dataclasses import dataclass, fields
from typing import ClassVar

from popfit.records import BULKY, stored


@dataclass(frozen=True)
class Record:
    """The keys that a stage adds to `models.NAME` of results.json, or to the top level for the whole study.

    Records are laid over one another table by table, and each ignores the keys of the others. A field that is
    added to a record needs a default, so that older folders still open.
    """

    within: ClassVar[str] = ""
    """The key of the table that holds the fields, if they have one to themselves."""
    file: ClassVar[str] = ""
    """`BULKY` fields go to saved/FILE-MODEL.npz instead."""

    def parts(self) -> tuple[dict[str, object], dict[str, object]]:
        """What goes to results.json, and what is bulky."""
        table = stored(self)
        bulk = {each.name: getattr(self, each.name) for each in fields(self) if each.metadata == BULKY}
        return {self.within: table} if self.within else table, bulk


@dataclass(frozen=True)
class Skipped(Record):
    """Takes the place of a record that these data do not allow, which is no fault of the run."""

    instead_of: type[Record]
    reason: str

    def parts(self) -> tuple[dict[str, object], dict[str, object]]:
        return {self.instead_of.within: {"skipped": self.reason}}, {}

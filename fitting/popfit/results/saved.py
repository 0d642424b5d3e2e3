"""The saved results of a run: what `load_results` returns and the report draws from."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from popfit.errors import InputError, unknown
from popfit.records import Frame, Tabular
from popfit.results.arrays import load_arrays
from popfit.results.export import SAFE_STEM
from popfit.results.folder import REPORT_FILE, RESULTS_FILE, SAVED_FOLDER, complete_publication, own_files
from popfit.results.rebuild import ShapeError, keys_of, rebuild
from popfit.results.record import Record
from popfit.results.tables import comparison_table, parameter_table

if TYPE_CHECKING:
    from popfit.estimate.result import FitSummary
    from popfit.model.model import Model

FORMAT = 1

T = TypeVar("T")
R = TypeVar("R", bound=Record)

_KEYS = {"title": str, "simulated": bool, "data": dict, "comparison": list, "models": dict}
_KEYS |= {"warnings": list, "failures": list, "reproduce": dict}


@dataclass(frozen=True, repr=False)
class Results(Tabular):
    """A run's folder, opened. `record` is results.json, whose keys are listed in docs/results.md.

    Within popfit it is read as typed records: see `read`, `fits` and `rows`.
    """

    folder: Path
    record: dict[str, Any]
    _drawings: dict[Path, dict[str, Any]] = field(default_factory=dict, init=False, compare=False)
    _records: dict[tuple[type, str | None], Any] = field(default_factory=dict, init=False, compare=False)

    @property
    def title(self) -> str:
        return self.record["title"]

    @property
    def simulated(self) -> bool:
        """Whether the counts were simulated, which must be said wherever they appear."""
        return self.record["simulated"]

    @property
    def models(self) -> dict[str, dict[str, Any]]:
        """Each fitted model's record, in the study's order."""
        return self.record["models"]

    @property
    def comparison(self) -> list[dict[str, Any]]:
        return self.record["comparison"]

    @property
    def ranked(self) -> list[str]:
        """Names of the fitted models: those compared, best first, then any others."""
        return list(dict.fromkeys([*(row["model"] for row in self.comparison), *self.models]))

    @property
    def seed(self) -> int:
        return self._rebuild(int, self.record.get("seed"), "seed")

    @property
    def warnings(self) -> list[str]:
        return self.record["warnings"]

    @property
    def failures(self) -> list[dict[str, Any]]:
        return self.record["failures"]

    def model(self, name: str) -> Model:
        """The model as it was when fitted, whatever has become of its file."""
        from popfit.model.model import Model

        self._fitted(name)
        return Model.from_text(self.record["reproduce"]["models"][name], name)

    @cached_property
    def fits(self) -> dict[str, FitSummary]:
        """By model, in the study's order. The warnings are those of all stages."""
        from popfit.estimate.result import FitSummary

        return self._rebuild(dict[str, FitSummary], self.models, "models")

    def rows(self, kind: type[T]) -> dict[str, T]:
        """One kind of score in the comparison, by model, best first."""
        own = {row["model"]: row for row in self.comparison if keys_of(kind) & row.keys()}
        return {name: self._rebuild(kind, row, "comparison") for name, row in own.items()}

    def read(self, kind: type[R], model: str | None = None) -> R | None:
        """The record of this kind, for one model or the whole study; None if its stage left none."""
        if (kind, model) not in self._records:
            table, bulk = self._table(kind, model), self.drawing(kind.file, model) if kind.file else None
            if not (bulk or keys_of(kind) & table.keys()):
                return None
            self._records[kind, model] = self._rebuild(kind, table, _place(kind, model), bulk)
        return self._records[kind, model]

    def require(self, kind: type[R], model: str | None = None) -> R:
        """A record that every run leaves."""
        if (found := self.read(kind, model)) is None:
            raise _damaged(self.folder, _place(kind, model))
        return found

    def each(self, kind: type[R]) -> dict[str, R]:
        """The records of this kind by model, best first."""
        return {name: found for name in self.ranked if (found := self.read(kind, name)) is not None}

    def skipped(self, kind: type[Record]) -> dict[str, str]:
        """Why the data allowed no record of this kind, by model, best first."""
        return {name: why for name in self.ranked if (why := self._table(kind, name).get("skipped"))}

    def drawing(self, stage: str, model: str | None = None) -> dict[str, Any] | None:
        """The bulky fields of a stage's record, for one model or the whole study; None if it saved none.

        Arrays come back as they were (NaN included), tuples as lists, other non-finite numbers as None.
        """
        stem = stage if model is None else f"{stage}-{self._fitted(model)['file_stem']}"
        path = self.folder / SAVED_FOLDER / f"{stem}.npz"
        if path not in self._drawings and path.is_file():
            self._drawings[path] = _load_drawing(path)
        return self._drawings.get(path)

    def parameters(self, model: str | None = None) -> Frame:
        """One row per parameter of `model`, by default the best."""
        return parameter_table(self._fitted(self.ranked[0] if model is None else model))

    def to_json(self) -> dict[str, Any]:
        return self.record

    def to_frame(self) -> Frame:
        """The comparison, best model first."""
        return comparison_table(self.record)

    def _heading(self) -> str:
        return f"{self.title}{' (simulated data)' if self.simulated else ''}, saved in {self.folder}"

    def _table(self, kind: type[Record], model: str | None) -> dict[str, Any]:
        table = self.record if model is None else self._fitted(model)
        if kind.within and not isinstance(table := table.get(kind.within, {}), dict):
            raise _damaged(self.folder, _place(kind, model))
        return table

    def _rebuild(self, kind: type[T], value: object, at: str, bulk: dict[str, Any] | None = None) -> T:
        try:
            return rebuild(kind, value, at, bulk)
        except ShapeError as error:
            raise _damaged(self.folder, str(error)) from error

    def _fitted(self, name: str) -> dict[str, Any]:
        if name not in self.models:
            raise unknown("fitted model", name, list(self.models), str(self.folder))
        return self.models[name]


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open the results that a run saved in `folder`."""
    folder = Path(folder)
    if folder.name in (RESULTS_FILE, REPORT_FILE) and os.path.isfile(folder):
        folder = folder.parent
    complete_publication(folder)
    path = folder / RESULTS_FILE
    if not os.path.isfile(path):
        raise InputError(f"There is no {RESULTS_FILE} in {folder}. Name the folder that a run wrote.")
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}). Run the study again, into a new folder.") from error
    _check(record, path)
    return Results(folder, record)


def require_drawings(results: Results) -> None:
    """Refuse results whose drawing data are missing or damaged."""
    listed = {name for name in own_files(results.folder) if name.endswith(".npz")}
    listed |= {f"{SAVED_FOLDER}/fit-{model['file_stem']}.npz" for model in results.models.values()}
    for name in sorted(listed):
        _load_drawing(results.folder / name)


def _load_drawing(path: Path) -> dict[str, Any]:
    try:
        return load_arrays(path)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        state = "damaged" if path.exists() else "missing"
        raise InputError(f"{path} is {state}. Run the study again to rewrite it.") from error


def _check(record: Any, path: Path) -> None:
    number = record.get("format") if isinstance(record, dict) else None
    if not isinstance(number, int):
        raise InputError(f"{path} was not written by popfit. Name the folder that a run wrote.")
    if number > FORMAT:
        raise InputError(
            f"{path} has format {number}, and this popfit reads up to format {FORMAT}. "
            "It was written by a newer popfit: upgrade to open it."
        )
    wrong = [key for key, kind in _KEYS.items() if not isinstance(record.get(key), kind)]
    if not wrong and not (record["models"] and all(map(_has_safe_stem, record["models"].values()))):
        wrong = ["models"]
    if wrong:
        raise _damaged(path, wrong[0])


def _place(kind: type[Record], model: str | None) -> str:
    return ".".join(filter(None, [model and f"models.{model}", kind.within]))


def _damaged(path: Path, at: str) -> InputError:
    return InputError(f"{path} is damaged (at `{at.lstrip('.')}`). Run the study again, into a new folder.")


def _has_safe_stem(model: Any) -> bool:
    """The stem goes into the paths of figures, and results may come from someone else."""
    stem = model.get("file_stem") if isinstance(model, dict) else None
    return isinstance(stem, str) and SAFE_STEM.fullmatch(stem) is not None

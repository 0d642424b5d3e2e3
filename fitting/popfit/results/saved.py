"""The saved results of a run: what `load_results` returns and the report draws from."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from popfit.errors import InputError, unknown
from popfit.records import Tabular
from popfit.results.arrays import load_arrays
from popfit.results.export import SAFE_STEM
from popfit.results.folder import REPORT_FILE, RESULTS_FILE, SAVED_FOLDER, complete_publication, own_files
from popfit.results.rebuild import ShapeError, keys_of, rebuild
from popfit.results.record import Record

if TYPE_CHECKING:
    import pandas as pd

    from popfit.model.model import Model

FORMAT = 1

R = TypeVar("R", bound=Record)

_KEYS = {"title": str, "simulated": bool, "data": dict, "comparison": list, "models": dict}
_KEYS |= {"warnings": list, "failures": list, "reproduce": dict}


@dataclass(frozen=True, repr=False)
class Results(Tabular):
    """A run's folder, opened. `record` is results.json, whose keys are listed in docs/results.md:

    format, title, seed, simulated
    data        what was read: `Dataset.summary.to_json()` with "lines" and "source"
    comparison  rows, best first; empty when the fits cannot be compared (`warnings` then says why)
    models      by name: `Fit.to_json()`, "file_stem", "data" if it differs, and what the stages added
    warnings    sentences about the study as a whole
    failures    [{"stage", "title", "model" (or None), "message"}]; an unfitted model is only here
    reproduce   {"versions": {}, "settings": {}, "study": text, "models": {name: text},
                 "study_file", "data_file", "data_sha256", "data_fingerprint", "platform", "command"}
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

    def read(self, kind: type[R], model: str | None = None) -> R | None:
        """The record of this kind, for one model or the whole study; None if its stage left none."""
        if (kind, model) not in self._records:
            table, bulk = self._table(kind, model), self.drawing(kind.file, model) if kind.file else None
            found = bulk or keys_of(kind) & table.keys()
            try:
                self._records[kind, model] = rebuild(kind, table, kind.within, bulk) if found else None
            except ShapeError as error:
                raise _damaged(self.folder, f"{model or ''}.{error}") from error
        return self._records[kind, model]

    def each(self, kind: type[R]) -> dict[str, R]:
        """The records of this kind by model, best first."""
        return {name: found for name in self.ranked if (found := self.read(kind, name)) is not None}

    def skipped(self, kind: type[Record]) -> dict[str, str]:
        """Why the data allowed no record of this kind, by model, best first."""
        return {name: why for name in self.ranked if (why := self._table(kind, name).get("skipped"))}

    def drawing(self, stage: str, model: str | None = None) -> dict[str, Any] | None:
        """A stage's `Output.drawing`, for one model or the whole study; None if it saved none.

        Arrays come back as they were (NaN included), tuples as lists, other non-finite numbers as None.
        The "fit" stage saves, for each model:

        observations  (n,) arrays: time, value, predicted, row; quantity, replicate, treatment (codes)
        labels        the lists quantities, replicates and treatments that those codes index;
                      columns {quantity: column}; has_replicates; t0
        points        {treatment, or "" for all: {model parameter: value}}
        cultures      [{"label", "treatment", "initial": {state: value}}]
        """
        stem = stage if model is None else f"{stage}-{self._fitted(model)['file_stem']}"
        path = self.folder / SAVED_FOLDER / f"{stem}.npz"
        if path not in self._drawings and path.is_file():
            self._drawings[path] = _load_drawing(path)
        return self._drawings.get(path)

    def parameters(self, model: str | None = None) -> pd.DataFrame:
        """One row per parameter of `model`, by default the best."""
        from popfit.results.tables import parameter_table

        return parameter_table(self._fitted(self.ranked[0] if model is None else model))

    def to_json(self) -> dict[str, Any]:
        return self.record

    def to_frame(self) -> pd.DataFrame:
        """The comparison, best model first."""
        from popfit.results.tables import comparison_table

        return comparison_table(self.record)

    def _heading(self) -> str:
        return f"{self.title}{' (simulated data)' if self.simulated else ''}, saved in {self.folder}"

    def _table(self, kind: type[Record], model: str | None) -> dict[str, Any]:
        table = self.record if model is None else self._fitted(model)
        if kind.within and not isinstance(table := table.get(kind.within, {}), dict):
            raise _damaged(self.folder, f"{model or ''}.{kind.within}")
        return table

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


def _damaged(path: Path, keys: str) -> InputError:
    at = ".".join(filter(None, keys.split(".")))
    return InputError(f"{path} is damaged (at `{at}`). Run the study again, into a new folder.")


def _has_safe_stem(model: Any) -> bool:
    """The stem goes into the paths of figures, and results may come from someone else."""
    stem = model.get("file_stem") if isinstance(model, dict) else None
    return isinstance(stem, str) and SAFE_STEM.fullmatch(stem) is not None

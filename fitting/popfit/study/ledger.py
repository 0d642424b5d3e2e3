"""What the stages have found so far: bulky parts go to the draft folder, the rest to results.json."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from popfit.records import jsonable
from popfit.results.arrays import save_arrays
from popfit.results.export import file_stems, write_table
from popfit.results.folder import SAVED_FOLDER
from popfit.results.records.study import Failure
from popfit.study.stage import Output, Run


class Ledger:
    """Records are keyed by model name, or by None for the whole study."""

    def __init__(self, draft: Path, models: Iterable[str], simulated: bool) -> None:
        self.draft = draft
        self.stems = file_stems(models)
        self.simulated = simulated
        self.failures: list[Failure] = []
        self._records: dict[str | None, dict[str, Any]] = defaultdict(dict)
        self._warnings: dict[str | None, list[str]] = defaultdict(list)
        self._rows: dict[str, dict[str, Any]] = {}
        (draft / SAVED_FOLDER).mkdir()

    def enter(self, model: str | None, output: Output[object]) -> None:
        """Take all of `output`, or none of it if any part cannot be saved."""
        table, rows = self._records[model], _strict(output.comparison)
        before = set(self.draft.rglob("*"))
        try:
            for record in output.records:
                keys, bulk = record.parts()
                table = merged(table, _strict(keys))
                if bulk:
                    save_arrays(self.path(f"{SAVED_FOLDER}/{record.file}.npz", model), bulk)
            for name, frame in output.tables.items():
                self.write_table(name, model, frame)
            for name, write in output.files.items():
                write(self.path(name, model))
        except Exception:
            for path in set(self.draft.rglob("*")) - before:
                path.unlink()
            raise
        self._records[model] = table
        self._rows = merged(self._rows, rows)
        self._warnings[model] += output.warnings

    def path(self, name: str, model: str | None) -> Path:
        path = self.draft / name
        return path if model is None else path.with_name(f"{path.stem}-{self.stems[model]}{path.suffix}")

    def write_table(self, name: str, model: str | None, table: pd.DataFrame) -> None:
        # Tables are passed around without the report, so each says for itself that nothing was measured.
        labelled = table.assign(simulated_data=True) if self.simulated else table
        write_table(labelled, self.path(f"{name}.csv", model))

    def to_json(self, run: Run) -> dict[str, Any]:
        """The part of results.json that the stages made. Each model's record rests on its final fit."""
        models = {}
        for name, candidate in run.candidates.items():
            record = merged(candidate.fit.to_json(), self._records[name])
            warnings = dict.fromkeys([*candidate.fit.warnings, *self._warnings[name]])
            models[name] = record | {"warnings": list(warnings), "file_stem": self.stems[name]}
        study = self._records[None]
        rows = [merged(row, self._rows.get(row["model"], {})) for row in study.get("comparison", ())]
        return study | {
            "comparison": rows,
            "models": models,
            "warnings": list(dict.fromkeys(self._warnings[None])),
            "failures": self.failures,
        }


def merged(base: Mapping[str, Any], extra: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `extra` laid over it, table by table."""
    result = dict(base)
    for key, value in extra.items():
        both_tables = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if both_tables else value
    return result


def _strict(record: Mapping[str, Any]) -> dict[str, Any]:
    """Fails now, within the stage that made it, on what results.json could not hold."""
    return json.loads(json.dumps(jsonable(record), allow_nan=False))

"""The models that a study compares, each under a name of its own."""

import json
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from popfit.errors import InputError, unknown
from popfit.model.library import library_names
from popfit.model.model import Model, load_model

_NAME_LINE = re.compile(r"^[ \t]*name[ \t]*=.*$", re.MULTILINE)


def load_rivals(entries: Sequence[str], folder: Path) -> dict[str, Model]:
    """By name, in the order of `entries`: library names, or paths relative to `folder`."""
    loaded = [_load(entry, folder) for entry in entries]
    uses = Counter(model.name for model in loaded)
    models: dict[str, Model] = {}
    for entry, model in zip(entries, loaded, strict=True):
        if uses[model.name] > 1 and entry not in library_names():
            model = _renamed(model, Path(entry).stem)  # an edited copy often keeps the original's name
        if model.name in models:
            raise InputError(
                f"Two of the models are called '{model.name}'. List each model once, "
                "and give each model file its own `name`."
            )
        models[model.name] = model
    return models


def quantities(model: Model) -> list[str]:
    """What a column of data can stand for."""
    return [*model.states, *model.observables]


def _load(entry: str, folder: Path) -> Model:
    if entry in library_names():
        return load_model(entry)
    path = folder / os.path.expanduser(entry.replace("\\", "/"))
    if not os.path.isfile(path) and Path(entry).name == entry and not path.suffix:
        own = [path.name] if os.path.isfile(path := folder / f"{entry}.toml") else []
        raise unknown("model", entry, [*own, *library_names()])
    return load_model(path)


def _renamed(model: Model, name: str) -> Model:
    line = f"name = {json.dumps(name, ensure_ascii=False)}"
    return Model.from_text(_NAME_LINE.sub(lambda _: line, model.source, count=1), name)

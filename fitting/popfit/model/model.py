"""A model, from the library, a file or a text."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from popfit.errors import InputError, unknown
from popfit.model.definition import Definition
from popfit.model.file import parse_model
from popfit.model.library import library_names, library_text
from popfit.textfile import read_text


@dataclass(frozen=True, repr=False, eq=False)
class Model(Definition):
    """Make one with `load_model` or `Model.from_text`."""

    @staticmethod
    def from_text(text: str, name: str = "model") -> Model:
        """A model from the text of a model file; `name` is used if the text gives none."""
        return parse_model(Model, text, name, name)

    def __reduce__(self) -> tuple[Any, ...]:
        # Travels to workers as text, so they need no shared folder.
        return Model.from_text, (self.source, self.name)


def load_model(model: str | os.PathLike[str] | Model) -> Model:
    """A library model by name, or a model file by path."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(
            f"A model is a library name, a path or a Model, not a {type(model).__name__}. For a fit, give its "
            "model and then fit.values()."
        )
    path = Path(model)
    if isinstance(model, str) and model in library_names():
        return parse_model(Model, library_text(model), model, f"model {model}")
    if isinstance(model, str) and not path.suffix and len(path.parts) <= 1 and not os.path.isfile(path):
        raise unknown("model", model, library_names())
    return parse_model(Model, read_text(path), path.stem, str(path))

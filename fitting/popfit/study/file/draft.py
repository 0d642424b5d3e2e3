"""Write a commented study file for a table, from guesses about its columns."""

import datetime
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from popfit.data.guess.columns import guess_options
from popfit.data.options import DataOptions
from popfit.errors import require_known
from popfit.model.library import library_names
from popfit.model.model import Model, load_model
from popfit.study.file.rivals import load_rivals, quantities

_MOST_SERIES_ASSUMED = 3  # further columns of numbers are more often notes than species
_REMARKS = {
    "file": "a relative path starts at this file's folder",
    "columns": "state = its column, or its species label",
    "variation": 'find where the scatter between replicates comes from; "none" fits one curve to all',
    "replicate": "cultures that were treated alike",
}


@dataclass(frozen=True)
class Draft:
    """`entries` are the models as a study file lists them; `notes` has a sentence for each guess."""

    entries: tuple[str, ...]
    models: tuple[Model, ...]
    options: DataOptions
    own_columns: Mapping[str, dict[str, str]]
    notes: tuple[str, ...]


def draft_study(data: Path, entries: Sequence[str], given: DataOptions, *, to_edit: bool) -> Draft:
    """A draft that its user is about `to_edit` may pair columns with states by their order, and says so."""
    notes: list[str] = []
    if not entries:
        entries = [_simplest_model(data, given)]
        notes.append(f"Check `models`: {entries[0]} is only the simplest library model of about this size.")
    models = tuple(load_rivals(entries, Path()).values())
    measurable = dict.fromkeys(quantity for model in models for quantity in quantities(model))
    mapped = given.columns or {}
    require_known("state", mapped, measurable, "--map")

    options, columns = given, {}
    for model in models:
        mine = {quantity: column for quantity, column in mapped.items() if quantity in quantities(model)}
        start = options.model_copy(update={"columns": mine or None})
        guess = guess_options(data, model.states, start, tuple(model.observables), draft=to_edit)
        options, columns[model.name] = guess.options, guess.options.columns or {}
        notes += guess.notes
    shared = columns[models[0].name]
    own = {name: found for name, found in columns.items() if found != shared}
    options = options.model_copy(update={"columns": shared})
    return Draft(tuple(entries), models, options, own, tuple(dict.fromkeys(notes)))


def _simplest_model(data: Path, given: DataOptions) -> str:
    """A placeholder: it has the mapped states, is not in scaled variables, and suits the number of series."""
    found = guess_options(data, given=given, draft=True).options.columns or {}
    series = min(len(found), _MOST_SERIES_ASSUMED)

    def rank(name: str) -> tuple[bool, bool, int, int]:
        model = load_model(name)
        lacking = not (given.columns or {}).keys() <= set(model.states)
        unitless = not any(parameter.unit for parameter in model.parameters.values())
        return lacking, unitless, abs(len(model.states) - series), len(model.parameters)

    return min(library_names(), key=rank)


def study_text(
    draft: Draft,
    title: str,
    file: str,
    entries: Sequence[str],
    noise: str | None,
    variation: str | None = None,
) -> str:
    """The settings alone. `file` and `entries` are as seen from where the study file will be."""
    # A default that was asked for is kept: zero_after_loss = false ends a warning.
    keys = {"file": file} | draft.options.model_dump(exclude_unset=True, exclude_none=True, exclude={"file"})
    lines = [
        _line("title", title),
        _line("models", list(entries), "library names (see `popfit models`) or your own model files"),
        _line("noise", noise or "normal", "or normal-each, lognormal, student-t, poisson, negative-binomial"),
        *([_line("variation", variation, _REMARKS["variation"])] if variation else []),
        _line("seed", 1),
        "",
        "[data]",
        *(_line(key, value, _REMARKS.get(key, "")) for key, value in keys.items()),
    ]
    for name, columns in draft.own_columns.items():
        lines += ["", f"[per_model.{_key(name)}]", _line("columns", columns)]
    return "\n".join(lines) + "\n"


def commented(draft: Draft, text: str, treatments: Sequence[str]) -> str:
    """`text` between the guesses behind it and examples of what else can be said, ready to uncomment."""
    model = draft.models[0]
    state = _key(model.states[-1])
    examples = [
        '[initial]                  # a number, a formula, "fit" (the default) or "fit-each" (per replicate)',
        *(f'{_key(name)} = "fit"' for name in model.states),
        "",
        "[[events]]                 # a count at the same time is taken before the event",
        "time = 2",
        f"add = {{ {state} = 2 }}       # or multiply, or set",
    ]
    if model.parameters:
        name, parameter = next(iter(model.parameters.items()))
        examples += [
            "",
            '[parameters]               # also bounds = [0.1, 9], prior = "gamma(2, 1)", by = "treatment"',
            f"{_key(name)} = {{ value = {parameter.value:g}, fixed = true }}",
        ]
    if treatments:
        examples += [
            "",
            f"[treatments.{_key(treatments[0])}]   # its own initial, events and parameters; or alone = true",
            f"initial = {{ {state} = 0 }}",
        ]
    before = [f"# {' '.join(_printable(note).split())}" for note in draft.notes]
    after = [f"# {line}" if line else "" for line in examples]
    return "\n".join([*before, "", text, *after] if before else [text, *after]) + "\n"


def _line(key: str, value: Any, remark: str = "") -> str:
    line = f"{_key(key)} = {_toml(value)}"
    return f"{line:<28} # {remark}" if remark else line


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, datetime.date):
        return value.isoformat()
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)

"""Model and study files, as people type and save them."""

import codecs
import re
import tomllib
import typing
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from popfit.errors import InputError, unknown

Schema = TypeVar("Schema", bound=BaseModel)

LARGEST_FILE_BYTES = 1_000_000

# What word processors and PDF viewers put in place of the characters that TOML wants.
_PLAIN = str.maketrans(
    dict.fromkeys("“”„«»", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("−–", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\u200b\ufeff", "")
)
_PIECE = re.compile(r"""".*?"|'.*?'|#.*|\d+\.\d+|(?P<name>\w+)|(?P<point>\.(?=\d))""")
_UTF8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
_QUOTED_PATH = re.compile(
    r'["“][^"“”\n]{1,500}\.(?:toml|csv|tsv|txt|dat|xlsx|xlsm|xls|ods)["”]', re.IGNORECASE
)


def read_text(path: Path) -> str:
    """The file's text with plain line ends: UTF-8, UTF-16 with a byte-order mark, or else Windows-1252."""
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name and the folder.") from error
    if len(content) > LARGEST_FILE_BYTES:
        raise InputError(f"{path} is over 1 MB, too large for a model or study file. Is it the data file?")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # UTF-8 with a stray byte, or an Asian code page, would decode as Windows-1252 with its letters garbled.
    western = () if _UTF8_LETTER.search(content) else ("cp1252",)
    for encoding in ("utf-16",) if wide else ("utf-8-sig", *western):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r\n?", "\n", text)
    raise InputError(
        f"{path} is not text in an encoding that can be told for sure. Save it as plain text, encoded as UTF-8."
    )


def parse_toml(text: str, where: str) -> dict[str, Any]:
    """Parse `text`, mending what people commonly type, but only on the lines where it stops TOML."""
    # In "data\new.csv" TOML would see a line break; forward slashes work on every system.
    text = _QUOTED_PATH.sub(lambda path: re.sub(r"(?<=..)\\\\|\\", "/", path[0]), text)
    lines = re.split(r"\r\n?|\n", text.removeprefix("\ufeff"))
    typed = list(lines)
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError as error:
            raise InputError(f"{where}: brackets are nested too deeply.") from error
        except ValueError as error:
            position = re.search(r" \(at line (\d+), column \d+\)", str(error))
            number = int(position[1]) if position else len(lines)
            line = typed[number - 1]
            if _mended(line) == lines[number - 1]:  # one try each: an unclosed quote could be mended for ever
                cause = str(error).split(" (at ")[0]
                raise InputError(
                    f"{where}, line {number}: {cause} in `{line.strip()[:120]}`. {_remedy(cause, line)}"
                ) from error
            lines[number - 1] = _mended(line)


def _mended(line: str) -> str:
    """The line with plain signs, with quotes around names such as α, and with 0.5 for .5."""

    def mend(found: re.Match[str]) -> str:
        if found["name"] and not found["name"].isascii():
            return f'"{found["name"]}"'
        return "0." if found["point"] else found[0]

    return _PIECE.sub(mend, line.translate(_PLAIN))


def _remedy(cause: str, line: str) -> str:
    if "overwrite" in cause or "twice" in cause or "Duplicate" in cause:
        return "This name is given twice; keep one."
    if re.search(r"= *-?\d+,\d", line):
        return "Write decimals with a point, as in 0.5, and thousands without a separator."
    return (
        'Write `name = value`, with text and equations in "quotes", numbers like 0.5 or 1e-3, '
        "and names that hold spaces in quotes too."
    )


def validated(schema: type[Schema], raw: Any, where: str) -> Schema:
    """`raw` as `schema`, or one InputError about the first thing wrong with it."""
    try:
        return schema.model_validate(raw)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one; the misspelling is the cause.
        problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        keys = _keys_in_file(raw, problem["loc"])
        place = f"{where}, in {'.'.join(keys[:-1])}" if keys[:-1] else where
        if problem["type"] == "extra_forbidden":
            choices = _fields_at(schema, problem["loc"][:-1])
            raise unknown("key", str(problem["loc"][-1]), choices, place) from error
        if problem["type"] == "missing" and isinstance(problem["loc"][-1], str):
            inside = f" to [{'.'.join(keys)}]" if keys else ""
            raise InputError(f"{where}: `{problem['loc'][-1]}` is missing. Add it{inside}.") from error
        setting = f"{'.'.join(keys)} = {repr(problem['input'])[:80]}: " if keys else ""
        reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        raise InputError(f"{where}: {setting}{reason.rstrip('.')}.") from error


def _keys_in_file(raw: Any, location: tuple[int | str, ...]) -> list[str]:
    """The parts of a pydantic location that the user wrote, without its names for union members."""
    keys = []
    for part in location:
        in_table = isinstance(raw, dict) and part in raw
        if in_table or (isinstance(raw, list) and isinstance(part, int) and part < len(raw)):
            keys.append(str(part) if in_table else f"item {int(part) + 1}")
            raw = raw[part]
    return keys


def _fields_at(schema: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    """The keys allowed in the table at `location`."""
    annotation: Any = schema
    for part in location:
        table = _table_in(annotation)
        if table is annotation or typing.get_origin(annotation) not in (dict, list, tuple):
            fields = table.model_fields if table else {}
            by_key = {field.alias or name: field for name, field in fields.items()}
            annotation = by_key[str(part)].annotation if part in by_key else annotation
        else:
            annotation = table
    table = _table_in(annotation) or schema
    return [field.alias or name for name, field in table.model_fields.items()]


def _table_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and not typing.get_args(annotation) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_in, typing.get_args(annotation))), None)

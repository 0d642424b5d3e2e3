"""Work out how a text file's bytes are to be read."""

import codecs
import re
from collections.abc import Sequence

from popfit.data.table.cells import quoted
from popfit.data.table.table import Notes
from popfit.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LATIN_PAGES = ("cp1252", "mac_roman", "cp1250")
_OTHER_PAGES = ("cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5")
_LIKELY = re.compile(r"[ß-öø-ÿąćčęěłńřśšůźżžőű]|(?<![^\W\d])[ÄÅÆÇÉÖØÜµ](?=[a-zA-Z])|[°²³±\xa0]|(?<= )[–—]")
_SAMPLE_BYTES = 200_000


def as_utf8(source: str, content: bytes, encoding: str | None, names: Sequence[str], notes: Notes) -> bytes:
    """`names` are headers and labels that the user expects in the file: they can settle a code page."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    encoding = encoding or _unmarked_encoding(source, content, names, notes)
    try:
        text = content.decode(encoding)
        recoded = text.removeprefix("\ufeff").encode()
    except UnicodeDecodeError as error:
        line = len(content[: error.start + 1].splitlines())
        raise InputError(
            f"{source}, row {line}: byte 0x{content[min(error.start, len(content) - 1)]:02X} is not valid in "
            f"the encoding {encoding}. Retype that character, save as 'CSV UTF-8', or set `encoding`."
        ) from error
    except (LookupError, ValueError) as error:
        raise InputError(
            f"{source}: cannot be read with encoding = {quoted(encoding)}. "
            "Usual encodings are utf-8, utf-16, cp1252, cp1250, cp1251 and mac_roman."
        ) from error
    start = text[:4096]
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", start)) > max(2, len(start) // 25):
        raise InputError(f"{source} is not a table in text or a workbook. Save it as CSV or .xlsx.")
    return recoded


def _unmarked_encoding(source: str, content: bytes, names: Sequence[str], notes: Notes) -> str:
    start = content[:4096]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes):
            return encoding
    if content.isascii():
        return "utf-8"
    foreign = _foreign_lines(content)
    as_text = foreign.decode("utf-8", "replace")
    invalid = as_text.count("\ufffd")
    # Mostly valid UTF-8 is UTF-8 with a stray byte, which decoding will then point to.
    if invalid <= len(re.findall(r"[^\x00-\x7f\ufffd]", as_text)):
        return "utf-8"
    encoding = _code_page(source, foreign, names)
    example = re.search(r"\w*[^\x00-\x7f]+\w*", foreign.decode(encoding, "replace"))
    # A few words of Chinese are valid Korean too, so beyond Western Europe the guess is often wrong.
    (notes.guesses if encoding in _LATIN_PAGES else notes.warnings).append(
        f"The file is not UTF-8 and was read as {encoding}. "
        f"If {quoted(example[0] if example else '')} looks wrong, set `encoding`."
    )
    return encoding


def _foreign_lines(content: bytes) -> bytes:
    """Distinct lines with bytes beyond ASCII: digits would only dilute the evidence."""
    lines = dict.fromkeys(line for line in content.splitlines() if not line.isascii())
    return b"\n".join(lines)[:_SAMPLE_BYTES]


def _code_page(source: str, foreign: bytes, names: Sequence[str]) -> str:
    readings = {page: foreign.decode(page, "replace") for page in _LATIN_PAGES + _OTHER_PAGES}
    readings = {page: text for page, text in readings.items() if "\ufffd" not in text[:-1]}
    for page, text in readings.items():
        if any(not name.isascii() and name.casefold() in text.casefold() for name in names):
            return page
    latin = [page for page in _LATIN_PAGES if page in readings]
    if re.search(rb"[\x80-\xff]{4}", foreign) is None:
        # A few accents among Latin letters are too little for charset-normalizer's statistics.
        return max(latin, key=lambda page: len(_LIKELY.findall(readings[page])))
    from charset_normalizer import from_bytes

    if best := from_bytes(foreign, cp_isolation=list(readings)).best():
        return best.encoding
    raise InputError(
        f"{source}: cannot tell the encoding. Save it as 'CSV UTF-8', or set `encoding` (such as cp1251)."
    )

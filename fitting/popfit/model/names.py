"""What may be a name in a model file, and what to say of one that is not defined."""

import re
import unicodedata
from collections.abc import Collection

NAME = re.compile(r"[^\W\d]\w*")
LONGEST_NAME = 100

_INSTEAD = {
    "ln": "Write log(...), which is the natural logarithm",
    "log10": "Write log(...)/log(10)",
    "log2": "Write log(...)/log(2)",
    "pow": "Write a^b",
    "e": "Add it to [parameters], or write exp(...) for the exponential",
    "time": "Time is t",
    **dict.fromkeys(
        ("if", "ifelse", "heaviside"),
        "Write a switch as step(t - 10) or pulse(17, 18), or use [[events]] in the study file",
    ),
}


def same_name(name: str, names: Collection[str]) -> str | None:
    """The one of `names` that is `name` but for its encoding: µ (micro) for μ, or N₁ for N1."""
    if name in names:
        return name
    alike = [other for other in names if normal_form(other) == normal_form(name)]
    return alike[0] if len(alike) == 1 else None


def normal_form(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def remedy(name: str, names: Collection[str]) -> str | None:
    """What to write in place of the undefined `name`, when it is a known habit and not a misspelling."""
    if name in _INSTEAD and (name != "time" or "t" in names):
        return _INSTEAD[name]
    if f"d{name}" in names or f"d{name}dt" in names:
        return f'If it is a state, name its equation by the state alone: {name} = "..."'
    factors = _factors(name[:LONGEST_NAME], names)
    return f"If a * is missing, write {'*'.join(factors)}" if factors else None


def _factors(word: str, names: Collection[str]) -> list[str] | None:
    """The fewest `names` that spell `word`."""
    spelled: dict[int, list[str]] = {0: []}
    for end in range(1, len(word) + 1):
        ways = [[*before, word[start:end]] for start, before in spelled.items() if word[start:end] in names]
        if ways:
            spelled[end] = min(ways, key=len)
    return spelled.get(len(word))

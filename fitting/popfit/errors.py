"""The two ways popfit gives up, and the wording of "did you mean"."""

from collections.abc import Collection, Iterable
from difflib import SequenceMatcher

MOST_CHOICES_LISTED = 12


class PopfitError(Exception):
    """Base of every error that carries a message meant for the user."""


class InputError(PopfitError, ValueError):
    """A file, name or value is wrong. The message gives the cause and the remedy (exit code 2)."""


class NoResultError(PopfitError, RuntimeError):
    """The input was understood, but no result could be had (exit code 1)."""


def unknown(kind: str, name: str, choices: Iterable[str], where: str = "") -> InputError:
    """The error for a `kind` of thing ("column", "parameter") called `name` that is not among `choices`."""
    likeness = {
        choice: SequenceMatcher(None, name[:200].casefold(), choice[:200].casefold()).ratio()
        for choice in map(str, choices)
    }
    nearest = sorted(likeness, key=lambda choice: -likeness[choice])
    message = f"{where + ': ' if where else ''}unknown {kind} '{name}'."
    if not nearest:
        return InputError(f"{message} There are none to choose from.")
    if likeness[nearest[0]] >= 0.5:
        message += f" Did you mean '{nearest[0]}'?"
    if len(nearest) <= MOST_CHOICES_LISTED:
        return InputError(f"{message} Choices: {', '.join(likeness)}.")
    return InputError(f"{message} Nearest of {len(nearest)}: {', '.join(nearest[:MOST_CHOICES_LISTED])}.")


def require_known(kind: str, names: Iterable[str], choices: Collection[str], where: str = "") -> None:
    for name in names:
        if name not in choices:
            raise unknown(kind, name, choices, where)

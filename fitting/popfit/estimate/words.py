"""Lists of names in sentences."""

from collections.abc import Sequence

_MOST_NAMED = 12


def listed(items: Sequence[str]) -> str:
    """As in "a, b and c"."""
    if len(items) > _MOST_NAMED:
        items = [*items[: _MOST_NAMED - 2], f"{len(items) - _MOST_NAMED + 2} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))

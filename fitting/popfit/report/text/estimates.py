"""Estimates, their errors and their intervals, as the cells of a table."""

from collections.abc import Mapping, Sequence

from popfit.estimate.quantity import Estimate
from popfit.results.records.intervals import Beside
from popfit.wording import estimate, interval


def value_columns(entries: Sequence[Estimate], no_error: Mapping[str, str]) -> tuple[list[str], list[str]]:
    """The values and their standard errors. `no_error` says, by status, why there is none."""
    rounded = [estimate(entry.value, entry.stderr) for entry in entries]
    errors = [no_error.get(entry.status, error) for entry, (_, error) in zip(entries, rounded, strict=True)]
    return [value for value, _ in rounded], errors


def profile_interval(beside: Beside, absent: str) -> str:
    if beside.profile == (None, None):
        return "unlimited"
    return interval(*beside.profile) if beside.profile else absent


def bootstrap_interval(beside: Beside, absent: str) -> str:
    return interval(*beside.bootstrap) if beside.bootstrap else absent

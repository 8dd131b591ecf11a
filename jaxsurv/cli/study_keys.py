"""Check the tables of a study file, and turn their lists into a grid."""

import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

from jaxsurv.errors import InputError, one_of

# One value of these is a list, so it takes a list of lists to make them vary.
_LISTS = ("rates", "breaks", "shares", "limits", "ramp", "truths")


@contextmanager
def within(place: str) -> Iterator[None]:
    try:
        yield
    except (InputError, TypeError) as error:
        raise InputError(f"In {place}: {error}") from error


def checked_table(given: Any, keys: list[str], required: tuple[str, ...] = ()) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise InputError(f"expected a table of keys, not {given!r}.")
    for key in given:
        one_of("key", key, keys)
    for key in required:
        if key not in given:
            raise InputError(f"the key {key!r} is missing.")
    return dict(given)


def kind_of(given: Any, key: str, kinds: dict[str, Any]) -> str:
    """The value of the key that decides which other keys a table may have."""
    if not isinstance(given, dict) or key not in given:
        near = difflib.get_close_matches(key, given if isinstance(given, dict) else [], 1)
        hint = f" Did you mean it by {near[0]!r}?" if near else ""
        raise InputError(f"the key {key!r} is missing.{hint} Choose from: {', '.join(kinds)}.")
    one_of(key, given[key], kinds)
    return str(given[key])


def levels(value: Any) -> list[Any]:
    if value == []:
        raise InputError("a list of values is empty.")
    return value if isinstance(value, list) else [value]


def combinations(table: dict[str, Any]) -> list[dict[str, Any]]:
    """Each choice of one value for every key."""

    def choices(key: str, value: Any) -> list[Any]:
        nested = isinstance(value, list) and value and isinstance(value[0], list)
        return [value] if key in _LISTS and not nested else levels(value)

    rows = product(*(choices(key, value) for key, value in table.items()))
    return [dict(zip(table, row, strict=True)) for row in rows]


def as_labels(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Columns for a table. A list is shown as text."""
    return {
        prefix + key: str(value) if isinstance(value, list) else value
        for key, value in values.items()
    }

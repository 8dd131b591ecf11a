"""Check the tables of a study file, and turn their lists into a grid."""

import difflib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, TypeAlias

from jaxsurv.errors import InputError, one_of

# A table as it was read. Its values may be anything, until whatever takes them has checked them.
TomlTable: TypeAlias = dict[str, Any]
Labels: TypeAlias = dict[str, object]  # what tells a cell from the others, by column

# One value of these is a list, so it takes a list of lists to make them vary.
_LISTS = ("rates", "breaks", "shares", "limits", "ramp", "truths")


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where in the file a mistake is. A value of the wrong type is a mistake too."""
    try:
        yield
    except (InputError, TypeError) as error:
        raise InputError(f"In {place}: {error}") from error


def checked_table(table: object, keys: Sequence[str], required: Sequence[str] = ()) -> TomlTable:
    """A copy of a table, which must have the ``required`` keys and none but ``keys``."""
    if not isinstance(table, dict):
        raise InputError(f"expected a table of keys, not {table!r}.")
    for key in table:
        one_of("key", key, keys)
    for key in required:
        if key not in table:
            raise InputError(f"the key {key!r} is missing.")
    return dict(table)


def kind_of(table: object, key: str, kinds: Collection[str]) -> str:
    """The value of the key that decides which other keys a table may have."""
    entries = table if isinstance(table, dict) else {}
    if key not in entries:
        near = difflib.get_close_matches(key, entries, n=1)
        hint = f" Did you mean it by {near[0]!r}?" if near else ""
        raise InputError(f"the key {key!r} is missing.{hint} Choose from: {', '.join(kinds)}.")
    one_of(key, entries[key], kinds)
    return str(entries[key])


def levels(value: object) -> list[Any]:
    """The values that a key takes in the grid: those of its list, or else its one value."""
    if value == []:
        raise InputError("a list of values is empty.")
    return value if isinstance(value, list) else [value]


def _levels_of_key(key: str, value: object) -> list[object]:
    is_list_of_lists = isinstance(value, list) and bool(value) and isinstance(value[0], list)
    return [value] if key in _LISTS and not is_list_of_lists else levels(value)


def combinations(table: Mapping[str, object]) -> list[TomlTable]:
    """Each choice of one value for every key."""
    choices = product(*(_levels_of_key(key, value) for key, value in table.items()))
    return [dict(zip(table, choice, strict=True)) for choice in choices]


def as_labels(values: Mapping[str, object], prefix: str = "") -> Labels:
    """Columns for a table. A list is shown as text."""
    return {
        prefix + key: str(value) if isinstance(value, list) else value
        for key, value in values.items()
    }

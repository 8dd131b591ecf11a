"""Match a name that a user typed to a column's header."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from jaxsurv.errors import InputError, unknown


def _relaxed(name: Any) -> str:
    return re.sub(r"[\s_.-]+", "_", unicodedata.normalize("NFKC", str(name)).strip()).casefold()


def matching(name: str, columns: Iterable[Any]) -> list[Any]:
    """The exact matches, or else those that differ only in letter case and word separators."""
    columns = list(columns)
    return [c for c in columns if c == name] or [
        c for c in columns if _relaxed(c) == _relaxed(name)
    ]


def find_column(name: str, columns: Iterable[Any]) -> Any:
    """The one column that ``name`` means."""
    columns = list(columns)
    found = matching(name, columns)
    if not found:
        raise unknown("column", name, columns)
    if len(found) > 1:
        raise InputError(f"The name {name!r} fits more than one column: {found}. Rename one.")
    return found[0]

"""Match a name that a user typed to a column's header."""

import re
import unicodedata
from collections.abc import Iterable
from typing import TypeVar

from jaxsurv.errors import InputError, unknown

Header = TypeVar("Header")  # usually text, but pandas allows numbers and more


def _relaxed(name: object) -> str:
    """One spelling for "Follow up", "follow.up" and "FOLLOW_UP"."""
    text = unicodedata.normalize("NFKC", str(name)).strip()
    return re.sub(r"[\s_.-]+", "_", text).casefold()


def matching(name: str, columns: Iterable[Header]) -> list[Header]:
    """The exact matches, or else those that differ only in letter case and word separators."""
    headers = list(columns)
    if name in headers:
        return [header for header in headers if name == header]
    relaxed = _relaxed(name)
    return [header for header in headers if _relaxed(header) == relaxed]


def find_column(name: str, columns: Iterable[Header]) -> Header:
    """The one header that ``name`` means. None, or several, is an error."""
    headers = list(columns)
    matches = matching(name, headers)
    if not matches:
        raise unknown("column", name, headers)
    if len(matches) > 1:
        raise InputError(f"The name {name!r} fits more than one column: {matches}. Rename one.")
    return matches[0]

"""Find the header and the body in a grid that may have titles, blank rows and totals."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from jaxsurv.data.cells import MISSING_VALUE
from jaxsurv.data.delimited import Grid
from jaxsurv.data.names import matching
from jaxsurv.errors import InputError

_SEARCHED_ROWS = 100
_VALUE = re.compile(r"[-+]?[.,]?\d[\d.,:/ eET+-]*")
_RULE = re.compile(r"[-=_:+~* ]{3,}|```\w*")
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|totale|mean|average):?", re.IGNORECASE)


def clean(cell: str) -> str:
    """Without stray spaces, and with each accented letter in one form."""
    if cell.isascii():
        return cell.strip(" \t\r\n\x00\x1a")
    return unicodedata.normalize("NFC", cell.replace("\xa0", " ")).strip(
        " \t\r\n\ufeff\u200b\u3000"
    )


def wanted_in(row: Sequence[str], wanted: Sequence[str]) -> int:
    """How many of the wanted columns that row names."""
    return sum(bool(matching(name, row)) for name in wanted)


def header_position(grid: Grid, wanted: Sequence[str]) -> int:
    """The row that names most wanted columns; else the first full row of words above the values."""
    rows = [[clean(cell) for cell in row if cell.strip()] for _, row in grid[:_SEARCHED_ROWS]]
    found = [wanted_in(row, wanted) for row in rows]
    if any(found):
        return found.index(max(found))
    width = Counter(len(row) for row in rows if row).most_common(1)[0][0]
    full = [i for i, row in enumerate(rows) if len(row) >= max(min(2, width), 0.7 * width)]
    words = [i for i in full if sum(not _VALUE.fullmatch(c) for c in rows[i]) > 0.7 * len(rows[i])]
    values = next((i for i in full if i not in words and words and i > words[0]), None)
    above = [i for i in words if values is None or i < values]
    if not above:
        raise InputError("No row looks like column names. Add one, or give header= (--header).")
    position = above[0] if values is None else above[-1]
    while position - 1 in above:  # units or text rows under the names
        position -= 1
    return position


def _is_units(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row has no value at all, and a word above a column of values."""
    return not any(map(_VALUE.match, row)) and any(
        cell.lower() not in MISSING_VALUE and all(map(_VALUE.match, column))
        for cell, *column in zip(row, *below, strict=False)
    )


def is_row(cells: list[str], names: list[str]) -> bool:
    """Whether a line holds data: it is not blank, a comment, a rule, or the header again."""
    filled = [cell for cell in cells if cell]
    comment = len(filled) == 1 < len(names) and cells[0].startswith("# ")
    return cells != names and not comment and not all(map(_RULE.fullmatch, filled))


def total_label(cells: list[str]) -> str | None:
    """The row's first word, if that could mark a row of totals."""
    first = next(filter(None, cells))
    return first if _TOTAL.fullmatch(first) else None


def warn_of_total(line: int, label: str) -> None:
    """Say that a row of totals is not among the data."""
    warnings.warn(f"Line {line} is labelled {label!r}, so it was left out.", stacklevel=4)


def body(grid: Grid, wanted: Sequence[str], header: int | None) -> pd.DataFrame:
    """The cells under the header as text, indexed by line number. The header is in ``attrs``."""
    if not any(cell.strip() for _, row in grid for cell in row):
        raise InputError("The file is empty.")
    lines = [line for line, _ in grid]
    if header is not None and header not in lines:
        raise InputError(f"header must be the number of a line, from 1 to {lines[-1]}.")
    position = header_position(grid, wanted) if header is None else lines.index(header)
    names, rows = [clean(cell) for cell in grid[position][1]], {}
    for line, row in grid[position + 1 :]:
        if is_row(cells := [clean(cell) for cell in row], names):
            rows[line] = cells
    if not rows:
        raise InputError(f"There are no rows under the column names on line {lines[position]}.")
    top, *others = list(rows)[:6]
    if len(others) > 2 and len(names) > 1 and _is_units(rows[top], [rows[i] for i in others]):
        warnings.warn(f"Line {top} holds only words, so it was taken for units.", stacklevel=3)
        del rows[top]
    last = next(reversed(rows))
    label = total_label(rows[last])
    if label and sum(label in cells for cells in rows.values()) == 1 < len(rows):
        warn_of_total(last, label)
        del rows[last]

    for line, cells in rows.items():
        if len(cells) > len(names) and any(cells[len(names) :]):
            raise InputError(
                f"Line {line} has {len(cells)} cells, but line {lines[position]} names "
                f"{len(names)} columns. Look for a stray separator, or give sep= or header= "
                "(--sep, --header)."
            )
        rows[line] = (
            (cells + [""] * len(names))[: len(names)] if len(cells) != len(names) else cells
        )
    titles = [name or f"column {j + 1}" for j, name in enumerate(names)]
    table = pd.DataFrame(list(rows.values()), list(rows), pd.Index(titles, object), dtype=object)
    table.attrs["names"] = names
    return table.loc[:, [bool(name) or table.iloc[:, j].any() for j, name in enumerate(names)]]

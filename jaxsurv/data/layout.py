"""Find the header and the body in a grid that may have titles, blank rows, units and totals."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import pandas as pd

from jaxsurv.data.cells import MISSING_VALUE
from jaxsurv.data.delimited import Grid
from jaxsurv.data.names import matching
from jaxsurv.errors import InputError

_Rows: TypeAlias = dict[int, list[str]]  # the cells of each row, by its line

SEARCHED_ROWS = 100  # the header must be among so many at the top
_MOST_OF_A_ROW = 0.7
_ROWS_UNDER_UNITS = 5  # that are looked at, to see whether a first row is unlike them
_VALUE = re.compile(r"[-+]?[.,]?\d[\d.,:/ eET+-]*")  # a number, a date or a time, roughly
_RULE = re.compile(r"[-=_:+~* ]{3,}|```\w*")  # a drawn line, or Markdown's fence
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|totale|mean|average):?", re.IGNORECASE)


def clean(cell: str) -> str:
    """Without stray spaces, and with each accented letter in one form."""
    if cell.isascii():
        return cell.strip(" \t\r\n\x00\x1a")  # old programs end a file with the last two
    # These are the no-break space, the byte order mark, and the zero-width and wide spaces.
    normal = unicodedata.normalize("NFC", cell.replace("\xa0", " "))
    return normal.strip(" \t\r\n\ufeff\u200b\u3000")


def wanted_in(row: Sequence[str], wanted: Sequence[str]) -> int:
    """How many of the wanted columns that row names."""
    return sum(bool(matching(name, row)) for name in wanted)


def is_row(cells: list[str], names: list[str]) -> bool:
    """Whether a line holds data: it is not blank, a comment, a rule, or the header again."""
    filled = [cell for cell in cells if cell]
    is_comment = len(names) > 1 and len(filled) == 1 and cells[0].startswith("# ")
    is_blank_or_rule = all(map(_RULE.fullmatch, filled))
    return not (is_comment or is_blank_or_rule or cells == names)


def total_label(cells: list[str]) -> str | None:
    """The row's first word, if that could mark a row of totals."""
    first = next(filter(None, cells))
    return first if _TOTAL.fullmatch(first) else None


def warn_of_total(line: int, label: str) -> None:
    """Say that a row of totals is not among the data."""
    warnings.warn(f"Line {line} is labelled {label!r}, so it was left out.", stacklevel=4)


def body(grid: Grid, wanted: Sequence[str], header: int | None) -> pd.DataFrame:
    """The cells under the header as text, indexed by line number.

    ``header`` is the header's line, if the user gave it. A column without a name is left out if it
    is empty, and otherwise called "column 3" or the like. ``attrs["names"]`` has the header as it
    was, with an empty name for each of those.
    """
    if not any(cell.strip() for _, row in grid for cell in row):
        raise InputError("The file is empty.")
    lines = [line for line, _ in grid]
    if header is not None and header not in lines:
        raise InputError(f"header must be the number of a line, from 1 to {lines[-1]}.")
    position = _header_position(grid, wanted) if header is None else lines.index(header)
    header_line, header_cells = grid[position]
    names = [clean(cell) for cell in header_cells]

    rows: _Rows = {}
    for line, row in grid[position + 1 :]:
        cells = [clean(cell) for cell in row]
        if is_row(cells, names):
            rows[line] = cells
    if not rows:
        raise InputError(f"There are no rows under the column names on line {header_line}.")
    if len(names) > 1:
        _drop_units(rows)
    _drop_total(rows)
    _make_even(rows, len(names), header_line)

    titles = [name or f"column {j + 1}" for j, name in enumerate(names)]
    table = pd.DataFrame(list(rows.values()), list(rows), pd.Index(titles, object), dtype=object)
    table.attrs["names"] = names
    return table.loc[:, [bool(name) or table.iloc[:, j].any() for j, name in enumerate(names)]]


def _header_position(grid: Grid, wanted: Sequence[str]) -> int:
    """The row that names most wanted columns; else the first full row of words above the values."""
    rows = [[clean(cell) for cell in row if cell.strip()] for _, row in grid[:SEARCHED_ROWS]]
    named = [wanted_in(row, wanted) for row in rows]
    if any(named):
        return named.index(max(named))

    # A title fills only a cell or two of its row.
    widths = Counter(len(row) for row in rows if row)
    width = max(widths, key=widths.__getitem__, default=1)  # the most common
    fewest_cells = max(min(2, width), _MOST_OF_A_ROW * width)
    full = [k for k, row in enumerate(rows) if len(row) >= fewest_cells]
    of_words = [k for k in full if _is_mostly_words(rows[k])]
    if not of_words:
        raise InputError("No row looks like column names. Add one, or give header= (--header).")
    of_values = [k for k in full if k > of_words[0] and k not in of_words]
    if not of_values:  # the data are all words too
        return of_words[0]
    # The names start the last run of such rows above the values. Units may follow them.
    position = max(k for k in of_words if k < of_values[0])
    while position - 1 in of_words:
        position -= 1
    return position


def _is_mostly_words(row: list[str]) -> bool:
    return sum(not _VALUE.fullmatch(cell) for cell in row) > _MOST_OF_A_ROW * len(row)


def _drop_units(rows: _Rows) -> None:
    """Drop a first row that has no value at all, and has a word above a column of values."""
    first, *below = list(rows)[: 1 + _ROWS_UNDER_UNITS]
    if len(below) < 3 or any(map(_VALUE.match, rows[first])):  # fewer rows would prove nothing
        return
    for cell, *column in zip(rows[first], *(rows[line] for line in below), strict=False):
        if cell.lower() not in MISSING_VALUE and all(map(_VALUE.match, column)):
            message = f"Line {first} holds only words, so it was taken for units."
            warnings.warn(message, stacklevel=4)
            del rows[first]
            return


def _drop_total(rows: _Rows) -> None:
    """Drop a last row that is labelled as a total. A label that other rows have too is data."""
    last = next(reversed(rows))
    label = total_label(rows[last])
    if label and len(rows) > 1 and sum(label in cells for cells in rows.values()) == 1:
        warn_of_total(last, label)
        del rows[last]


def _make_even(rows: _Rows, width: int, header_line: int) -> None:
    """Give each row ``width`` cells, by adding or removing empty ones at its end."""
    for line, cells in rows.items():
        if len(cells) == width:
            continue
        if any(cells[width:]):
            raise InputError(
                f"Line {line} has {len(cells)} cells, but line {header_line} names "
                f"{width} columns. Look for a stray separator, or give sep= or header= "
                "(--sep, --header)."
            )
        rows[line] = (cells + [""] * width)[:width]

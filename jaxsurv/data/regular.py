"""Read the body of a large delimited file with pandas' parser, if it is regular enough.

The top of the file, read in the usual way, says what to expect. Anything else in the rest makes
this give up, by raising ``Irregular``, so that the answer never depends on which way was taken.
"""

import csv
import io
import re
import warnings
from collections.abc import Container
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib import NumpyVersion

from jaxsurv.data import cells, layout

# A line that may be blank, a rule, or a comment. The separator takes the place of %s.
_DOUBTFUL_LINE = rb"\n(?:[-=_:+~* \t\r\"%s]*|[ \"]*(?:# |```)[^\n]*)(?=\n|\Z)"
# From pandas 3.1, numbers are rounded correctly without asking.
_EXACT = {} if NumpyVersion(pd.__version__) >= "3.1.0" else {"float_precision": "round_trip"}
# A number this large may be an identifier, which is for ``cells`` to judge.
_LARGEST_TRUSTED = 1e17


class Irregular(Exception):
    """The rows must be read one by one."""


class Total(NamedTuple):
    """A last row of totals."""

    offset: int  # its line, counted from 0 at the first row of the body
    label: str


def rows_alone(body: bytes, sep: str, names: list[str]) -> tuple[bytes, Total | None]:
    """The body without the lines that hold no data, and the row of totals if one was dropped."""
    if b"\x00" in body or b"\x1a" in body or not sep.isascii() or sep == " ":
        raise Irregular  # pandas would read these otherwise than the csv module does

    def kept_if_data(line: re.Match[bytes]) -> bytes:
        return line[0] if layout.is_row(_cells(line[0], sep), names) else b""

    rows = re.sub(_DOUBTFUL_LINE % re.escape(sep.encode()), kept_if_data, body)
    last_break = rows.rfind(b"\n")
    last_row = _cells(rows[last_break:], sep)
    if not layout.is_row(last_row, names):
        raise Irregular
    label = layout.total_label(last_row)
    if label is None:
        return rows, None
    if body.count(label.encode()) != 1:  # it may be a value in other rows too
        raise Irregular
    offset = body.count(b"\n", 0, body.find(label.encode()))
    return rows[:last_break], Total(offset, label)


def _cells(line: bytes, sep: str) -> list[str]:
    if line.count(b'"') % 2:  # the line is only a part of its row
        raise Irregular
    row = next(csv.reader([line.decode().strip("\r\n")], delimiter=sep, skipinitialspace=True))
    return [layout.clean(cell) for cell in row]


def read_body(
    body: bytes,
    sep: str,
    names: list[str],
    top: pd.DataFrame,
    stated: cells.Style,
    inferred: cells.Style,
    to_convert: Container[str],
) -> list[cells.Converted]:
    """The values of each of ``top``'s columns, in all the rows.

    Args:
        body: The lines of data, in UTF-8.
        sep: The separator.
        names: The whole header, with an empty name for each column that has none.
        top: The first rows of the body, as ``layout.body`` gives them.
        stated: The style that the user gave.
        inferred: The style that ``top`` shows.
        to_convert: The names of the columns that are to get their types. The rest stay text.
    """
    if list(top) != [name for name in names if name] or top.columns.has_duplicates:
        raise Irregular
    expected_numbers = [
        position
        for position, name in enumerate(names)
        if name and name in to_convert and cells.are_numbers(top[name], stated)
    ]
    decimal = stated.decimal or ("." if inferred.decimal == cells.USUAL else inferred.decimal)
    table, numeric = _numbers_and_text(body, sep, len(names), expected_numbers, decimal, stated)

    columns: list[cells.Converted] = []
    # Each row may be the header again until one of its cells differs, as any number does.
    repeats_header = np.full(len(table), not numeric)
    for position, name in enumerate(names):
        column = table.pop(position)  # which frees the memory as the loop goes on
        if position in numeric:
            columns.append(cells.without_codes(column.to_numpy(), stated))
            continue
        codes, distinct = _distinct_cells(column, name)
        repeats_header &= (distinct.to_numpy() == name)[codes]
        if not name:
            if any(distinct):  # the column was empty at the top, and so has no place
                raise Irregular
        elif name in to_convert:
            columns.append(_for_each_row(cells.convert(distinct, stated, inferred), codes))
        else:
            columns.append(distinct.to_numpy()[codes])
    if repeats_header.any():
        raise Irregular
    return columns


def _numbers_and_text(
    body: bytes,
    sep: str,
    width: int,
    expected_numbers: list[int],
    decimal: str | None,
    stated: cells.Style,
) -> tuple[pd.DataFrame, list[int]]:
    """The table, with its columns named by position, and those of them that pandas read as numbers.

    Any of the ``expected_numbers`` in which pandas may have gone wrong is read again, as text.
    """
    table = _parse(
        body,
        sep,
        width,
        dtype={position: object for position in range(width) if position not in expected_numbers},
        decimal=decimal or ".",
        na_values=dict.fromkeys(expected_numbers, _spellings_of_missing(stated)),
    )
    if len(table) != body.count(b"\n") + 1:  # a quotation runs over a line's end
        raise Irregular

    def is_trusted(column: pd.Series) -> bool:
        # A fraction can be trusted only if the decimal mark is known.
        if column.dtype.kind not in ("i" if decimal is None else "if"):
            return False
        return bool(column.notna().any() and not (column.abs() >= _LARGEST_TRUSTED).any())

    numeric = [position for position in expected_numbers if is_trusted(table[position])]
    doubtful = [position for position in expected_numbers if position not in numeric]
    if doubtful:
        for position, column in _parse(body, sep, width, dtype=object, usecols=doubtful).items():
            table[position] = column
    return table, numeric


def _spellings_of_missing(stated: cells.Style) -> list[str]:
    """pandas minds the letter case, so it is given the common ones. A rarer one costs only time."""
    # Codes that are numbers are left to ``cells.without_codes``.
    words = [word for word in cells.MISSING_VALUE | stated.missing if not cells.is_number(word)]
    return ["NaN", *(case(word) for word in words for case in (str.lower, str.upper, str.title))]


def _parse(body: bytes, sep: str, width: int, **options: object) -> pd.DataFrame:
    # pandas only warns of a first row that has too many cells, and drops them.
    with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        try:
            return pd.read_csv(
                io.BytesIO(body),
                sep=sep,
                header=None,
                names=range(width),
                index_col=False,
                skipinitialspace=True,
                keep_default_na=False,
                **_EXACT,
                **options,
            )
        except (ValueError, pd.errors.ParserWarning) as error:
            raise Irregular from error


def _distinct_cells(column: pd.Series, name: str) -> tuple[np.ndarray, pd.Series]:
    """Each row's place among the column's different cells, and those cells."""
    codes, texts = pd.factorize(column.to_numpy())
    distinct = [layout.clean(text) for text in texts]
    if codes.min() < 0:  # a short row lacks the cell. Its code, -1, picks this empty one.
        distinct.append("")
    return codes, pd.Series(distinct, name=name, dtype=object)


def _for_each_row(distinct: cells.Converted, codes: np.ndarray) -> cells.Converted:
    if isinstance(distinct, list):
        return np.array(distinct, object)[codes].tolist()
    return distinct[codes]

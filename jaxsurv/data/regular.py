"""Read the body of a large delimited file with pandas' parser, if it is regular enough.

The top of the file, read in the usual way, says what to expect. Anything else in the rest makes
this give up, so that the answer never depends on which way was taken.
"""

import csv
import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib import NumpyVersion

from jaxsurv.data import cells, layout

# A line that may be blank, a rule, or a comment.
_DOUBTFUL = rb"\n(?:[-=_:+~* \t\r\"%s]*|[ \"]*(?:# |```)[^\n]*)(?=\n|\Z)"
# From pandas 3.1, numbers are rounded correctly without asking.
_EXACT = {} if NumpyVersion(pd.__version__) >= "3.1.0" else {"float_precision": "round_trip"}


class Irregular(Exception):
    """The rows must be read one by one."""


def _parse(body: bytes, sep: str, width: int, **options: Any) -> pd.DataFrame:
    with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        try:
            shape = {"sep": sep, "header": None, "names": range(width), "index_col": False}
            reading = {"skipinitialspace": True, "keep_default_na": False, **_EXACT}
            return pd.read_csv(io.BytesIO(body), **shape, **reading, **options)
        except (ValueError, pd.errors.ParserWarning) as error:
            raise Irregular from error


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's place among the column's different cells."""
    codes, texts = pd.factorize(column.to_numpy())
    return codes, [*map(layout.clean, texts), ""]


def _cells(line: bytes, sep: str) -> list[str]:
    if line.count(b'"') % 2:
        raise Irregular
    row = next(csv.reader([line.decode().strip("\r\n")], delimiter=sep, skipinitialspace=True))
    return [*map(layout.clean, row)]


def rows_alone(body: bytes, sep: str, names: list[str]) -> tuple[bytes, tuple[int, str] | None]:
    """Without the lines that hold no data. Also a row of totals: its line from 0, and its label."""
    if b"\x00" in body or b"\x1a" in body or not sep.isascii() or sep == " ":
        raise Irregular
    rows = re.sub(
        _DOUBTFUL % re.escape(sep.encode()),
        lambda line: line[0] * layout.is_row(_cells(line[0], sep), names),
        body,
    )
    end = rows.rfind(b"\n")
    if not layout.is_row(last := _cells(rows[end:], sep), names):
        raise Irregular
    if not (label := layout.total_label(last)):
        return rows, None
    if body.count(label.encode()) != 1:
        raise Irregular
    return rows[:end], (body.count(b"\n", 0, body.find(label.encode())), label)


def read_body(
    body: bytes,
    sep: str,
    names: list[str],
    top: pd.DataFrame,
    given: cells.Style,
    seen: cells.Style,
    typed: Callable[[str], bool],
) -> list[Any]:
    """The values of each of ``top``'s columns. ``body`` is UTF-8, and begins with ``top``'s rows.

    ``names`` is the whole header, and ``typed`` says which columns are to be converted.
    """
    if list(top) != [name for name in names if name] or len(set(top)) < top.shape[1]:
        raise Irregular
    mark = given.decimal or {"usual": "."}.get(str(seen.decimal), seen.decimal)
    numeric = [
        k
        for k, name in enumerate(names)
        if name and typed(name) and cells.are_numbers(top[name], given)
    ]
    absent = [
        case(word)
        for word in cells.MISSING_VALUE | given.missing
        if not cells.is_number(word)
        for case in (str.lower, str.upper, str.title)
    ]
    as_text = {k: object for k in range(len(names)) if k not in numeric}
    table = _parse(
        body,
        sep,
        len(names),
        dtype=as_text,
        decimal=mark or ".",
        na_values={k: [*absent, "NaN"] for k in numeric},
    )
    if len(table) != body.count(b"\n") + 1:  # a quotation runs over a line's end
        raise Irregular

    def is_read(column: pd.Series) -> bool:
        whole = column.dtype.kind == "i" or (column.dtype.kind == "f" and mark is not None)
        return bool(whole and not (column.abs() >= 1e17).any() and column.notna().any())

    if again := [k for k in numeric if not is_read(table[k])]:
        for k, column in _parse(body, sep, len(names), dtype=object, usecols=again).items():
            table[k] = column
    columns, repeats_header = [], np.ones(len(table), bool)
    for k, name in enumerate(names):
        column = table.pop(k)
        if k in numeric and k not in again:
            columns.append(cells.without_codes(column.to_numpy(), given))
            repeats_header[:] = False
            continue
        codes, texts = _distinct(column)
        repeats_header &= (np.array(texts, object) == name)[codes]
        if not name and any(texts):
            raise Irregular
        if name:
            values = pd.Series(texts[: len(texts) - int(codes.min() >= 0)], name=name, dtype=object)
            values = cells.convert(values, given, seen) if typed(name) else values.to_numpy()
            columns.append(
                np.array(values, object)[codes].tolist()
                if isinstance(values, list)
                else values[codes]
            )
    if repeats_header.any():
        raise Irregular
    return columns

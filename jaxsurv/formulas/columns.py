"""Take the columns that a formula uses from any kind of table.

The *extras* are the columns that come as arguments, such as ``weights=``. They join the table under
names in brackets, such as "(weights)", so that dropping a row drops its weight too.
"""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.data.names import find_column, matching
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import notices
from jaxsurv.formulas.checks import as_series
from jaxsurv.formulas.types import is_text
from jaxsurv.runtime.padding import stacked_and_padded

# Polars and Arrow tables are taken too, but neither library has to be installed to say so.
Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | np.ndarray
# A column's name, its values in row order, or a Series, which is aligned by its index.
Column: TypeAlias = str | ArrayLike

_MANY_ROWS = 1 << 16


def _headers(data: Any) -> list[str]:
    """The names of the columns. ``data`` is whatever the user gave, which may be no table."""
    if isinstance(data, Mapping):
        return list(data)
    # The class is asked, because a pandas frame offers each of its columns as an attribute.
    if hasattr(type(data), "collect_schema"):  # Polars
        return list(data.collect_schema().names())
    if fields := getattr(getattr(data, "dtype", None), "names", None):  # a structured array
        return list(fields)
    headers = getattr(data, "column_names", None)  # Arrow, whose "columns" are the values
    if headers is None or isinstance(data, pd.DataFrame):
        headers = getattr(data, "columns", None)
    if headers is None:
        raise InputError(
            "data must be a pandas or Polars frame, a dict of arrays or a structured array, "
            f"not {type(data).__name__}. js.read_table reads a file."
        )
    return list(headers)


def columns_meant(names: Iterable[str], soft: Iterable[str], data: Table) -> list[str]:
    """Those of a formula's names that stand for columns.

    A ``soft`` name, such as T or pi, is a constant unless the table has such a column. T does not
    match a column t if the formula uses t too, as in ``Surv(t, e == T)``.
    """
    names, headers = list(names), _headers(data)

    def is_column(name: str) -> bool:
        return name in headers or any(header not in names for header in matching(name, headers))

    return [name for name in names if name not in soft or is_column(name)]


def select(data: Table, names: Iterable[str], extras: Mapping[str, Column]) -> pd.DataFrame:
    """A pandas table of the named columns and the extras, each in one of the plain types.

    A column takes the name by which it was asked for, though its header may be spelled otherwise.
    The table keeps the index of ``data``, if that has one, so that messages can name its rows.
    """
    sources: dict[str, Column] = {name: name for name in names}
    sources.update(extras)
    table = _indexable(data, [source for source in sources.values() if isinstance(source, str)])
    headers = _headers(table)
    index = _row_labels(table, headers[0])
    columns = {}
    for name, source in sources.items():
        values = table[find_column(source, headers)] if isinstance(source, str) else source
        if isinstance(values, pd.Series):
            values = _aligned(values, name, index)
        column = as_series(values, name, len(index))
        # pandas copies a NumPy array once, and its own kind of array twice.
        columns[name] = column.to_numpy() if column.dtype == float else column.array
    if len(index) == 0:
        raise InputError("The data have no rows.")
    if len(index) < _MANY_ROWS:
        return pd.DataFrame(columns, index=index)
    # The floats go straight into the form of a design matrix, which can then share their memory.
    floats = {name: values for name, values in columns.items() if isinstance(values, np.ndarray)}
    matrix = stacked_and_padded(list(floats.values()), len(index))
    copies = dict(zip(floats, matrix[:, : len(index)], strict=True))
    columns = {name: copies[name] if name in copies else columns[name].copy() for name in columns}
    return pd.DataFrame(columns, index=index, copy=False)


def _indexable(data: Any, wanted: list[str]) -> Table:
    """The table in a form in which ``table[header]`` gives a column's values."""
    headers = _headers(data)
    if not headers:
        raise InputError("The data have no columns.")
    if hasattr(type(data), "collect"):  # a lazy Polars table, which computes only what is asked for
        needed = list({find_column(name, headers) for name in wanted})
        return data.select(needed or headers[:1]).collect()  # one column at least, to count rows
    if isinstance(data, Mapping):  # a single row may be given as plain numbers
        return {
            name: [values] if pd.api.types.is_scalar(values) else values
            for name, values in data.items()
        }
    return data


def _row_labels(table: pd.DataFrame, first_header: str) -> pd.Index:
    """The index of a pandas table or of a dict's first Series, or else 0, 1 and so on."""
    if isinstance(table, pd.DataFrame):
        return table.index
    first = table[first_header]
    return first.index if isinstance(first, pd.Series | pd.DataFrame) else pd.RangeIndex(len(first))


def _aligned(values: pd.Series, name: str, index: pd.Index) -> pd.Series:
    if values.index.equals(index):
        return values
    if not (values.index.is_unique and index.isin(values.index).all()):
        raise InputError(f"The index of {name!r} does not match the data's. Pass an array.")
    return values.reindex(index)


def every_column(data: Table, *needed: str | None) -> pd.DataFrame:
    """A copy of the whole table in pandas, which must have the columns that are named."""
    headers = _headers(data)
    for name in filter(None, needed):
        one_of("column", name, headers)
    return data.copy() if isinstance(data, pd.DataFrame) else select(data, headers, {})


def warn_of_near_twins(table: pd.DataFrame) -> None:
    """Labels that differ only in case or spacing are usually one label, typed twice."""
    for name, column in table.items():
        is_extra = name.startswith("(")
        if is_extra or not is_text(column):
            continue
        first_spelling: dict[str, object] = {}
        for level in column.dropna().unique():
            twin = first_spelling.setdefault(str(level).strip().rstrip(".").casefold(), level)
            if twin != level:
                notices.warn(
                    f"{name!r} holds both {twin!r} and {level!r}, which count as different."
                )
                break


def first_word(column: pd.Series) -> str:
    """For a message: the first value of a text column that is not a number, and its row."""
    no_number = pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
    position = int(np.argmax(no_number & column.notna().to_numpy()))
    return f"{column.iloc[position]!r} in row {column.index[position]}"

"""Take the columns that a formula uses from any kind of table."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.data.names import find_column, matching
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas.checks import as_series
from jaxsurv.formulas.types import is_text

# Polars and Arrow tables are taken too, but neither library has to be installed to say so.
Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | np.ndarray
# A column's name, its values in row order, or a Series, which is aligned by its index.
Column: TypeAlias = str | ArrayLike


def _headers(data: Any) -> list[Any]:
    if isinstance(data, Mapping):
        return list(data)
    if hasattr(type(data), "collect_schema"):  # Polars
        return list(data.collect_schema().names())
    structured = getattr(getattr(data, "dtype", None), "names", None)
    headers = structured or getattr(data, "column_names", getattr(data, "columns", None))
    if headers is None:
        raise InputError(
            "data must be a pandas or Polars frame, a dict of arrays or a structured array, "
            f"not {type(data).__name__}. js.read_table reads a file."
        )
    return list(headers)


def columns_meant(names: Iterable[str], soft: Iterable[str], data: Any) -> list[str]:
    """The names, less the ``soft`` ones that are no column's. T is not t, if t is used too."""
    names, headers = list(names), _headers(data)

    def is_column(name: str) -> bool:
        return name in headers or any(found not in names for found in matching(name, headers))

    return [name for name in names if name not in soft or is_column(name)]


def select(data: Any, names: Iterable[str], extras: Mapping[str, Any]) -> pd.DataFrame:
    """The named columns under those names. An extra is a column's name, a Series or an array."""
    headers = _headers(data)
    if not headers:
        raise InputError("The data have no columns.")
    if hasattr(type(data), "collect"):  # a lazy table
        wanted = [name for name in (*names, *extras.values()) if isinstance(name, str)]
        data = data.select(
            list({find_column(name, headers) for name in wanted}) or headers[:1]
        ).collect()
        headers = _headers(data)
    if isinstance(data, Mapping):  # a single row may be given as plain numbers
        data = {
            name: [value] if pd.api.types.is_scalar(value) else value
            for name, value in data.items()
        }
    first = data if isinstance(data, pd.DataFrame) else data[headers[0]]
    labelled = isinstance(first, pd.DataFrame | pd.Series)
    index = first.index if labelled else pd.RangeIndex(len(first))
    columns = {}
    for name, given in {**{name: name for name in names}, **extras}.items():
        if isinstance(given, str):
            given = data[find_column(given, headers)]
        if isinstance(given, pd.Series) and not given.index.equals(index):
            if not (given.index.is_unique and index.isin(given.index).all()):
                raise InputError(f"The index of {name!r} does not match the data's. Pass an array.")
            given = given.reindex(index)
        column = as_series(given, name, len(index))
        # pandas copies a NumPy array once, and its own kind of array twice.
        columns[name] = column.to_numpy() if column.dtype == float else column.array
    if len(index) == 0:
        raise InputError("The data have no rows.")
    return pd.DataFrame(columns, index=index)


def every_column(data: Any, *needed: str | None) -> pd.DataFrame:
    """The whole table in pandas, which must have the columns that are named."""
    headers = _headers(data)
    for name in filter(None, needed):
        one_of("column", name, headers)
    return data.copy() if isinstance(data, pd.DataFrame) else select(data, headers, {})


def warn_of_near_twins(table: pd.DataFrame) -> None:
    """Labels that differ only in case or spacing are usually one label, typed twice."""
    for name, column in table.items():
        if is_text(column) and not name.startswith("("):
            seen: dict[str, Any] = {}
            for level in column.dropna().unique():
                twin = seen.setdefault(str(level).strip().rstrip(".").casefold(), level)
                if twin != level:
                    message = (
                        f"{name!r} holds both {twin!r} and {level!r}, which count as different."
                    )
                    warnings.warn(message, stacklevel=4)
                    break


def first_word(column: pd.Series) -> str:
    """The first value of a text column that is not a number, and its row."""
    words = pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
    row = int(np.argmax(words & column.notna().to_numpy()))
    return f"{column.iloc[row]!r} in row {column.index[row]}"

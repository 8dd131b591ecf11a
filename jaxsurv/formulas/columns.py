"""Take the columns that a formula uses from any kind of table, and evaluate expressions on them."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.names import find_column
from jaxsurv.errors import InputError
from jaxsurv.formulas.checks import as_series
from jaxsurv.formulas.parsing import PLACEHOLDER, Formula

FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    "np": np,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
}


def _headers(data: Any) -> list[Any]:
    if isinstance(data, Mapping):
        return list(data)
    structured = getattr(getattr(data, "dtype", None), "names", None)
    headers = structured or getattr(data, "column_names", getattr(data, "columns", None))
    if headers is None:
        raise InputError(
            "data must be a pandas or Polars frame, a dict of arrays or a structured array, "
            f"not {type(data).__name__}. js.read_table reads a file."
        )
    return list(headers)


def _plain(column: pd.Series) -> Any:
    """The values, without the index, in a dtype that NumPy and formulaic both understand."""
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    if column.dtype.kind in "biuf":
        return (
            column.to_numpy(float, na_value=np.nan) if column.hasnans else np.array(column.tolist())
        )
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mM":
        return column.array
    return column.to_numpy(object, na_value=None)


def select(data: Any, names: Iterable[str], extras: Mapping[str, Any]) -> pd.DataFrame:
    """The named columns under those names. An extra is a column's name, a Series or an array."""
    headers = _headers(data)
    if not headers:
        raise InputError("The data have no columns.")
    if isinstance(data, Mapping):  # a single row may be given as plain numbers
        data = {name: [value] if np.isscalar(value) else value for name, value in data.items()}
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
        columns[name] = _plain(as_series(given, name, len(index)))
    if len(index) == 0:
        raise InputError("The data have no rows.")
    return pd.DataFrame(columns, index=index)


def is_text(column: pd.Series) -> bool:
    """Whether a column holds labels, not numbers or dates."""
    return column.dtype.kind not in "biufmM"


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


def evaluate(formula: Formula, expression: str, table: pd.DataFrame) -> pd.Series:
    """The value of one of the formula's expressions, for every row."""
    if PLACEHOLDER.fullmatch(expression):
        return table[formula.shown(expression)]
    scope = {formula.placeholder(name): table[name] for name in formula.used_by(expression)}
    try:
        with np.errstate(all="ignore"):
            value = eval(expression, {**FUNCTIONS, "I": lambda x: x, "C": lambda x: x, **scope})
    except Exception as error:
        reason = formula.shown(str(error))
        for name in formula.used_by(expression):
            if is_text(table[name]):
                reason += f"; note that {name!r} holds text, such as {first_word(table[name])}"
        raise InputError(f"Cannot compute {formula.shown(expression)}: {reason}.") from error
    value = np.full(len(table), value) if np.ndim(value) == 0 else value
    return as_series(value, formula.shown(expression), len(table))


def first_word(column: pd.Series) -> str:
    """The first value of a text column that is not a number, and its row."""
    words = pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
    row = int(np.argmax(words & column.notna().to_numpy()))
    return f"{column.iloc[row]!r} in row {column.index[row]}"


def _level_name(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def combinations(formula: Formula, expressions: Iterable[str], table: pd.DataFrame) -> Any:
    """Each row's code among the combinations that occur, and their labels, such as "arm=a"."""
    codes, labels = np.zeros(len(table), np.int64), [""]
    for expression in expressions:
        own, levels = pd.factorize(evaluate(formula, expression, table), sort=True)
        if (own < 0).any():
            row = table.index[np.argmin(own)]
            raise InputError(f"{formula.shown(expression)!r} is missing in row {row}.")
        names = [f"{formula.shown(expression)}={_level_name(level)}" for level in levels]
        codes, pairs = pd.factorize(codes * len(names) + own, sort=True)
        labels = [f"{labels[k // len(names)]}, {names[k % len(names)]}".lstrip(", ") for k in pairs]
    return codes.astype(np.int32), labels

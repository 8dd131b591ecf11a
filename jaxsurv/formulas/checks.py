"""Turn columns into checked arrays, with errors that name the column and the row."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas.types import from_other_library, plain


def refuse_rows(bad: Any, name: str, values: Any, index: pd.Index | None, why: str) -> None:
    """Raise, naming the first row that is ``bad``."""
    if not np.any(bad):
        return
    rows = np.flatnonzero(bad)
    value = np.asarray(values)[rows[0]]
    value = value.item() if isinstance(value, np.generic) else value
    shown = "missing" if pd.isna(value) else repr(value)
    more = f" (and {len(rows) - 1:,} more like it)" if len(rows) > 1 else ""
    row = rows[0] if index is None else index[rows[0]]
    raise InputError(f"{name!r} is {shown} in row {row}{more}: {why}")


def as_series(values: Any, name: str, length: int | None = None) -> pd.Series:
    """A one-dimensional column from pandas, Polars, NumPy, JAX or a list."""
    values = from_other_library(values)
    if not isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        if isinstance(values, np.ma.MaskedArray):
            values = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
        values = np.asarray(values, object if isinstance(values, list | tuple) else None)
        if values.ndim != 1:
            raise InputError(f"{name!r} must have one value per row, not shape {values.shape}.")
    series = values if isinstance(values, pd.Series) else pd.Series(values, copy=False)
    if length is not None and len(series) != length:
        raise InputError(f"{name!r} has {len(series):,} values, but there are {length:,} rows.")
    return (
        series if series.dtype in (float, "int64", bool) else pd.Series(plain(series), series.index)
    )


def numbers(values: Any, name: str, index: pd.Index | None = None, open_ends: bool = False) -> Any:
    """Finite floats. A duration is counted in days. ``open_ends`` lets NaN and infinity pass."""
    series = as_series(values, name)
    if series.dtype.kind == "m":
        series = series / pd.Timedelta(days=1)
    if series.dtype.kind == "M":
        raise InputError(
            f"{name!r} holds dates. Subtract two of them, as in Surv(end - start, ...)."
        )
    if series.dtype.kind not in "biuf":
        converted = pd.to_numeric(series.astype(object), errors="coerce")
        refuse_rows(converted.isna() & series.notna(), name, series, index, "it must be a number.")
        series = converted
    array = series.to_numpy(float)
    if not open_ends:
        refuse_rows(~np.isfinite(array), name, array, index, "it must be a finite number.")
    return array


def events(values: Any, name: str, index: pd.Index | None = None, time: str = "time") -> np.ndarray:
    """Booleans from 0/1, booleans or TRUE/FALSE text. Any other coding is never guessed."""
    series = as_series(values, name)
    refuse_rows(series.isna(), name, series, index, "it must be 0 or 1.")
    if series.dtype.kind in "biuf":
        flags = series.to_numpy(float)
    else:
        words = {"true": 1, "false": 0, "1": 1, "0": 0, "1.0": 1, "0.0": 0}
        flags = series.astype(str).str.strip().str.lower().map(words).to_numpy(float)
    died = flags == 1
    bad = ~died & (flags != 0)
    if bad.any():
        codes = sorted(series.unique().tolist(), key=str)
        deaths = [c for c in codes if str(c).lower() in ("dead", "died", "death", "yes", "event")]
        code = (deaths or codes)[-1]
        code = int(code) if isinstance(code, float) and code.is_integer() else code
        time, column = (a if a.replace(".", "_").isidentifier() else f"`{a}`" for a in (time, name))
        listed = ", ".join(map(repr, codes[:6])) + (", ..." if len(codes) > 6 else "")
        why = f"events must be 0/1 or TRUE/FALSE, and this holds {listed}. Say which value is the "
        why += f"event, as in Surv({time}, {column} == {code!r})."
        if len(codes) > 2:
            why += " For competing risks, use js.cumulative_incidence or js.fine_gray."
        refuse_rows(bad, name, series, index, why)
    return died


def weights(values: Any, name: str, index: pd.Index | None = None, whole: bool = False) -> Any:
    """Weights that are not negative, and not all 0."""
    array = numbers(values, name, index)
    refuse_rows(array < 0, name, array, index, "it cannot be negative.")
    if whole:
        refuse_rows(array != np.round(array), name, array, index, "it must be a whole number.")
    if not array.any():
        raise InputError(f"{name!r} is 0 in every row.")
    return array


def not_negative(time: np.ndarray, name: str, index: pd.Index | None = None) -> None:
    """Refuse a negative time."""
    refuse_rows(time < 0, name, time, index, "a time cannot be negative.")


def requested(values: Any, name: str) -> np.ndarray:
    """Times or probabilities at which a result is asked for: a number or a list of them."""
    values = [values] if np.ndim(values) == 0 else values
    array = numbers(values, name, open_ends=True)
    if array.size == 0 or np.isnan(array).any():
        raise InputError(f"{name} must hold at least one value, and no missing one.")
    return array


def probabilities(values: Any) -> np.ndarray:
    """Requested probabilities, strictly between 0 and 1."""
    array = requested(values, "probabilities")
    if np.any((array <= 0) | (array >= 1)):
        raise InputError(f"probabilities must lie strictly between 0 and 1, not {values}.")
    return array

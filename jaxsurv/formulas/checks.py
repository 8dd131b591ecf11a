"""Turn columns into checked arrays, with errors that name the column and the row.

In each function, ``name`` is what a message calls the column. ``index`` holds the labels by which
it calls the rows; without one they are counted from 0.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.errors import InputError
from jaxsurv.formulas.types import from_other_library, is_plain_number, plain

Values: TypeAlias = pd.Series | ArrayLike

_MOST_VALUES_LISTED = 6
_EVENT_SPELLINGS = {"true": 1, "false": 0, "1": 1, "0": 0, "1.0": 1, "0.0": 0}
# These only choose the example in a message. They never decide what the data mean.
_WORDS_FOR_AN_EVENT = ("dead", "died", "death", "yes", "event")


def refuse_rows(bad: Values, name: str, values: Values, index: pd.Index | None, why: str) -> None:
    """Raise if any row is ``bad``. The message gives the first, its value, and then ``why``."""
    if not np.any(bad):
        return
    positions = np.flatnonzero(bad)
    first = positions[0]
    value = np.asarray(values)[first]
    if isinstance(value, np.generic):
        value = value.item()
    shown = "missing" if pd.isna(value) else repr(value)
    row = first if index is None else index[first]
    raise InputError(f"{name!r} is {shown} in row {row}{and_more(len(positions) - 1)}: {why}")


def and_more(others: int) -> str:
    """For a message that names one fault: the words that count the others, if there are any."""
    return f" (and {others:,} more like it)" if others else ""


def listed(values: Sequence[object]) -> str:
    """The first few of a column's different values, for a message."""
    text = ", ".join(map(repr, values[:_MOST_VALUES_LISTED]))
    return f"{text}, ..." if len(values) > _MOST_VALUES_LISTED else text


def needs_backticks(name: str) -> bool:
    """Whether a column of that name cannot stand bare in a formula."""
    return not name.replace(".", "_").isidentifier()


def as_series(values: Values, name: str, length: int | None = None) -> pd.Series:
    """A column from pandas, Polars, Arrow, NumPy, JAX or a list, in one of the plain types."""
    values = from_other_library(values)
    if isinstance(values, pd.Series):
        series = values
    elif isinstance(values, pd.api.extensions.ExtensionArray):
        series = pd.Series(values, copy=False)
    else:
        series = pd.Series(_one_dimensional(values, name), copy=False)
    if length is not None and len(series) != length:
        raise InputError(f"{name!r} has {len(series):,} values, but there are {length:,} rows.")
    return series if is_plain_number(series) else pd.Series(plain(series), series.index)


def _one_dimensional(values: ArrayLike, name: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    elif isinstance(values, list | tuple):
        array = np.asarray(values, object)  # or NumPy would turn a NaN among text into "nan"
    else:
        array = np.asarray(values)
    if array.ndim != 1:
        raise InputError(f"{name!r} must have one value per row, not shape {array.shape}.")
    return array


def numbers(
    values: Values, name: str, index: pd.Index | None = None, open_ends: bool = False
) -> np.ndarray:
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
    array: np.ndarray = series.to_numpy(float)
    if not open_ends:
        require_finite(array, name, index)
    return array


def require_finite(array: np.ndarray, name: str, index: pd.Index | None) -> None:
    """Refuse NaN and infinity."""
    refuse_rows(~np.isfinite(array), name, array, index, "it must be a finite number.")


def events(
    values: Values, name: str, index: pd.Index | None = None, time: str = "time"
) -> np.ndarray:
    """Booleans from 0/1, booleans or TRUE/FALSE text. Any other coding is never guessed.

    ``time`` names the column of times, for the example in the message.
    """
    series = as_series(values, name)
    refuse_rows(series.isna(), name, series, index, "it must be 0 or 1.")
    if series.dtype.kind in "biuf":
        flags = series.to_numpy(float)
    else:
        flags = series.astype(str).str.strip().str.lower().map(_EVENT_SPELLINGS).to_numpy(float)
    died: np.ndarray = flags == 1
    bad = ~died & (flags != 0)
    if bad.any():
        refuse_rows(bad, name, series, index, _how_to_name_the_event(series, name, time))
    return died


def _how_to_name_the_event(status: pd.Series, name: str, time: str) -> str:
    codes = sorted(status.unique().tolist(), key=str)
    likely = [code for code in codes if str(code).lower() in _WORDS_FOR_AN_EVENT]
    example = likely[-1] if likely else codes[-1]
    if isinstance(example, float) and example.is_integer():
        example = int(example)
    time, name = (f"`{column}`" if needs_backticks(column) else column for column in (time, name))
    advice = (
        f"events must be 0/1 or TRUE/FALSE, and this holds {listed(codes)}. Say which value is the "
        f"event, as in Surv({time}, {name} == {example!r})."
    )
    if len(codes) > 2:
        advice += " For competing risks, use js.cumulative_incidence or js.fine_gray."
    return advice


def weights(
    values: Values, name: str, index: pd.Index | None = None, whole: bool = False
) -> np.ndarray:
    """Floats that are not negative, and not all 0. Counts must be ``whole`` too."""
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


def requested(values: Values, name: str) -> np.ndarray:
    """Times or probabilities at which a result is asked for: a number or a list of them."""
    array = numbers([values] if np.ndim(values) == 0 else values, name, open_ends=True)
    if array.size == 0 or np.isnan(array).any():
        raise InputError(f"{name} must hold at least one value, and no missing one.")
    return array


def probabilities(values: Values) -> np.ndarray:
    """Requested probabilities, strictly between 0 and 1."""
    array = requested(values, "probabilities")
    if np.any((array <= 0) | (array >= 1)):
        raise InputError(f"probabilities must lie strictly between 0 and 1, not {values!s}.")
    return array

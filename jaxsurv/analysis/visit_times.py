"""When each measurement was made, on its subject's clock."""

import datetime
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, unknown
from jaxsurv.formulas import checks
from jaxsurv.formulas.types import is_text

# The name of a column of the subjects, or one date for all of them.
Origin: TypeAlias = str | datetime.date | np.datetime64


def _dates_or_numbers(values: pd.Series, name: str) -> pd.Series:
    """Text is read as numbers, or as dates in the one order that cannot be mistaken."""
    column = checks.as_series(values, name)
    if not is_text(column):
        return column
    text = column.astype(object)
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.isna().equals(text.isna()):
        return numbers
    zoned = text.astype(str).str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d(?::?\d\d)?)$").any()
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=bool(zoned))
    why = "it must be a number, or a date that is written as in 2020-03-31."
    checks.refuse_rows(dates.isna() & text.notna(), name, text, text.index, why)
    return dates


def _origins(subjects: pd.DataFrame, origin: Origin) -> pd.Series:
    """Each row's time 0."""
    if isinstance(origin, str) and origin in subjects:
        return _dates_or_numbers(subjects[origin], origin)
    if isinstance(origin, Origin):
        date = pd.to_datetime(origin, format="ISO8601", errors="coerce")
        if not pd.isna(date):
            return pd.Series(date, subjects.index)
    raise unknown("column", origin, subjects.columns)


def visit_times(
    visits: pd.Series, subjects: pd.DataFrame, row: np.ndarray, origin: Origin | None
) -> np.ndarray:
    """The times of ``visits``, in days if they are dates. ``row`` is the subject of each."""
    at = str(visits.name)
    visits = _dates_or_numbers(visits, at)
    if origin is None:
        if visits.dtype.kind == "M":
            raise InputError(f"{at!r} holds dates. Name the subjects' date of time 0, as origin=.")
        return checks.numbers(visits, at, visits.index)  # type: ignore[no-any-return]
    zero = _origins(subjects, origin).iloc[row].set_axis(visits.index)
    if len(visits) == 0:
        return np.zeros(0)
    kinds = {"f" if column.dtype.kind in "biu" else column.dtype.kind for column in (visits, zero)}
    if len(kinds) > 1:
        raise InputError(f"{at!r} and {origin!r} must both hold dates, or both numbers.")
    if kinds == {"M"} and (visits.dt.tz is None) != (zero.dt.tz is None):
        # The one without a time zone is taken to be on the other's clock.
        visits, zero = visits.dt.tz_localize(None), zero.dt.tz_localize(None)
    return checks.numbers(visits - zero, f"{at} - {origin}", visits.index)  # type: ignore[no-any-return]

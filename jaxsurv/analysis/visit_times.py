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

# The end of a time of day that has a zone, as in "14:30Z" or "14:30:00.5 +01:00".
_ENDS_IN_A_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d(?::?\d\d)?)$"


def _dates_or_numbers(values: pd.Series, name: str) -> pd.Series:
    """The column, with text read as numbers or as dates.

    Dates must have the year first, which is the one order that cannot be mistaken for another.
    """
    column = checks.as_series(values, name)
    if not is_text(column):
        return column
    text = column.astype(object)
    numbers = pd.to_numeric(text, errors="coerce")
    all_are_numbers = numbers.isna().equals(text.isna())
    if all_are_numbers:
        return numbers
    # Offsets differ between summer and winter, and pandas can mix them only as UTC.
    has_zones = text.astype(str).str.contains(_ENDS_IN_A_ZONE).any()
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=bool(has_zones))
    why = "it must be a number, or a date that is written as in 2020-03-31."
    checks.refuse_rows(dates.isna() & text.notna(), name, text, text.index, why)
    return dates


def _origins(subjects: pd.DataFrame, origin: Origin) -> pd.Series:
    """The time 0 of each row of ``subjects``."""
    if isinstance(origin, str) and origin in subjects:
        return _dates_or_numbers(subjects[origin], origin)
    if isinstance(origin, Origin):
        date = pd.to_datetime(origin, format="ISO8601", errors="coerce")
        if not pd.isna(date):
            return pd.Series(date, subjects.index)
    raise unknown("column", origin, subjects.columns)


def _kind(column: pd.Series) -> str:
    """NumPy's letter for the column's type: "M" for dates, and here "f" for any kind of number."""
    return "f" if column.dtype.kind in "biu" else column.dtype.kind


def visit_times(
    visits: pd.Series, subjects: pd.DataFrame, row: np.ndarray, origin: Origin | None
) -> np.ndarray:
    """The time of each visit since its subject's time 0, in days if they are dates.

    Args:
        visits: The column of the measurements that says when each was made.
        subjects: The table of the subjects.
        row: For each visit, the position of its subject in that table.
        origin: The subjects' time 0, or None if ``visits`` counts from it already.
    """
    name = str(visits.name)
    visits = _dates_or_numbers(visits, name)
    if origin is None:
        if _kind(visits) == "M":
            raise InputError(
                f"{name!r} holds dates. Name the subjects' date of time 0, as origin=."
            )
        return checks.numbers(visits, name, visits.index)

    zero = _origins(subjects, origin).iloc[row].set_axis(visits.index)
    if len(visits) == 0:  # An empty column's type says nothing.
        return np.zeros(0)
    if _kind(visits) != _kind(zero):
        raise InputError(f"{name!r} and {origin!r} must both hold dates, or both numbers.")
    if _kind(visits) == "M" and (visits.dt.tz is None) != (zero.dt.tz is None):
        # The one without a time zone is taken to be on the other's clock.
        visits = visits.dt.tz_localize(None)
        zero = zero.dt.tz_localize(None)
    return checks.numbers(visits - zero, f"{name} - {origin}", visits.index)

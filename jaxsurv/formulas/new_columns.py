"""Give the columns of new rows the types of the fitted ones, so that they mean the same.

A user who predicts may type 2 for the level "2", 1 for True, or a date as text.
"""

import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas import checks
from jaxsurv.formulas.factors import extended
from jaxsurv.formulas.operators import as_text
from jaxsurv.formulas.types import PlainArray, is_factor, is_text


def like_fitted(column: pd.Series, fitted: pd.Series, keep_width: bool) -> pd.Series | PlainArray:
    """New values in the type of the fitted ones.

    With ``keep_width``, whole numbers also take the fitted number of bits. That matters only under
    ``first_meaning``, whose arithmetic is in each column's own type.
    """
    name = str(column.name)
    if is_factor(fitted):
        try:
            return extended(column, fitted.cat.categories, fitted.cat.ordered).array
        except InputError as error:
            raise InputError(f"In {name!r}, {error}.") from None
    if is_text(fitted):
        text: pd.Series = as_text(column)
        return text.array
    if fitted.dtype.kind == "M":
        return _like_dates(column, fitted)
    if is_text(column):
        return checks.numbers(column, name, column.index, open_ends=True)
    if _should_cast(column, fitted.dtype.kind, keep_width):
        return column.astype(fitted.dtype)
    return column


def _like_dates(column: pd.Series, fitted: pd.Series) -> pd.Series:
    try:
        dates = pd.to_datetime(column, format="ISO8601") if is_text(column) else column
        if dates.dt.tz or fitted.dt.tz:
            return dates.dt.tz_convert(fitted.dt.tz)
        return dates
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"{str(column.name)!r} must hold dates like the fitted {fitted.iloc[0]}."
        ) from None


def _should_cast(column: pd.Series, fitted_kind: str, keep_width: bool) -> bool:
    """Numbers are cast to and from conditions, but never so that a fraction would be lost."""
    kind = column.dtype.kind
    if kind == "b":
        return fitted_kind in "if"
    if fitted_kind == "b":
        return kind in "if" and bool(column.isin([0, 1]).all())
    return keep_width and kind == "i" and fitted_kind in "iu"

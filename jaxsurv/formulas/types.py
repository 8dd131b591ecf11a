"""Make any column one of a few plain types, so that no later step depends on how it was held.

The types are float64, int64, bool, text (objects, with None for a missing value), a factor (pandas'
categorical), dates and durations. Throughout this folder a type is known by NumPy's letter for it:
"b" for booleans, "i" and "u" for whole numbers, "f" for floats, "M" for dates, "m" for durations
and "O" for objects.
"""

import datetime
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from jaxsurv.formulas.decimals import as_typed

# A column's values without its index. pandas' own arrays hold factors, dates and durations.
PlainArray: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray


def label(value: object) -> str:
    """A value as text. A whole float has no point, so that 1 and 1.0 are one label."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def is_factor(column: object) -> TypeGuard[pd.Series]:
    """Whether it is a column that has levels."""
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def is_text(column: pd.Series) -> bool:
    """Whether a column holds labels, as text or a factor, and not numbers or dates."""
    return column.dtype.kind not in "biufmM"


def is_plain_number(column: pd.Series) -> bool:
    """Whether it is float64, int64 or bool already, so that ``plain`` has nothing to do."""
    return column.dtype in (float, "int64", bool)


def from_other_library(values: Any) -> Any:
    """A Polars or Arrow column in pandas, where NumPy would lose its levels or its time zone.

    Anything else is returned as it is. Neither library is imported, as neither need be installed.
    """
    library = type(values).__module__
    if library.startswith("pyarrow"):
        return values.to_pandas().array
    if library.startswith("polars"):
        if type(values.dtype).__name__ == "Enum":
            return pd.Categorical(values.to_list(), values.dtype.categories.to_list(), ordered=True)
        if zone := getattr(values.dtype, "time_zone", None):
            return pd.DatetimeIndex(values.to_numpy()).tz_localize("UTC").tz_convert(zone).array
    return values


def plain(column: pd.Series) -> PlainArray:
    """The values in one of the plain types.

    Whole numbers and conditions that have a missing value become floats, with NaN for it.
    """
    if isinstance(column.dtype, pd.ArrowDtype):
        return plain(column.array.__arrow_array__().to_pandas())
    if is_factor(column):
        return _plain_factor(column.array)
    if column.dtype.kind in "mM":
        return column.array
    if column.dtype.kind in "biuf":
        return _plain_numbers(column)
    return _from_objects(column.to_numpy(object))


def _plain_numbers(column: pd.Series) -> np.ndarray:
    dtype = column.dtype
    values: np.ndarray
    if not hasattr(dtype, "numpy_dtype"):
        values = np.asarray(column)
    elif column.hasnans:  # one of pandas' nullable types
        # A float keeps its width for the moment, which ``as_typed`` needs to know.
        values = column.to_numpy(dtype.numpy_dtype if dtype.kind == "f" else float, na_value=np.nan)
    else:
        values = column.to_numpy(dtype.numpy_dtype)
    if values.dtype.kind in "iu" and values.max(initial=0) <= np.iinfo(np.int64).max:
        return values.astype(np.int64, copy=False)
    if values.dtype.kind == "b" or values.dtype == float:
        return values
    return as_typed(values)


def _plain_factor(factor: pd.Categorical) -> pd.Categorical:
    """Levels that are not numbers become text. Any that then look the same are merged."""
    levels = plain(factor.categories.to_series()) if len(factor.categories) else np.zeros(0)
    if levels.dtype.kind not in "biuf":
        levels = np.array([label(level) for level in factor.categories], object)
    new_codes, levels = pd.factorize(levels)
    return pd.Categorical.from_codes(recoded(factor.codes, new_codes), levels, factor.ordered)


def _from_objects(values: np.ndarray) -> PlainArray:
    """Python objects in the plain type that holds them all, which in the last resort is text."""
    absent = pd.isna(values)
    classes = set(map(type, values[~absent]))
    values = np.where(absent, np.array(None), values)

    def all_are(*wanted: type) -> bool:
        return all(issubclass(kind, wanted) for kind in classes)

    if classes and all_are(str):
        return values
    if classes and not absent.any() and all_are(int, np.integer, np.bool_):
        whole = np.array(values.tolist())
        if whole.dtype.kind in "bi":
            return whole
        # Numbers too long for int64 are identifiers, which floats would merge. They become text.
    elif all_are(Real, Decimal, np.bool_):
        width = "float32" if classes == {np.float32} else "float64"
        return as_typed(np.where(absent, np.nan, values).astype(width))
    elif all_are(datetime.timedelta, np.timedelta64):
        return pd.to_timedelta(values).array
    elif all_are(datetime.date, np.datetime64):
        zoned = any(getattr(value, "tzinfo", None) for value in values)
        return pd.to_datetime(values, utc=zoned).array
    return np.array([None if value is None else label(value) for value in values], object)


def recoded(codes: np.ndarray, new_codes: np.ndarray | list[int]) -> np.ndarray:
    """``new_codes[codes]``, in which the code of a missing value, -1, stays -1."""
    return np.append(np.asarray(new_codes, int), -1)[codes]


def level_codes(column: pd.Series, levels: Iterable[object]) -> np.ndarray:
    """Each row's place among the levels, or -1. 2, 2.0 and "2" are one level, as are 1 and True."""
    levels = list(levels)
    # A level is known by its value and by its label. Values come last, so an exact match wins.
    places: dict[object, int] = {label(level): k for k, level in enumerate(levels)}
    places.update({level: k for k, level in enumerate(levels)})
    codes, distinct = pd.factorize(column)
    return recoded(codes, [places.get(value, places.get(label(value), -1)) for value in distinct])

"""Make any column one of a few plain types, once: see ``plain``."""

import datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.formulas.decimals import as_typed


def label(value: Any) -> str:
    """A value as text. A whole float has no point, so that 1 and 1.0 are one label."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def is_factor(column: Any) -> bool:
    """Whether it has levels."""
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def is_text(column: pd.Series) -> bool:
    """Whether a column holds labels, not numbers or dates."""
    return column.dtype.kind not in "biufmM"


def from_other_library(values: Any) -> Any:
    """A Polars or Arrow column that has levels or a time zone, in pandas; else ``values``."""
    if type(values).__module__.startswith("pyarrow"):
        return values.to_pandas().array
    if type(values).__module__.startswith("polars"):
        if type(values.dtype).__name__ == "Enum":
            return pd.Categorical(values.to_list(), values.dtype.categories.to_list(), ordered=True)
        if zone := getattr(values.dtype, "time_zone", None):
            return pd.DatetimeIndex(values.to_numpy()).tz_localize("UTC").tz_convert(zone).array
    return values


def _from_objects(values: np.ndarray) -> Any:
    absent = pd.isna(values)
    values, kinds = np.where(absent, np.array(None), values), set(map(type, values[~absent]))

    def all_are(wanted: Any) -> bool:
        return all(issubclass(kind, wanted) for kind in kinds)

    if kinds and all_are(str):
        return values
    if all_are(Real | Decimal | np.bool_):
        whole = kinds and not absent.any() and all_are(int | np.integer | np.bool_)
        if whole and np.array(values.tolist()).dtype.kind in "bi":
            return np.array(values.tolist())
        if not whole:
            narrow = kinds == {np.float32}
            return as_typed(np.where(absent, np.nan, values).astype("float32" if narrow else float))
    elif all_are(datetime.timedelta | np.timedelta64):
        return pd.to_timedelta(values).array
    elif all_are(datetime.date | np.datetime64):
        zoned = any(getattr(value, "tzinfo", None) for value in values)
        return pd.to_datetime(values, utc=zoned).array
    return np.array([value if value is None else label(value) for value in values], object)


def _factor(values: pd.Categorical) -> pd.Categorical:
    """Levels that are not numbers become text. Any that then look the same are merged."""
    levels = plain(values.categories.to_series()) if len(values.categories) else np.zeros(0)
    if levels.dtype.kind not in "biuf":
        levels = np.array([label(level) for level in values.categories], object)
    merged, levels = pd.factorize(levels)
    return pd.Categorical.from_codes(np.append(merged, -1)[values.codes], levels, values.ordered)


def plain(column: pd.Series) -> Any:
    """The values as float64, int64, bool, text, a factor, dates or durations, without the index.

    Whole numbers and conditions that have a missing value are floats.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        arrow = column.array.__arrow_array__()
        return plain(arrow.to_pandas())
    if is_factor(column):
        return _factor(column.array)
    if dtype.kind in "mM":
        return column.array
    if dtype.kind not in "biuf":
        return _from_objects(column.to_numpy(object))
    if not isinstance(dtype, np.dtype) and hasattr(dtype, "numpy_dtype"):
        held = dtype.numpy_dtype if dtype.kind == "f" or not column.hasnans else float
        values = column.to_numpy(held, **({"na_value": np.nan} if column.hasnans else {}))
    else:
        values = np.asarray(column)
    if values.dtype.kind in "iu" and values.max(initial=0) < 2**63:
        return values.astype(np.int64, copy=False)
    return values if values.dtype.kind == "b" or values.dtype == float else as_typed(values)


def level_codes(column: pd.Series, levels: Any) -> np.ndarray:
    """Each row's place among the levels, or -1. 2, 2.0 and "2" are one level, as are 1 and True."""
    codes, own = pd.factorize(column)
    places: dict[Any, int] = {}
    for key in (label, lambda value: value):  # an exact match comes last, and so wins
        places |= {key(level): k for k, level in enumerate(levels)}
    found = [places.get(value, places.get(label(value), -1)) for value in own]
    return np.array([*found, -1])[codes]

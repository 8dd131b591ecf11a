"""pandas' tables, columns and indexes as dicts of NumPy arrays, for a pickle to hold.

Unlike an archive, a pickle can hold any Python object, so every label keeps its own type.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

# Which keys such a dict has says what it stands for. Stored pickles hold them, so they must stay.
Plain = dict[str, Any]


def _plain_values(values: pd.Series | pd.Index | ExtensionArray) -> Plain:
    """The values as a NumPy array, with what else is needed to give them their type again."""
    dtype = values.dtype
    array = values if isinstance(values, ExtensionArray) else values.array
    if isinstance(dtype, np.dtype):
        return {"values": np.asarray(values)}
    if isinstance(dtype, pd.CategoricalDtype):
        levels = _plain_index(dtype.categories)
        return {"values": np.asarray(array.codes), "levels": levels, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"values": np.asarray(array.tz_convert(None)), "zone": dtype.tz}
    if isinstance(dtype, pd.ArrowDtype):
        # The reader may lack pyarrow. Given no dtype, it infers the nearest of pandas' own.
        return {"values": array.to_numpy(object, na_value=None), "dtype": None}
    objects = np.array(array.astype(object))
    objects[array.isna()] = None  # pandas' markers of a missing value are pandas' objects too.
    # A string type's full name may ask for pyarrow.
    return {"values": objects, "dtype": "string" if dtype.name == "string" else str(dtype)}


def _values(plain: Plain) -> np.ndarray | ExtensionArray:
    """The inverse of ``_plain_values``."""
    values = plain["values"]
    if "levels" in plain:
        return pd.Categorical.from_codes(values, _index(plain["levels"]), plain["ordered"])
    if "zone" in plain:
        return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(plain["zone"]).array
    if "dtype" not in plain:
        return values
    if plain["dtype"] == "str" and pd.Series([""]).dtype == object:
        # Before pandas 3, text is held as objects, and the dtype "str" would spell out None.
        return values
    return pd.array(values.tolist(), plain["dtype"])


def _plain_index(index: pd.Index) -> Plain:
    if isinstance(index, pd.RangeIndex):
        return {"range": (index.start, index.stop, index.step), "name": index.name}
    if isinstance(index, pd.MultiIndex):
        levels = [_plain_index(level) for level in index.levels]
        return {
            "multi": levels,
            "codes": [np.asarray(codes) for codes in index.codes],
            "names": list(index.names),
        }
    return {**_plain_values(index), "name": index.name}


def _index(plain: Plain) -> pd.Index:
    """The inverse of ``_plain_index``."""
    if "range" in plain:
        return pd.RangeIndex(*plain["range"], name=plain["name"])
    if "multi" in plain:
        levels = [_index(level) for level in plain["multi"]]
        return pd.MultiIndex(levels, plain["codes"], names=plain["names"])
    values = _values(plain)
    # Left to itself, pandas would infer another dtype, and make a MultiIndex of tuples.
    return pd.Index(values, values.dtype, name=plain["name"], tupleize_cols=False)


def _column(plain: Plain, index: pd.Index) -> pd.Series:
    values = _values(plain)
    return pd.Series(values, index, values.dtype, copy=True)


def to_plain(value: object) -> Plain | None:
    """A DataFrame, Series, Index or array of pandas' in plain form; None for anything else."""
    if isinstance(value, pd.DataFrame):
        return {
            "kind": "frame",
            "index": _plain_index(value.index),
            "names": _plain_index(value.columns),
            "columns": [_plain_values(column) for _, column in value.items()],
        }
    if isinstance(value, pd.Series):
        index = _plain_index(value.index)
        return {"kind": "series", "index": index, "name": value.name, **_plain_values(value)}
    if isinstance(value, pd.Index):
        return {"kind": "index", **_plain_index(value)}
    if isinstance(value, ExtensionArray):
        return {"kind": "array", **_plain_values(value)}
    return None


def from_plain(plain: Plain) -> pd.DataFrame | pd.Series | pd.Index | ExtensionArray:
    """The inverse of ``to_plain``."""
    if plain["kind"] == "index":
        return _index(plain)
    if plain["kind"] == "array":
        return _values(plain)
    index = _index(plain["index"])
    if plain["kind"] == "series":
        series = _column(plain, index)
        series.name = plain["name"]
        return series
    # Labels may repeat, so the table is built by position and labelled afterwards.
    rows = pd.RangeIndex(len(index))
    columns = {k: _column(column, rows) for k, column in enumerate(plain["columns"])}
    frame = pd.DataFrame(columns, rows, copy=False)
    frame.index = index
    frame.columns = _index(plain["names"])
    return frame

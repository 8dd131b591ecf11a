"""DataFrames inside an archive: numbers as arrays, anything else as codes and a list of levels."""

from collections.abc import Hashable, Mapping
from datetime import tzinfo
from typing import TypedDict

import numpy as np
import pandas as pd

# NumPy's letters for booleans, signed and unsigned integers, floats, durations and dates.
_KINDS_STORED_AS_THEY_ARE = "biufmM"


class ColumnHeader(TypedDict, total=False):
    """What an archive's header says of a column. Only the name is always there."""

    name: Hashable
    levels: list[bool | int | float | str]  # The array then holds codes, with -1 for missing.
    categorical: bool
    ordered: bool
    zone: str  # The array then holds instants in UTC.


def _for_json(level: object) -> bool | int | float | str:
    """A level as a number if it is one, and otherwise as text."""
    if isinstance(level, np.generic):
        level = level.item()
    return level if isinstance(level, bool | int | float | str) else str(level)


def _zone_name(zone: tzinfo) -> str:
    """A time zone's name, if pandas can find it by that. Otherwise UTC keeps the same instants."""
    try:
        return str(pd.Timestamp(0, tz=str(zone)).tz)
    except (KeyError, ValueError):
        return "UTC"


def _pack_column(name: Hashable, column: pd.Series) -> tuple[ColumnHeader, np.ndarray]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = [_for_json(level) for level in dtype.categories]
        header = ColumnHeader(
            name=name, levels=levels, categorical=True, ordered=bool(dtype.ordered)
        )
        return header, column.cat.codes.to_numpy()
    if isinstance(dtype, pd.DatetimeTZDtype):
        in_utc = column.dt.tz_convert(None).to_numpy()
        return ColumnHeader(name=name, zone=_zone_name(dtype.tz)), in_utc
    if isinstance(dtype, np.dtype) and dtype.kind in _KINDS_STORED_AS_THEY_ARE:
        return ColumnHeader(name=name), column.to_numpy()
    # An array of Python objects could be stored only by pickling it.
    codes, distinct = pd.factorize(column)
    levels = [_for_json(level) for level in distinct]
    return ColumnHeader(name=name, levels=levels, categorical=False), codes


def _unpack_column(
    header: ColumnHeader, values: np.ndarray
) -> np.ndarray | pd.Categorical | pd.DatetimeIndex | list[object]:
    if header.get("categorical"):
        return pd.Categorical.from_codes(values, header["levels"], header.get("ordered", False))
    if "zone" in header:
        return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(header["zone"])
    if "levels" in header:
        # The code -1 picks the None at the end. From a list, pandas infers the column's type.
        return np.array([*header["levels"], None], object)[values].tolist()
    return values


def pack_frame(name: str, frame: pd.DataFrame, arrays: dict[str, np.ndarray]) -> list[ColumnHeader]:
    """Add the columns to ``arrays`` as "name/0", "name/1" and so on, and return their headers.

    The index is not stored.
    """
    headers = []
    for position, (title, column) in enumerate(frame.items()):
        header, values = _pack_column(title, column)
        headers.append(header)
        arrays[f"{name}/{position}"] = values
    return headers


def unpack_frame(
    name: str, headers: list[ColumnHeader], arrays: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """The inverse of ``pack_frame``."""
    columns = {
        header["name"]: _unpack_column(header, arrays[f"{name}/{position}"])
        for position, header in enumerate(headers)
    }
    return pd.DataFrame(columns)

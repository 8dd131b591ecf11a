"""DataFrames inside an archive: numbers as arrays, anything else as codes and a list of levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float | str) else str(value)


def _zone(zone: Any) -> str:
    """Its name, if pandas can find it by that. The instants are the same in UTC."""
    try:
        return str(pd.Timestamp(0, tz=str(zone)).tz)
    except (KeyError, ValueError):
        return "UTC"


def pack_frame(name: str, frame: pd.DataFrame, arrays: dict[str, np.ndarray]) -> list[Any]:
    """Add the columns to ``arrays``, and return their description for the header."""
    described = []
    for position, (title, column) in enumerate(frame.items()):
        entry: dict[str, Any] = {"name": title}
        if isinstance(column.dtype, pd.CategoricalDtype):
            values, levels = column.cat.codes.to_numpy(), column.cat.categories
            entry.update(
                levels=[*map(_plain, levels)], categorical=True, ordered=bool(column.cat.ordered)
            )
        elif isinstance(column.dtype, pd.DatetimeTZDtype):
            values, entry["zone"] = column.dt.tz_convert(None).to_numpy(), _zone(column.dt.tz)
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufmM":
            values = column.to_numpy()
        else:
            values, levels = pd.factorize(column)
            entry.update(levels=[*map(_plain, levels)], categorical=False)
        arrays[f"{name}/{position}"] = values
        described.append(entry)
    return described


def unpack_frame(name: str, described: list[Any], arrays: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The inverse of ``pack_frame``."""
    columns = {}
    for position, entry in enumerate(described):
        values: Any = arrays[f"{name}/{position}"]
        if entry.get("categorical"):
            values = pd.Categorical.from_codes(values, entry["levels"], entry.get("ordered", False))
        elif "zone" in entry:
            values = pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(entry["zone"])
        elif "levels" in entry:
            values = np.array([*entry["levels"], None], object)[values].tolist()
        columns[entry["name"]] = values
    return pd.DataFrame(columns)

"""The format ``jaxsurv.fit``. docs/formats.md describes it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.storage.archive import write_archive
from jaxsurv.storage.dataframes import pack_frame, unpack_frame


class StoredFit(NamedTuple):
    """A fit's estimates, and what builds its terms again. In a file, a family is its name."""

    formula: str
    table: pd.DataFrame
    dropped: int
    options: dict[str, Any]
    numbers: dict[str, np.ndarray]
    names: list[str] | None  # of the parameters, as a check
    meaning: int = 1  # of the formula; version 1 of the format did not say


def write_fit(path: Path, model: str, built_in: bool, fit: StoredFit) -> None:
    """``built_in`` says whether the family, if there is one, is one of ours."""
    arrays, index = dict(fit.numbers), pd.DataFrame({"row": fit.table.index.to_flat_index()})
    header = {
        "model": model,
        "formula": fit.formula,
        "options": {name: getattr(value, "name", value) for name, value in fit.options.items()},
        "built_in": built_in,
        "names": fit.names,
        "meaning": fit.meaning,
        "dropped": fit.dropped,
        "table": pack_frame("table", fit.table, arrays),
        "index": pack_frame("index", index, arrays),
    }
    write_archive(path, "fit", header, arrays)


def read_fit(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[str, bool, StoredFit]:
    """The arguments of ``write_fit``, from what ``read_archive`` gives."""
    table = unpack_frame("table", header["table"], arrays)
    table.index = unpack_frame("index", header["index"], arrays)["row"].to_numpy()
    numbers = {name: values for name, values in arrays.items() if "/" not in name}
    own = {name: header[name] for name in ("formula", "dropped", "options", "names")}
    own["meaning"] = header.get("meaning", 1)
    return header["model"], header["built_in"], StoredFit(table=table, numbers=numbers, **own)


def with_dates(table: pd.DataFrame) -> pd.DataFrame:
    """Read back the durations, zoned dates and ``datetime.date`` that version 1 wrote as text."""
    table = table.copy()
    for name, column in table.items():
        words = column.dropna().astype(str) if column.dtype.kind == "O" else pd.Series(["-"])
        if words.str.fullmatch(r"-?\d+ days?,? \+?\d\d?:\d\d:[\d.]+").all():
            table[name] = pd.to_timedelta(column)
        elif words.str.fullmatch(r"\d{4}-\d\d-\d\d( [\d:.]+[-+]\d\d:\d\d)?").all():
            table[name] = pd.to_datetime(column, format="ISO8601", utc=len(words.iloc[0]) > 10)
    return table

"""The format ``jaxsurv.fit``. docs/formats.md describes it."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxsurv.storage.archive import Arrays, Header, write_archive
from jaxsurv.storage.dataframes import pack_frame, unpack_frame

# How version 1 wrote a duration, such as "3 days 04:00:00", and a date with or without a zone.
_DURATION = r"-?\d+ days?,? \+?\d\d?:\d\d:[\d.]+"
_DATE = r"\d{4}-\d\d-\d\d( [\d:.]+[-+]\d\d:\d\d)?"


class StoredFit(NamedTuple):
    """A fit's estimates, and what is needed to build its terms again."""

    formula: str
    table: pd.DataFrame  # the rows and columns that the fit used
    dropped: int  # how many other rows the data had
    options: dict[str, Any]  # the estimator's arguments; in a file, a family is its name
    numbers: Arrays
    names: list[str] | None  # the parameters' names, as a check on the rebuilt terms
    meaning: int = 1  # how the formula is read; version 1 of the format did not say


def write_fit(path: Path, model: str, built_in: bool, fit: StoredFit) -> None:
    """Store a fit of the estimator that the format calls ``model``.

    ``built_in`` says whether the family, if there is one, can be made again from its name.
    """
    arrays = dict(fit.numbers)
    index = pd.DataFrame({"row": fit.table.index.to_flat_index()})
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


def read_fit(header: Header, arrays: Arrays) -> tuple[str, bool, StoredFit]:
    """The ``model``, ``built_in`` and ``fit`` of ``write_fit``, from a file's header and arrays."""
    table = unpack_frame("table", header["table"], arrays)
    table.index = unpack_frame("index", header["index"], arrays)["row"].to_numpy()
    fit = StoredFit(
        formula=header["formula"],
        table=table,
        dropped=header["dropped"],
        options=header["options"],
        # Only the tables' columns have a slash in their names.
        numbers={name: values for name, values in arrays.items() if "/" not in name},
        names=header["names"],
        meaning=header.get("meaning", 1),
    )
    return header["model"], header["built_in"], fit


def with_dates(table: pd.DataFrame) -> pd.DataFrame:
    """Read back the durations, zoned dates and ``datetime.date`` that version 1 wrote as text."""
    table = table.copy()
    for name, column in table.items():
        if column.dtype.kind != "O":
            continue
        text = column.dropna().astype(str)
        if text.str.fullmatch(_DURATION).all():
            table[name] = pd.to_timedelta(column)
        elif text.str.fullmatch(_DATE).all():
            has_zone = len(text.iloc[0]) > len("2020-03-31")
            table[name] = pd.to_datetime(column, format="ISO8601", utc=has_zone)
    return table

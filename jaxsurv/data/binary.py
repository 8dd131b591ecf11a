"""Excel, Parquet, SAS, Stata and SPSS files, through optional libraries."""

import datetime
import importlib
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsurv.data.delimited import Grid
from jaxsurv.data.layout import clean, wanted_in
from jaxsurv.errors import InputError, one_of

MOST_BYTES = 1 << 30
STATISTICAL = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
}


@contextmanager
def _library(name: str, extra: str, kind: str) -> Iterator[Any]:
    try:
        module = importlib.import_module(name)
    except ImportError as error:
        message = f"Reading {kind} needs {name}: install jaxsurv's [{extra}] extra."
        raise InputError(message) from error
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield module
    except InputError:
        raise
    except Exception as error:  # each library has its own
        raise InputError(f"The file cannot be read as {kind}: {error}") from error


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        text = repr(int(value) if value.is_integer() else value)
        return text + "e0" * (text[-4:-3] == ".")  # a stored 1.234 is not a thousand
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return _as_text(value / datetime.timedelta(days=1))
    return "" if value is None else str(value)


def read_workbook(content: bytes, sheet: str | None, wanted: Sequence[str]) -> Grid:
    """The named sheet, or the only one that holds the wanted columns, as text."""
    with _library("openpyxl", "excel", "an Excel workbook") as openpyxl:
        if sum(i.file_size for i in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MOST_BYTES:
            raise InputError("The workbook unpacks to more than 1 GB. Save it as Parquet.")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        if sheet is not None:
            one_of("sheet", sheet, book.sheetnames)
        grids = {}
        for page in book.worksheets if sheet is None else [book[sheet]]:
            page.reset_dimensions()
            rows = enumerate(page.iter_rows(values_only=True), 1)
            grid = [(line, [*map(_as_text, row)]) for line, row in rows]
            if any(any(row) for _, row in grid):
                grids[page.title] = grid

    def score(grid: Grid) -> tuple[int, bool]:
        named = max(wanted_in([*map(clean, row)], wanted) for _, row in grid[:100])
        return named, sum(sum(map(bool, row)) > 1 for _, row in grid[:100]) > 2  # more than notes

    best = max(map(score, grids.values()), default=None)
    names = [name for name, grid in grids.items() if score(grid) == best]
    if len(names) > 1:
        raise InputError(f"The sheets {names} could each be the data. Give sheet= (--sheet).")
    return grids[names[0]] if names else []


def read_typed(path: Path, encoding: str | None) -> pd.DataFrame:
    """A file whose columns have their own types. Value labels are not applied."""
    if path.suffix.lower() in STATISTICAL:
        with _library("pyreadstat", "stats", "a SAS, Stata or SPSS file") as pyreadstat:
            read = getattr(pyreadstat, STATISTICAL[path.suffix.lower()])
            options = {"encoding": encoding} if encoding else {}
            table = read(str(path), dates_as_pandas_datetime=True, **options)[0]
            table = table.replace("", None)  # how these programs write missing text
    else:
        with _library("pyarrow.parquet", "parquet", "Parquet") as parquet:
            table = parquet.read_table(path).to_pandas(date_as_object=False, ignore_metadata=True)
    return table.rename(columns=lambda name: clean(str(name)))

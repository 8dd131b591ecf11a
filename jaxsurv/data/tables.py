"""One reader for tables as people save them, and one writer."""

import io
import re
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxsurv.data import cells, delimited, layout, packed, regular, typed, workbooks
from jaxsurv.data.names import matching
from jaxsurv.errors import InputError, one_of
from jaxsurv.memory import available_memory

_SURVEYED_LINES = 2200  # enough to hold the header and the rows that settle the file's style
_BYTES_A_CHARACTER = 45  # of memory, at worst, when the rows are read one by one
_PARQUET_SIGNATURE = b"PAR1"  # at both ends of the file
_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"  # an encrypted xlsx has it too
# The csv module quotes a cell that holds any character of the row's ending. This ending holds the
# other separators, so whichever one a spreadsheet assumes, it does not split the text.
_ROW_END = "\r;\t|\x1e\n"


def read_table(
    path: str | Path,
    *,
    columns: Sequence[str] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    missing_values: Sequence[str] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, xlsx, Parquet, SAS, Stata, SPSS or R data. Nothing ambiguous is guessed.

    Most files need only ``path``. If one could be read in two ways, the error names the argument
    that settles it.

    Args:
        path: A local file, which may be packed by gzip, bzip2, xz or zip.
        columns: The names of the columns that matter; by default, all. They help to find the header
            and the sheet. The other columns of a text file or workbook are returned as text, so
            they cannot cause a refusal.
        sep: The separator, as one character or "tab". By default it is detected, among tab,
            semicolon, bar, comma and space.
        decimal: "." or ",", needed only if every number could be read both ways, as 1,234 can.
        dates: "dmy" or "mdy", needed only if every date could, as 03/04/2020 can, or if the years
            have two digits.
        encoding: A name such as "cp1250", needed for code pages other than Windows-1252. UTF-8,
            UTF-16 and UTF-32 are detected.
        header: The line that holds the column names, counted from 1. By default it is detected.
        sheet: The name of a workbook's sheet, or of a data frame in an R file. By default it is the
            only one that could be the data.
        missing_values: More spellings of a missing value, such as "-999", besides the usual ones
            such as NA and an empty cell. Letter case does not matter.

    Returns:
        A pandas table with its rows numbered from 0. Each column holds numbers, booleans, dates or
        text, or has the type that a format such as Parquet gives it.
    """
    path = Path(path)
    wanted = [columns] if isinstance(columns, str) else list(columns or ())
    one_of("decimal mark", decimal, [None, ".", ","])
    one_of("order of dates", dates, [None, "dmy", "mdy"])
    if path.is_dir() or not path.exists():
        raise InputError(f"There is no file {path}.")
    codes = [missing_values] if isinstance(missing_values, str | int | float) else missing_values
    stated = cells.Style(decimal, dates, frozenset(str(code).strip().lower() for code in codes))

    # These are read straight from the disk, and so have no limit on their size.
    if path.suffix.lower() in typed.STATISTICAL:
        return typed.finished(typed.read_statistical(path, encoding), stated)
    if path.suffix.lower() in typed.PARQUET:
        return typed.finished(typed.read_parquet(path), stated)

    content, ending = packed.unpacked(path)
    table = _typed_table(content, ending, encoding, sheet, wanted)
    if table is not None:
        return typed.finished(table, stated)
    if content.startswith(_OLD_OFFICE_SIGNATURE):
        raise InputError(f"{path} is encrypted, or an old .xls. Save it as xlsx or CSV.")
    reader = _TextReader(wanted, converts_all=columns is None, header=header, stated=stated)
    if content.startswith(packed.ZIP_SIGNATURE):
        return reader.of_grid(workbooks.read_workbook(content, sheet, wanted), sep=None)
    text = delimited.decode(content, encoding)
    del content  # it can be 1 GB
    return reader.of_text(text, sep)


def _typed_table(
    content: bytes, ending: str, encoding: str | None, sheet: str | None, wanted: list[str]
) -> pd.DataFrame | None:
    """The table, if the content is in a format whose columns have their own types."""
    if ending in typed.STATISTICAL:
        with tempfile.TemporaryDirectory() as folder:  # pyreadstat is given a path
            copy = Path(folder, f"unpacked{ending}")
            copy.write_bytes(content)
            return typed.read_statistical(copy, encoding)
    signed = content.startswith(_PARQUET_SIGNATURE) and content.endswith(_PARQUET_SIGNATURE)
    if ending in typed.PARQUET or signed:
        return typed.read_parquet(io.BytesIO(content))
    if ending in typed.R_FILES:
        return typed.read_r(content, ending, sheet, wanted)
    return None


class _Survey(NamedTuple):
    """What is known of a grid before any of its cells is converted."""

    body: pd.DataFrame  # as ``layout.body`` gives it
    inferred: cells.Style
    to_convert: set[str]  # the names of the columns that are to get their types


class _TextReader(NamedTuple):
    """Finds the table in cells of text, and gives the wanted columns, or all, their types."""

    wanted: list[str]
    converts_all: bool
    header: int | None
    stated: cells.Style

    def of_text(self, text: str, sep: str | None) -> pd.DataFrame:
        """A long text is tried in the fast way first."""
        line_ends = [match.end() for match in islice(re.finditer("\n", text), _SURVEYED_LINES + 1)]
        if len(line_ends) > _SURVEYED_LINES:
            # After any trouble the slow way decides, and it knows the line on which a fault is.
            with suppress(regular.Irregular, InputError, UnicodeError):
                return self._of_regular_text(text, sep, line_starts=[0, *line_ends])
        available = available_memory()
        if _BYTES_A_CHARACTER * len(text) > available:
            raise InputError(
                f"The file is irregular and must be read row by row, but {available / 1e9:.1f} GB "
                "of memory is too little for that. Save it as plain CSV or as Parquet."
            )
        grid, sep = delimited.split(text, sep)
        return self.of_grid(grid, sep)

    def of_grid(self, grid: delimited.Grid, sep: str | None) -> pd.DataFrame:
        """The slow way, cell by cell. A workbook has no ``sep``."""
        body, inferred, to_convert = self._survey(grid, sep)
        columns = [
            cells.convert(column, self.stated, inferred)
            if name in to_convert
            else column.to_numpy()
            for name, column in body.items()
        ]
        return _table(columns, body.columns)

    def _of_regular_text(self, text: str, sep: str | None, line_starts: list[int]) -> pd.DataFrame:
        """The fast way: survey the lines whose starts are given, and let pandas read the whole."""
        # Warnings are held back until this way has worked, or the slow one would repeat them.
        with warnings.catch_warnings(record=True, action="always") as held_back:
            grid, sep = delimited.split(text[: line_starts[-1]], sep)
            top, inferred, to_convert = self._survey(grid, sep)
        # The survey's last line is not the file's, so it must not have been taken for a total.
        dropped_total = any("left out" in str(warning.message) for warning in held_back)
        has_lone_returns = text.count("\r") != text.count("\r\n")  # these would end lines too
        if dropped_total or has_lone_returns:
            raise regular.Irregular

        first_line, names = top.index[0], top.attrs["names"]
        body, total = regular.rows_alone(text[line_starts[first_line - 1] :].encode(), sep, names)
        columns = regular.read_body(body, sep, names, top, self.stated, inferred, to_convert)
        for warning in held_back:
            warnings.warn(warning.message, stacklevel=4)
        if total is not None:
            layout.warn_of_total(first_line + total.offset, total.label)
        return _table(columns, top.columns)

    def _survey(self, grid: delimited.Grid, sep: str | None) -> _Survey:
        body = layout.body(grid, self.wanted, self.header)
        # Semicolons usually go with decimal commas, and then 1.234 may well be a thousand.
        default_decimal = None if sep == ";" else cells.USUAL
        inferred = cells.infer_style(body, self.stated, default_decimal, from_workbook=sep is None)
        if self.converts_all:
            return _Survey(body, inferred, set(body.columns))
        to_convert = {header for name in self.wanted for header in matching(name, body.columns)}
        if len(to_convert) < len(self.wanted):
            # A wanted name may be among those that were not decoded. Converting them says so.
            to_convert.update(filter(delimited.UNDECODED.search, body.columns))
        return _Survey(body, inferred, to_convert)


def _printable(text: str) -> str:
    """With the usual sign of an unknown character for each byte that was not decoded."""
    return delimited.UNDECODED.sub("\ufffd", text)


def _table(columns: list[cells.Converted], names: Iterable[str]) -> pd.DataFrame:
    # An array keeps its type, so that pandas leaves alone the text that was not converted.
    by_position = {
        position: pd.Series(values, dtype=getattr(values, "dtype", None), copy=False)
        for position, values in enumerate(columns)
    }
    # The names come last, since two of them may be the same.
    return pd.DataFrame(by_position, copy=False).set_axis(list(map(_printable, names)), axis=1)


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula, unless a quote precedes it."""
    if not isinstance(value, str):
        return value
    text = _printable(value)
    like_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if like_formula and not cells.is_number(text) else text


def _inert_column(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biufmM":  # numbers, booleans, dates and durations hold no text
        return column
    return pd.Series([_inert(value) for value in column], column.index, object)


def csv_text(table: pd.DataFrame) -> str:
    """The table as CSV, without its index, in which no text can become a spreadsheet formula."""
    safe = pd.concat([_inert_column(column) for _, column in table.items()], axis=1)
    header = [_inert(name) for name in table.columns]
    text: str = safe.to_csv(index=False, header=header, lineterminator=_ROW_END)
    return text.replace(_ROW_END, "\n")

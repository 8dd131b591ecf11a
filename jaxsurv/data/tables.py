"""One reader for tables as people save them, and one writer."""

import io
import re
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxsurv.data import cells, delimited, layout, packed, regular, typed, workbooks
from jaxsurv.data.names import matching
from jaxsurv.errors import InputError, one_of
from jaxsurv.memory import available_memory

_SURVEYED_LINES = 2200  # enough to hold the header and the rows that settle the file's style
_BYTES_A_CHARACTER = 45  # when the rows are read one by one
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

    Args:
        path: A local file, which may be packed by gzip, bzip2, xz or zip.
        columns: The columns that matter. They help to find the header and the sheet, and the other
            columns of a text file or workbook stay as text, so they cannot cause a refusal.
        sep: The separator. Tab, semicolon, bar, comma and space are detected.
        decimal: "." or ",", needed only if every number could be read both ways, as 1,234 can.
        dates: "dmy" or "mdy", needed only if every date could, as 03/04/2020 can.
        encoding: Needed for code pages other than Windows-1252. UTF-8, -16 and -32 are detected.
        header: The line that holds the column names, counted from 1.
        sheet: The name of a workbook's sheet, or of a data frame in an R file.
        missing_values: More spellings of a missing value, such as "-999".
    """
    path, wanted = Path(path), [columns] if isinstance(columns, str) else list(columns or ())
    one_of("decimal mark", decimal, [None, ".", ","])
    one_of("order of dates", dates, [None, "dmy", "mdy"])
    if path.is_dir() or not path.exists():
        raise InputError(f"There is no file {path}.")
    missing = [missing_values] if isinstance(missing_values, str | int | float) else missing_values
    given = cells.Style(decimal, dates, frozenset(str(word).strip().lower() for word in missing))
    on_disk = path.suffix.lower() in (*typed.STATISTICAL, *typed.PARQUET)
    content, ending = (b"", path.suffix.lower()) if on_disk else packed.unpacked(path)
    if ending in typed.STATISTICAL:
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, f"unpacked{ending}")).write_bytes(content)
            table = typed.read_statistical(path if on_disk else copy, encoding)
    elif ending in typed.PARQUET or (content.startswith(b"PAR1") and content.endswith(b"PAR1")):
        table = typed.read_parquet(path if on_disk else io.BytesIO(content))
    elif ending in typed.R_FILES:
        table = typed.read_r(content, ending, sheet, wanted)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is encrypted, or an old .xls. Save it as xlsx or CSV.")
    else:
        reader = _TextReader(wanted, columns is None, header, given)
        if content.startswith(b"PK\x03\x04"):
            return reader.of_grid(workbooks.read_workbook(content, sheet, wanted), None)
        text = delimited.decode(content, encoding)
        del content
        return reader.of_text(text, sep)
    return typed.finished(table, given.missing, given.missing_numbers())


class _TextReader(NamedTuple):
    """Finds the table in cells of text, and gives the wanted columns, or all, their types."""

    wanted: list[str]
    converts_all: bool
    header: int | None
    given: cells.Style

    def _survey(self, grid: delimited.Grid, sep: str | None) -> tuple[Any, cells.Style, set[str]]:
        """The cells, the file's style, and the columns to convert. A workbook has no ``sep``."""
        text = layout.body(grid, self.wanted, self.header)
        seen = cells.infer_style(text, self.given, None if sep == ";" else "usual", sep is None)
        used = {column for name in self.wanted for column in matching(name, text.columns)}
        if len(used) < len(self.wanted):  # perhaps its name is among those that were not decoded
            used |= set(filter(delimited.UNDECODED.search, text.columns))
        return text, seen, set(text.columns) if self.converts_all else used

    def of_grid(self, grid: delimited.Grid, sep: str | None) -> pd.DataFrame:
        text, seen, used = self._survey(grid, sep)
        columns = [
            cells.convert(column, self.given, seen) if name in used else column.to_numpy()
            for name, column in text.items()
        ]
        return _table(columns, text.columns)

    def of_text(self, text: str, sep: str | None) -> pd.DataFrame:
        lines = [line.end() for line in islice(re.finditer("\n", text), _SURVEYED_LINES + 1)]
        if len(lines) > _SURVEYED_LINES:
            with suppress(regular.Irregular, InputError, UnicodeError):
                return self._of_regular_text(text, sep, [0, *lines])
        if _BYTES_A_CHARACTER * len(text) > (available := available_memory()):
            raise InputError(
                f"The file is irregular and must be read row by row, but {available / 1e9:.1f} GB "
                "of memory is too little for that. Save it as plain CSV or as Parquet."
            )
        return self.of_grid(*delimited.split(text, sep))

    def _of_regular_text(self, text: str, sep: str | None, starts: list[int]) -> pd.DataFrame:
        with warnings.catch_warnings(record=True, action="always") as caught:
            grid, sep = delimited.split(text[: starts[-1]], sep)
            top, seen, used = self._survey(grid, sep)
        labelled = any("left out" in str(warning.message) for warning in caught)
        if text.count("\r") != text.count("\r\n") or labelled:
            raise regular.Irregular
        first, names = top.index[0], top.attrs["names"]
        body, total = regular.rows_alone(text[starts[first - 1] :].encode(), sep, names)
        columns = regular.read_body(body, sep, names, top, self.given, seen, used.__contains__)
        for warning in caught:
            warnings.warn(warning.message, stacklevel=4)
        if total:
            layout.warn_of_total(first + total[0], total[1])
        return _table(columns, top.columns)


def _table(columns: list[Any], names: Any) -> pd.DataFrame:
    series = {
        k: pd.Series(a, dtype=getattr(a, "dtype", None), copy=False) for k, a in enumerate(columns)
    }
    titles = [delimited.UNDECODED.sub("\ufffd", name) for name in names]
    return pd.DataFrame(series, copy=False).set_axis(titles, axis=1)


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula, unless a quote precedes it."""
    if not isinstance(value, str):
        return value
    value = delimited.UNDECODED.sub("\ufffd", value)
    starts = value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r")
    return f"'{value}" if starts and not cells.is_number(value) else value


def csv_text(table: pd.DataFrame) -> str:
    """CSV in which no text can become a spreadsheet formula."""
    columns = [
        column
        if column.dtype.kind in "biufmM"
        else pd.Series([*map(_inert, column)], table.index, object)
        for _, column in table.items()
    ]
    safe = pd.concat(columns, axis=1)
    # The csv module quotes a cell that holds any character of the row's ending. So whichever
    # separator a spreadsheet assumes, it does not split the text.
    text = safe.to_csv(index=False, header=[*map(_inert, table.columns)], lineterminator=_ROW_END)
    return text.replace(_ROW_END, "\n")  # type: ignore[no-any-return]

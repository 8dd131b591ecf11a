"""One reader for tables as people save them, and one writer."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from jaxsurv.data import binary, cells, delimited, layout
from jaxsurv.data.names import matching
from jaxsurv.errors import InputError, one_of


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
    """Read CSV, TSV, xlsx, Parquet, SAS, Stata or SPSS. What is ambiguous is refused, not guessed.

    Args:
        path: A local file.
        columns: The columns that matter. They help to find the header and the sheet, and the other
            columns of a text file or workbook stay as text, so they cannot cause a refusal.
        sep: The separator. Tab, semicolon, bar, comma and space are detected.
        decimal: "." or ",", needed only if every number could be read both ways, as 1,234 can.
        dates: "dmy" or "mdy", needed only if every date could, as 03/04/2020 can.
        encoding: Needed for code pages other than Windows-1252. UTF-8, -16 and -32 are detected.
        header: The line that holds the column names, counted from 1.
        sheet: The name of a workbook's sheet.
        missing_values: More spellings of a missing value, such as "-999".
    """
    path, wanted = Path(path), [columns] if isinstance(columns, str) else list(columns or ())
    one_of("decimal mark", decimal, [None, ".", ","])
    one_of("order of dates", dates, [None, "dmy", "mdy"])
    if path.is_dir() or not path.exists():
        raise InputError(f"There is no file {path}.")
    if path.suffix.lower() in (*binary.STATISTICAL, ".parquet", ".pq"):
        return binary.read_typed(path, encoding)
    with path.open("rb") as file:
        content = b"" if path.stat().st_size > binary.MOST_BYTES else file.read(binary.MOST_BYTES)
    if max(path.stat().st_size, len(content) + 1) > binary.MOST_BYTES:
        raise InputError(f"{path} is larger than 1 GB, the limit for text. Save it as Parquet.")
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return binary.read_typed(path, encoding)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is compressed, encrypted or an old .xls. Save it as xlsx or CSV.")

    workbook = content.startswith(b"PK\x03\x04")
    if workbook:
        grid = binary.read_workbook(content, sheet, wanted)
        width = max((len(row) for _, row in grid), default=0)
        grid = [(line, row + [""] * (width - len(row))) for line, row in grid]
    else:
        grid, sep = delimited.split(delimited.decode(content, encoding), sep)
    text = layout.body(grid, wanted, header)

    missing = [missing_values] if isinstance(missing_values, str) else missing_values
    given = cells.Style(decimal, dates, frozenset(str(word).strip().lower() for word in missing))
    seen = cells.infer_style(text, given, None if sep == ";" else "usual", typed=workbook)
    used = {column for name in wanted for column in matching(name, text.columns)}
    if len(used) < len(wanted):  # perhaps its name is among those that could not be decoded
        used |= set(filter(delimited.UNDECODED.search, text.columns))
    typed = [
        cells.convert(column, given, seen) if columns is None or name in used else column.to_numpy()
        for name, column in text.items()
    ]
    series = [pd.Series(a, dtype=getattr(a, "dtype", None)) for a in typed]
    names = [delimited.UNDECODED.sub("\ufffd", name) for name in text.columns]
    return pd.concat(series, axis=1).set_axis(names, axis=1)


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
    return safe.to_csv(index=False, header=[*map(_inert, table.columns)], lineterminator="\n")

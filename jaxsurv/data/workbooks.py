"""An Excel sheet as a grid of text."""

import datetime
import io
import re
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import Any

from jaxsurv.data.cells import UNCOMPUTED, is_number
from jaxsurv.data.delimited import Grid
from jaxsurv.data.layout import clean, wanted_in
from jaxsurv.data.libraries import library
from jaxsurv.data.packed import MOST_BYTES
from jaxsurv.errors import InputError, one_of

_MOST_CELLS = 50_000_000
# A cell that has a formula, whose stored value is empty and is not text.
_NO_STORED_VALUE = re.compile(
    rb'<(?:\w+:)?c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*>\s*'
    rb"<(?:\w+:)?f\b(?:[^>]*/>|[^<]*</[\w:]+>)\s*"
    rb"(?:<[\w:]*v\s*/>|<[\w:]*v></[\w:]*v>)?\s*</(?:\w+:)?c>"
)
Cells = dict[int, dict[int, str]]  # by row and column; only those that hold something


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        text = repr(int(value) if value.is_integer() else value)
        return text + "e0" * (text[-4:-3] == ".")  # a stored 1.234 is not a thousand
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return _as_text(value / datetime.timedelta(days=1))
    return str(value)


def _check_size(rows: int, columns: int) -> None:
    if rows * columns > _MOST_CELLS:
        raise InputError(
            f"The sheet has more than {_MOST_CELLS:,} cells. Save it as CSV or Parquet."
        )


def _cells(page: Any, markup: bytes) -> Cells:
    page.reset_dimensions()
    cells: Cells = {}
    for line, row in enumerate(page.iter_rows(values_only=True), 1):
        if own := {k: _as_text(value) for k, value in enumerate(row, 1) if value not in (None, "")}:
            cells[line] = own
    for found in _NO_STORED_VALUE.finditer(markup):
        column, line = _bounds(found[1])[:2]
        cells.setdefault(line, {})[column] = UNCOMPUTED
    _fill_merged(
        cells, [_bounds(m[1]) for m in re.finditer(rb'mergeCell ref="([A-Z\d:]+)"', markup)]
    )
    return cells


def _bounds(reference: bytes) -> tuple[int, int, int, int]:
    from openpyxl.utils import range_boundaries

    return range_boundaries(reference.decode())  # type: ignore[no-any-return]


def _fill_merged(cells: Cells, ranges: list[tuple[int, int, int, int]]) -> None:
    """In rows that hold a number. A title or a heading that spans columns is left alone."""
    lines, filled = sorted(cells), 0
    for left, top, right, bottom in ranges:
        covered = lines[bisect_left(lines, top) : bisect_right(lines, bottom)]
        filled += len(covered) * (right - left + 1)
        _check_size(filled, 1)
        for line in covered if left in cells.get(top, ()) else ():
            if any(map(is_number, cells[line].values())):
                cells[line].update(dict.fromkeys(range(left, right + 1), cells[top][left]))


def _grid(cells: Cells) -> Grid:
    """Columns that are empty throughout take no room."""
    columns = sorted({column for row in cells.values() for column in row})
    _check_size(len(cells), len(columns))
    return [(line, [cells[line].get(column, "") for column in columns]) for line in sorted(cells)]


def read_workbook(content: bytes, sheet: str | None, wanted: Sequence[str]) -> Grid:
    """The named sheet, or the only one that holds the wanted columns. Visible ones come first."""
    with library("openpyxl", "excel", "an Excel workbook") as openpyxl:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise InputError("The workbook unpacks to more than 1 GB. Save it as Parquet.")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        if sheet is not None:
            one_of("sheet", sheet, book.sheetnames)
        grids = {}
        for page in book.worksheets if sheet is None else [book[sheet]]:
            if grid := _grid(_cells(page, archive.read(page._worksheet_path))):
                grids[page.title] = grid

    def score(name: str) -> tuple[bool, bool, int, bool]:
        rows = [row for _, row in grids[name][:100]]
        named = max(wanted_in([*map(clean, row)], wanted) for row in rows)
        table = sum(sum(map(bool, row)) > 1 for row in rows) > 2  # more than notes
        return (
            named == len(wanted) and (table or named > 0),
            book[name].sheet_state == "visible",
            named,
            table,
        )

    best = max(map(score, grids), default=None)
    names = [name for name in grids if score(name) == best]
    if len(names) > 1:
        raise InputError(f"The sheets {names} could each be the data. Give sheet= (--sheet).")
    return grids[names[0]] if names else []

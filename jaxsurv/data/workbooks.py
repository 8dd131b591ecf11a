"""An Excel sheet as a grid of text, which then goes the same way as that of a CSV file.

openpyxl reads the sheet as a stream, in which it reports neither merged cells nor formulas that
were never computed. Those two are found in the sheet's XML.
"""

import datetime
import io
import re
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from jaxsurv.data.cells import UNCOMPUTED, is_number
from jaxsurv.data.delimited import Grid
from jaxsurv.data.layout import SEARCHED_ROWS, clean, wanted_in
from jaxsurv.data.libraries import library
from jaxsurv.data.packed import MOST_BYTES
from jaxsurv.errors import InputError, one_of

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_Cells: TypeAlias = dict[int, dict[int, str]]  # by line and column; only those that hold something

_MOST_CELLS = 50_000_000
_MERGED = re.compile(rb'mergeCell ref="([A-Z\d:]+)"')
_NO_STORED_VALUE = re.compile(
    rb'<(?:\w+:)?c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*>\s*'  # a cell that is not text,
    rb"<(?:\w+:)?f\b(?:[^>]*/>|[^<]*</[\w:]+>)\s*"  # with a formula,
    rb"(?:<[\w:]*v\s*/>|<[\w:]*v></[\w:]*v>)?\s*</(?:\w+:)?c>"  # and an empty value or none
)


class _Range(NamedTuple):
    """A block of cells, by its first and last column and line, counted from 1."""

    left: int
    top: int
    right: int
    bottom: int


class _Merit(NamedTuple):
    """How likely a sheet is to be the data. An earlier field outweighs all the later ones."""

    has_all_wanted: bool
    visible: bool
    wanted_columns: int
    is_table: bool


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
        for worksheet in book.worksheets if sheet is None else [book[sheet]]:
            markup = archive.read(worksheet._worksheet_path)
            if grid := _grid(_cells(worksheet, markup)):
                grids[worksheet.title] = grid
    if not grids:
        return []

    merits = {
        name: _merit(grid, wanted, visible=book[name].sheet_state == "visible")
        for name, grid in grids.items()
    }
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1:
        raise InputError(f"The sheets {best} could each be the data. Give sheet= (--sheet).")
    return grids[best[0]]


def _merit(grid: Grid, wanted: Sequence[str], visible: bool) -> _Merit:
    rows = [row for _, row in grid[:SEARCHED_ROWS]]
    named = max(wanted_in([clean(cell) for cell in row], wanted) for row in rows)
    # A sheet of notes has hardly a row with more than one cell.
    is_table = sum(sum(map(bool, row)) > 1 for row in rows) > 2
    has_all_wanted = named == len(wanted) if wanted else is_table
    return _Merit(has_all_wanted, visible, named, is_table)


def _cells(worksheet: "ReadOnlyWorksheet", markup: bytes) -> _Cells:
    worksheet.reset_dimensions()  # the size that a sheet states can be wrong, or vast
    cells: _Cells = {}
    for line, row in enumerate(worksheet.iter_rows(values_only=True), 1):
        filled = {
            column: _as_text(value)
            for column, value in enumerate(row, 1)
            if value not in (None, "")
        }
        if filled:
            cells[line] = filled
    for reference in _NO_STORED_VALUE.findall(markup):
        cell = _range(reference)
        cells.setdefault(cell.top, {})[cell.left] = UNCOMPUTED
    _fill_merged(cells, [_range(reference) for reference in _MERGED.findall(markup)])
    return cells


def _as_text(value: object) -> str:
    """A stored value as text that can be read back in only one way."""
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if isinstance(value, float):
        text = repr(int(value) if value.is_integer() else value)
        has_three_decimals = text[-4:-3] == "."
        return f"{text}e0" if has_three_decimals else text  # 1.234 could be taken for a thousand
    if isinstance(value, datetime.date):
        return value.isoformat()
    return str(value)


def _range(reference: bytes) -> _Range:
    """From Excel's notation, such as B2 or B2:C5."""
    from openpyxl.utils import range_boundaries

    return _Range(*range_boundaries(reference.decode()))


def _fill_merged(cells: _Cells, merged: list[_Range]) -> None:
    """Copy the value of each merged block, which is stored at its top left, to its other cells.

    Only rows that hold a number are filled. A title or a heading that spans columns is left alone.
    """
    lines = sorted(cells)
    cells_covered = 0
    for block in merged:
        covered = lines[bisect_left(lines, block.top) : bisect_right(lines, block.bottom)]
        columns = range(block.left, block.right + 1)
        cells_covered += len(covered) * len(columns)
        _check_size(cells_covered)
        value = cells.get(block.top, {}).get(block.left)
        if value is None:
            continue
        for line in covered:
            if any(map(is_number, cells[line].values())):
                cells[line].update(dict.fromkeys(columns, value))


def _grid(cells: _Cells) -> Grid:
    """Columns that are empty throughout take no room."""
    columns = sorted({column for row in cells.values() for column in row})
    _check_size(len(cells) * len(columns))
    return [(line, [cells[line].get(column, "") for column in columns]) for line in sorted(cells)]


def _check_size(cell_count: int) -> None:
    if cell_count > _MOST_CELLS:
        raise InputError(
            f"The sheet has more than {_MOST_CELLS:,} cells. Save it as CSV or Parquet."
        )

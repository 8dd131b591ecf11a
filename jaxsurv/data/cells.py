"""Turn columns of text into numbers, booleans and dates, refusing to guess what is ambiguous.

A column that is none of those stays text. Nothing is ever evaluated.

A *cell* is text as the file has it. A *value* is that text in one standard form, in lower case,
which is what the patterns here match. Two ``Style`` records say how to read an ambiguous value:
what the user has ``stated``, and failing that, what was ``inferred`` from the file's other columns.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxsurv.data.delimited import UNDECODED
from jaxsurv.errors import InputError

# A converted column. Text is a list, so that pandas gives it its own usual type for text.
Converted: TypeAlias = np.ndarray | list[str | None]

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "#na", "<na>", "nat", ".", "#null!"}
# These can be real labels, so they are missing only among numbers or dates.
_MISSING_OR_A_LABEL = {"none", "missing", "unknown", "nil", "?", "-", "--", "\u2013", "\u2014"}
MISSING_VALUE = _MISSING | _MISSING_OR_A_LABEL
UNCOMPUTED = "\x02formula\x02"  # stands for a workbook's formula that has no stored value
# As a style's decimal mark, this says that 1.234 has a decimal point, and nothing about 1,234.
USUAL = "usual"

_ROWS_THAT_SET_THE_STYLE = 2000
_LONGEST_WHOLE_NUMBER = 10**18  # longer ones are identifiers, which rounding would merge
_FIRST_TWO_DIGIT_YEAR = 1969  # POSIX's rule: 69 is 1969, and 68 is 2068


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """A space or an apostrophe can part the thousands too."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} '\u2019]\d{{3}})+)"
    digits = rf"({whole}([{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+]?({digits}(e[-+]?\d+)?|inf|infinity)")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}  # by decimal mark
_WHOLE_NUMBER = re.compile(r"[-+]?\d{1,400}")  # Python refuses to read thousands of digits as int
_ACCOUNTING = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")  # negative numbers: (2.5) and 2.5-
_TWO_READINGS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # such as 1,234
_CLOCK = r"([ t]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d(:?\d\d)?)?)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# Dates that have one reading: 2020-04-03, 3 apr 2020 and april 3, 2020.
_PLAIN_DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[- /]?{_MONTH}[- /]?\d{{4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}}){_CLOCK}"
)
# Dates that depend on the order of day and month: 03/04/2020.
_ORDERED_DATE = re.compile(
    r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)"
    rf"(?P<clock>{_CLOCK})"
)
_YEAR_THEN_MONTH = re.compile(r"\d{4}\D(?P<month>\d\d?)\D")


class Style(NamedTuple):
    """How a file writes its values. None means that it is not known."""

    decimal: str | None  # ".", "," or USUAL
    dates: str | None  # "dmy" or "mdy"
    missing: frozenset[str]  # the user's own codes for a missing value, in lower case

    def missing_numbers(self) -> list[float]:
        """Those of the user's codes for a missing value that are numbers."""
        numbers = []
        for code in self.missing:
            if marks := _decimal_marks([code]):
                numbers += _as_numbers([code], marks[0])
        return numbers


def _value(cell: str) -> str:
    """In lower case, with plain digits and a plain minus sign in front."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if cell.endswith((")", "-")) and (match := _ACCOUNTING.fullmatch(cell)):
        return f"-{match[1] or match[2]}"
    return cell.lower()


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return bool(_decimal_marks([_value(cell)]))


def are_numbers(column: pd.Series, style: Style) -> bool:
    """Whether every cell that is not missing is a number."""
    values = set(map(_value, column)) - MISSING_VALUE - style.missing
    return bool(_decimal_marks(list(values)))


def _decimal_marks(values: Sequence[str]) -> list[str]:
    """The decimal marks under which every value is a number."""
    return [mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, values))]


def _date_orders(values: Sequence[str]) -> list[str]:
    """The orders under which every value is a date such as 03/04/2020."""
    orders = {"dmy", "mdy"}
    all_dotted = True
    for value in values:
        date = _ORDERED_DATE.fullmatch(value)
        if date is None:
            return []
        if int(date["first"]) > 12:
            orders.discard("mdy")
        if int(date["second"]) > 12:
            orders.discard("dmy")
        all_dotted = all_dotted and date["mark"] == "."
    if all_dotted and "dmy" in orders:  # the countries that write dots put the day first
        return ["dmy"]
    return sorted(orders)


def infer_style(
    table: pd.DataFrame, stated: Style, default_decimal: str | None, from_workbook: bool
) -> Style:
    """Let the columns that have only one reading settle the others, if they all agree.

    ``default_decimal`` holds if no column shows a mark. A workbook's columns show none, since its
    stored numbers were turned into text here, and always with a point.
    """
    marks, orders = set(), set()
    for _, column in table.iloc[:_ROWS_THAT_SET_THE_STYLE].items():
        values = [value for value in map(_value, set(column)) if value not in MISSING_VALUE]
        possible_marks, possible_orders = _decimal_marks(values), _date_orders(values)
        if len(possible_marks) == 1 and not from_workbook:
            marks.update(possible_marks)
        if len(possible_orders) == 1:
            orders.update(possible_orders)
    decimal = _only(marks) if marks else default_decimal
    return Style(decimal, _only(orders), stated.missing)


def _only(choices: set[str]) -> str | None:
    return next(iter(choices)) if len(choices) == 1 else None


def convert(column: pd.Series, stated: Style, inferred: Style) -> Converted:
    """A column of cells, indexed by line, in its proper type. Each distinct cell is read once."""
    positions: dict[str, int] = {}
    codes = np.array([positions.setdefault(cell, len(positions)) for cell in column.to_numpy()])
    cells = list(positions)
    _refuse_unreadable(column, cells)

    values = [_value(cell) for cell in cells]
    not_values = MISSING_VALUE | stated.missing
    present = [k for k, value in enumerate(values) if value not in not_values]
    typed = _typed(column, [values[k] for k in present], stated, inferred)
    if typed is not None:
        distinct = pd.Series(typed, np.array(present))
        if distinct.dtype == bool and len(present) < len(cells):
            distinct = distinct.astype(float)  # to have room for NaN
        return without_codes(distinct.reindex(range(len(cells))).to_numpy(), stated)[codes]

    not_labels = _MISSING | stated.missing
    absent = np.array([value in not_labels for value in values])
    if absent.all():
        return np.full(len(codes), np.nan)
    return np.where(absent, np.array(None), np.array(cells, object))[codes].tolist()


def without_codes(values: np.ndarray, style: Style) -> np.ndarray:
    """With NaN for the user's codes, however the file spells those numbers."""
    if values.dtype.kind not in "if" or not style.missing:
        return values
    coded = np.isin(values, style.missing_numbers())
    return np.where(coded, np.nan, values) if coded.any() else values


def _refuse_unreadable(column: pd.Series, distinct_cells: list[str]) -> None:
    """These faults are errors only here, so that a column which is not used cannot cause one."""
    if UNCOMPUTED in distinct_cells:
        raise InputError(
            f"Column {column.name!r}, line {column.eq(UNCOMPUTED).idxmax()}, holds a formula with "
            "no stored value. Open the workbook in a spreadsheet program and save it again."
        )
    for text in (column.name, *distinct_cells):
        if not text.isascii() and UNDECODED.search(text):
            line = next((line for line, cell in column.items() if cell == text), None)
            place = f"{column.name!a}" if line is None else f"{column.name!a}, line {line},"
            raise InputError(
                f"Column {place} has text in an unknown code page. Name it with encoding= "
                "(--encoding), such as cp1250, cp1251, cp949 or gbk, or save the file as UTF-8."
            )


def _typed(
    column: pd.Series, values: list[str], stated: Style, inferred: Style
) -> Sequence[float] | pd.DatetimeIndex | None:
    """The values as numbers, booleans or dates. None if they are none of those."""
    if not values:
        return None
    numbers = _numbers(column, values, stated, inferred)
    if numbers is not None:
        return numbers
    if set(values) <= {"true", "false"}:
        return [value == "true" for value in values]
    return _dates(column, values, stated, inferred)


def _refusal(column: pd.Series, value: str, fault: str, remedy: str) -> InputError:
    """The error for a value, which is shown as the file has it, on its first line."""
    line = next(line for line, cell in column.items() if _value(cell) == value)
    return InputError(f"{column[line]!r} in column {column.name!r}, line {line}, {fault}. {remedy}")


def _numbers(
    column: pd.Series, values: list[str], stated: Style, inferred: Style
) -> list[float] | None:
    marks = _decimal_marks(values)
    if not marks:
        return None
    mark = marks[0]
    if len(marks) == 2:  # it matters which only if some value has two readings
        doubtful = next(filter(_TWO_READINGS.fullmatch, values), None)
        if doubtful is not None:
            mark = _settled_mark(column, doubtful, stated, inferred)
    numbers = _as_numbers(values, mark)
    if isinstance(numbers[0], int) and max(map(abs, numbers)) >= _LONGEST_WHOLE_NUMBER:
        return None
    return numbers


def _settled_mark(column: pd.Series, doubtful: str, stated: Style, inferred: Style) -> str:
    """The decimal mark of a column whose own values do not show it."""
    for mark in (stated.decimal, inferred.decimal):
        if mark in _NUMBER:
            return mark
    if inferred.decimal == USUAL and "." in doubtful:
        return "."
    remedy = "Give the decimal mark with decimal= (--decimal . or --decimal ,)."
    raise _refusal(column, doubtful, "may have a decimal or a thousands mark", remedy)


def _as_numbers(values: Sequence[str], decimal: str) -> list[float]:
    """Values that are numbers under that decimal mark: all as ints if they can be, else floats."""
    thousands = "," if decimal == "." else "."
    to_python = str.maketrans(decimal, ".", f"{thousands} '\u2019")
    texts = [value.translate(to_python) for value in values]
    if all(map(_WHOLE_NUMBER.fullmatch, texts)):
        return list(map(int, texts))
    return list(map(float, texts))


def _dates(
    column: pd.Series, values: list[str], stated: Style, inferred: Style
) -> pd.DatetimeIndex | None:
    """Dates and times without a zone. Those that have an offset are turned into UTC."""
    if orders := _date_orders(values):
        order = stated.dates or (orders[0] if len(orders) == 1 else inferred.dates)
        texts = _year_first(column, values, order, short_years=stated.dates is not None)
    elif all(map(_PLAIN_DATE.fullmatch, values)):
        texts = values
    else:
        return None
    # A month above 12 points to the wrong order, which calls for other advice than a bad date.
    for value, text in zip(values, texts, strict=True):
        date = _YEAR_THEN_MONTH.match(text)
        if date and int(date["month"]) > 12:
            raise _refusal(column, value, "is not a date in that order", "Check dates= (--dates).")
    upper_case = [text.upper() for text in texts]
    dates = pd.to_datetime(upper_case, format="mixed", utc=True, errors="coerce")
    if dates.hasnans:
        raise _refusal(column, values[np.argmax(dates.isna())], "is not a date", "Correct it.")
    return dates.tz_localize(None)


def _year_first(
    column: pd.Series, values: list[str], order: str | None, short_years: bool
) -> list[str]:
    """Dates such as 03/04/2020 in the order year, month, day.

    With a two-digit year, 03/04/05 could also have the year first. So ``short_years`` are allowed
    only if the user has stated the order.
    """
    remedy = "Give the order with dates= (--dates dmy or --dates mdy)"
    if order is None:
        raise _refusal(column, values[0], "may be day/month or month/day", f"{remedy}.")
    day, month = ("first", "second") if order == "dmy" else ("second", "first")
    texts = []
    for date in filter(None, map(_ORDERED_DATE.fullmatch, values)):  # all are known to match
        year = date["year"]
        if len(year) == 2:
            if not short_years:
                remedy = f"{remedy}, for 1969 to 2068."
                raise _refusal(column, date.string, "has a two-digit year", remedy)
            year = str(_FIRST_TWO_DIGIT_YEAR + (int(year) - _FIRST_TWO_DIGIT_YEAR) % 100)
        texts.append(f"{year}-{date[month]}-{date[day]}{date['clock']}")
    return texts

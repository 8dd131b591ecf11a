"""Turn columns of text into numbers, booleans and dates, refusing to guess what is ambiguous.

A column that is none of those stays text. Nothing is ever evaluated.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.delimited import UNDECODED
from jaxsurv.errors import InputError

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "#na", "<na>", "nat", ".", "#null!"}
UNCOMPUTED = "\x02formula\x02"  # stands for a workbook's formula that has no stored value
# These can be real labels, so they are missing only among numbers or dates.
MISSING_VALUE = _MISSING | {
    "none",
    "missing",
    "unknown",
    "nil",
    "?",
    "-",
    "--",
    "\u2013",
    "\u2014",
}


def _number(point: str, comma: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{comma} '\u2019]\d{{3}})+)"
    return re.compile(rf"[-+]?(({whole}([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?|inf|infinity)")


_NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
_ACCOUNTING = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")  # negative numbers
_TWO_READINGS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_CLOCK = r"([ t]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d(:?\d\d)?)?)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_PLAIN_DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[- /]?{_MONTH}[- /]?\d{{4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}}){_CLOCK}"
)
_ORDERED_DATE = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d)({_CLOCK})")


class Style(NamedTuple):
    """How the file writes numbers and dates, where that is known."""

    decimal: str | None
    dates: str | None
    missing: frozenset[str]

    def missing_numbers(self) -> list[float]:
        """Those of the user's codes for a missing value that are numbers."""
        marks = {word: _decimal_marks([word]) for word in self.missing}
        return [_as_numbers([word], own[0])[0] for word, own in marks.items() if own]


def _plain(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if cell[-1:] in (")", "-") and (match := _ACCOUNTING.fullmatch(cell)):
        return f"-{match[1] or match[2]}"
    return cell.lower()


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return bool(_decimal_marks([_plain(cell)]))


def _decimal_marks(values: Sequence[str]) -> list[str]:
    """The decimal marks under which every value is a number."""
    return [mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, values))]


def _date_orders(values: Sequence[str]) -> list[str]:
    """The orders under which every value is a date such as 03/04/2020."""
    orders = {"dmy", "mdy"}
    for value in values:
        match = _ORDERED_DATE.fullmatch(value)
        if match is None:
            return []
        orders -= {"mdy"} if int(match[1]) > 12 else set()
        orders -= {"dmy"} if int(match[3]) > 12 else set()
    return ["dmy"] if "dmy" in orders and all("." in v[:3] for v in values) else sorted(orders)


def infer_style(table: pd.DataFrame, given: Style, usual_decimal: str | None, typed: bool) -> Style:
    """Let the unambiguous columns settle the others, if they agree."""
    marks, orders = set(), set()
    for _, column in table.iloc[:2000].items():
        values = [v for v in map(_plain, set(column)) if v not in MISSING_VALUE]
        if len(found := _decimal_marks(values)) == 1 and not typed:
            marks.add(found[0])
        if len(found := _date_orders(values)) == 1:
            orders.add(found[0])
    decimal = marks.pop() if len(marks) == 1 else None if marks else usual_decimal
    return Style(decimal, orders.pop() if len(orders) == 1 else None, given.missing)


def _ambiguous(column: pd.Series, value: str, what: str, remedy: str) -> InputError:
    line = next(line for line, cell in column.items() if _plain(cell) == value)
    return InputError(f"{column[line]!r} in column {column.name!r}, line {line}, {what}. {remedy}")


def _numbers(column: pd.Series, values: list[str], given: Style, seen: Style) -> Any:
    marks = _decimal_marks(values)
    if not marks:
        return None
    mark = marks[0]
    unsure = len(marks) == 2 and next(filter(_TWO_READINGS.fullmatch, values), None)
    if unsure:
        # "usual" says that a point is a decimal point, and nothing about a comma.
        usual = "." if seen.decimal == "usual" and "." in unsure else None
        mark = given.decimal or usual or str(seen.decimal)
        if mark not in _NUMBER:
            remedy = "Give the decimal mark with decimal= (--decimal . or --decimal ,)."
            raise _ambiguous(column, unsure, "may have a decimal or a thousands mark", remedy)
    numbers = _as_numbers(values, mark)
    # Longer whole numbers are identifiers, which rounding would merge.
    return None if isinstance(numbers[0], int) and max(map(abs, numbers)) >= 10**18 else numbers


def _as_numbers(values: Sequence[str], mark: str) -> list[Any]:
    drop = str.maketrans(mark, ".", " '\u2019" + ".,".replace(mark, ""))
    digits = [value.translate(drop) for value in values]
    return [*map(int if all(re.fullmatch(r"[-+]?\d{1,400}", d) for d in digits) else float, digits)]


def are_numbers(column: pd.Series, style: Style) -> bool:
    """Whether every cell that is not missing is a number."""
    return bool(_decimal_marks(list(set(map(_plain, column)) - MISSING_VALUE - style.missing)))


def without_codes(values: np.ndarray, style: Style) -> np.ndarray:
    """With NaN for the user's codes, however the file spells those numbers."""
    if values.dtype.kind not in "if" or not style.missing:
        return values
    coded = np.isin(values, style.missing_numbers())
    return np.where(coded, np.nan, values) if coded.any() else values


def _dates(column: pd.Series, values: list[str], given: Style, seen: Style) -> Any:
    if orders := _date_orders(values):
        order = given.dates or (orders[0] if len(orders) == 1 else seen.dates)
        parts: list[Any] = [_ORDERED_DATE.fullmatch(value) for value in values]
        short = next((part[0] for part in parts if len(part[4]) == 2), None)
        remedy = "Give the order with dates= (--dates dmy or --dates mdy)"
        if order is None:
            raise _ambiguous(column, values[0], "may be day/month or month/day", f"{remedy}.")
        if short and not given.dates:
            raise _ambiguous(column, short, "has a two-digit year", f"{remedy}, for 1969 to 2068.")
        day, month = (1, 3) if order == "dmy" else (3, 1)
        years = [p[4] if len(p[4]) == 4 else (int(p[4]) - 69) % 100 + 1969 for p in parts]
        texts = [f"{y}-{p[month]}-{p[day]}{p[5]}" for y, p in zip(years, parts, strict=True)]
    elif all(map(_PLAIN_DATE.fullmatch, values)):
        texts = values
    else:
        return None
    for value, text in zip(values, texts, strict=True):
        month_of = re.match(r"\d{4}\D(\d\d?)\D", text)
        if month_of and int(month_of[1]) > 12:
            raise _ambiguous(
                column, value, "is not a date in that order", "Check dates= (--dates)."
            )
    stamps = pd.to_datetime([t.upper() for t in texts], format="mixed", utc=True, errors="coerce")
    if stamps.hasnans:
        raise _ambiguous(column, values[np.argmax(stamps.isna())], "is not a date", "Correct it.")
    return stamps.tz_localize(None)


def _booleans(column: pd.Series, values: list[str], given: Style, seen: Style) -> Any:
    return [value == "true" for value in values] if set(values) <= {"true", "false"} else None


def convert(column: pd.Series, given: Style, seen: Style) -> Any:
    """The column's values in their proper type. Each distinct cell is read once."""
    numbered: dict[str, int] = {}
    codes = np.array([numbered.setdefault(cell, len(numbered)) for cell in column.to_numpy()])
    cells = np.array(list(numbered), object)
    plain = [_plain(cell) for cell in cells]
    if UNCOMPUTED in numbered:
        raise InputError(
            f"Column {column.name!r}, line {column.eq(UNCOMPUTED).idxmax()}, holds a formula with "
            "no stored value. Open the workbook in a spreadsheet program and save it again."
        )
    for cell in (column.name, *cells):
        if not cell.isascii() and UNDECODED.search(cell):
            lines = [f", line {line}," for line, text in column.items() if text == cell]
            place = f"Column {column.name!a}{''.join(lines[:1])}"
            raise InputError(
                f"{place} has text in an unknown code page. Name it with encoding= (--encoding), "
                "such as cp1250, cp1251, cp949 or gbk, or save the file as UTF-8."
            )
    present = np.array([v not in MISSING_VALUE and v not in given.missing for v in plain])
    values = [value for value, there in zip(plain, present, strict=True) if there]
    for reading in (_numbers, _booleans, _dates) if values else ():
        if (typed := reading(column, values, given, seen)) is not None:
            known = pd.Series(typed, np.flatnonzero(present))
            known = known.astype(float) if known.dtype == bool and not present.all() else known
            return without_codes(known.reindex(range(len(cells))).to_numpy(), given)[codes]
    absent = np.array([v in _MISSING or v in given.missing for v in plain])
    return (
        np.full(len(codes), np.nan)
        if absent.all()
        else np.where(absent, np.array(None), cells)[codes].tolist()
    )

"""Delimited text as a grid of cells: find the encoding and the separator."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from itertools import islice
from typing import Any

from jaxsurv.errors import InputError

Grid = list[tuple[int, list[str]]]  # each row with its line number

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SEPARATORS = "\t;|, "  # a tie goes to the earlier: decimal commas can mimic a separator
_END = "\x03end\x03"
_DIGITS = re.compile(r"-?\d+\.?\d*")
UNDECODED = re.compile("[\udc80-\udcff]")


def _looks_western(text: str) -> bool:
    """Other alphabets, read as Windows-1252, show runs of accents and symbols inside words."""
    run, symbol = r"[^\x00-\x7f\xa0]{3}", "[\xa3\xa5\xaf\xb3\xb9\xbc\xbe\xbf][a-z]"
    return not re.search(f"{run}|{symbol}|\ufffd|(?<![A-Za-z])[\xc0-\xff]{{2}}(?![A-Za-z])", text)


def decode(content: bytes, encoding: str | None) -> str:
    """The text. Bytes of an unknown code page are kept as marks, and matter only if used."""
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if encoding is None and head.count(0) > len(head) / 5:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is not None:
        try:
            return content.decode(encoding).removeprefix("\ufeff")
        except (LookupError, UnicodeError) as error:
            raise InputError(f"The file cannot be read as {encoding}: {error}.") from error
    text = content.decode("utf-8", "surrogateescape")
    if text.isascii():
        return text
    partly_utf8 = re.search("[^\x00-\x7f\udc80-\udcff]", text)
    if UNDECODED.search(text) and not partly_utf8:
        western = content.decode("cp1252", "replace")
        if _looks_western(western):
            warnings.warn(
                "The file is not UTF-8, so it was read as Windows-1252. If accents look wrong, "
                "give encoding= (--encoding).",
                stacklevel=4,
            )
            return western
    return text


def _reader(text: str, separator: str) -> Any:
    source = io.StringIO(text, newline="")
    return csv.reader(source, delimiter=separator, skipinitialspace=True)


def _usual_rows(sample: str, separator: str) -> tuple[float, dict[int, list[str]]]:
    """The share of rows with the usual number of cells, if that is above one; and those rows."""
    try:
        reader = _reader(sample, separator)
        rows = {reader.line_num: row for row in islice(reader, 200) if row}  # noqa: B035
    except csv.Error:
        return 0.0, {}
    width = Counter(map(len, rows.values())).most_common(1)[0][0] if rows else 0
    usual = {line: row for line, row in rows.items() if len(row) == width > 1}
    return len(usual) / max(len(rows), 1), usual


def _find_separator(sample: str) -> str:
    found = {separator: _usual_rows(sample, separator) for separator in _SEPARATORS}
    scores = {separator: share for separator, (share, _) in found.items()}
    scores[" "] *= 0.3  # text with spaces is more common than columns split by them
    best = max(scores.values())
    chosen, *others = [s for s in _SEPARATORS if scores[s] >= 0.8 * best] if best else ["\t"]
    for other in others:
        # If the other also splits the line above, into names, then this one lies within a cell.
        top, rows = min(found[chosen][1]), found[other][1]
        if (
            top - 1 in rows
            and any(map(_DIGITS.fullmatch, rows.get(top, ())))
            and not any(map(_DIGITS.fullmatch, rows[top - 1]))
        ):
            return other
    return chosen


def _swallows_rows(row: list[str], separator: str) -> bool:
    """A cell may hold line breaks, but not the end of the file, nor lines that are whole rows."""
    inner = [line for cell in row for line in cell.splitlines()[1:-1]]
    whole_rows = inner and all(line.count(separator) == len(row) - 1 > 0 for line in inner)
    return bool(whole_rows) or row[-1].endswith(_END)


def split(text: str, separator: str | None) -> tuple[Grid, str]:
    """The rows, and the separator that was used."""
    if text.count("\x00") > max(8, len(text) / 100):
        raise InputError("The file is binary, not a table of text.")
    skipped = 0
    if declared := re.match(r'"?sep=(.)"?[\r\n]+', text, re.IGNORECASE):  # Excel's hint
        separator, text, skipped = separator or declared[1], text[declared.end() :], 1
    separator = {"tab": "\t", "\\t": "\t"}.get(separator or "", separator)
    separator = _find_separator(text[:200_000]) if separator is None else separator
    if len(separator) != 1:
        raise InputError(f"The separator must be one character, not {separator!r}.")
    reader, line = _reader(f"{text}\n{_END}", separator), 1
    grid: Grid = []
    try:
        for row in reader:
            if row == [_END]:
                break
            if reader.line_num > line and _swallows_rows(row, separator):
                raise csv.Error("a quotation mark is not closed, and swallows the rows after it")
            grid.append((line + skipped, row))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line + skipped} cannot be split into cells: {error}.") from error
    return grid, separator

"""Delimited text as a grid of cells: find the encoding and the separator."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, TypeAlias

from jaxsurv.errors import InputError

Grid: TypeAlias = list[tuple[int, list[str]]]  # each row's line number, from 1, and its cells

# Python's "surrogateescape" stands one of these characters in for each byte that is not UTF-8.
UNDECODED = re.compile("[\udc80-\udcff]")
_DECODED_BEYOND_ASCII = re.compile("[^\x00-\x7f\udc80-\udcff]")
_BYTE_ORDER_MARKS = (  # UTF-32's come first, as one of them starts like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What other alphabets look like when they are read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{3}"  # three accented letters or symbols in a row
    r"|[\xa3\xa5\xaf\xb3\xb9\xbc\xbe\xbf][a-z]"  # a symbol, such as a pound sign, within a word
    r"|\ufffd"  # a byte that the code page lacks
    r"|(?<![A-Za-z])[\xc0-\xff]{2}(?![A-Za-z])"  # a word of two accented letters alone
)

_SEPARATORS = "\t;|, "  # a tie goes to the earlier: decimal commas can mimic a separator
_NEARLY_A_TIE = 0.8  # as a share of the best score
_WEIGHT_OF_SPACES = 0.3  # text with spaces in it is more common than columns split by them
_SAMPLED_CHARACTERS = 200_000
_SAMPLED_ROWS = 200
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[\r\n]+', re.IGNORECASE)
_NUMBER = re.compile(r"-?\d+\.?\d*")
# This is added as a last line. If it ends up inside a cell, a quotation was never closed.
_END = "\x03end\x03"


def decode(content: bytes, encoding: str | None) -> str:
    """The text. Bytes of an unknown code page are kept as UNDECODED, and matter only if used."""
    encoding = encoding or _unicode_encoding(content)
    if encoding is not None:
        try:
            return content.decode(encoding).removeprefix("\ufeff")
        except (LookupError, UnicodeError) as error:
            raise InputError(f"The file cannot be read as {encoding}: {error}.") from error
    text = content.decode("utf-8", "surrogateescape")
    # If any character beyond ASCII is sound, the file is UTF-8, perhaps with a few stray bytes.
    if text.isascii() or _DECODED_BEYOND_ASCII.search(text):
        return text
    western = content.decode("cp1252", "replace")
    if _NOT_WESTERN.search(western):
        return text
    warnings.warn(
        "The file is not UTF-8, so it was read as Windows-1252. If accents look wrong, "
        "give encoding= (--encoding).",
        stacklevel=4,
    )
    return western


def _unicode_encoding(content: bytes) -> str | None:
    """The encoding that the first bytes show, if they show one."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # In UTF-16, each digit and plain letter has a zero byte: after it, or else before it.
    head = content[:4096]
    if head.count(0) > len(head) / 5:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def split(text: str, separator: str | None) -> tuple[Grid, str]:
    """The rows, and the separator, which is found if it is not given."""
    if text.count("\x00") > max(8, len(text) / 100):  # a few stray ones are let pass
        raise InputError("The file is binary, not a table of text.")
    skipped_lines = 0
    if hint := _EXCEL_HINT.match(text):
        separator = separator or hint[1]
        text = text[hint.end() :]
        skipped_lines = 1
    if separator is None:
        separator = _find_separator(text[:_SAMPLED_CHARACTERS])
    elif separator in ("tab", "\\t"):  # a real tab is hard to type on a command line
        separator = "\t"
    if len(separator) != 1:
        raise InputError(f"The separator must be one character, not {separator!r}.")

    grid: Grid = []
    first_line = 1  # of the row that is being read
    try:
        for last_line, row in _rows(f"{text}\n{_END}", separator):
            if row == [_END]:
                break
            if last_line > first_line and _swallows_rows(row, separator):
                raise csv.Error("a quotation mark is not closed, and swallows the rows after it")
            grid.append((first_line + skipped_lines, row))
            first_line = last_line + 1
    except csv.Error as error:
        line = first_line + skipped_lines
        raise InputError(f"Line {line} cannot be split into cells: {error}.") from error
    return grid, separator


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's last line, and its cells. A quoted cell can run over several lines."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, row


def _swallows_rows(row: list[str], separator: str) -> bool:
    """A cell may hold line breaks, but not the end of the file, nor lines that are whole rows."""
    if row[-1].endswith(_END):
        return True
    inner_lines = [line for cell in row for line in cell.splitlines()[1:-1]]
    if not inner_lines or len(row) == 1:
        return False
    return all(line.count(separator) == len(row) - 1 for line in inner_lines)


class _Trial(NamedTuple):
    """How well one separator splits a sample into rows of equal width."""

    score: float  # the share of rows that have the most common width, if that is above 1
    even_rows: dict[int, list[str]]  # those rows, by line


def _try_separator(sample: str, separator: str) -> _Trial:
    try:
        rows = {line: row for line, row in islice(_rows(sample, separator), _SAMPLED_ROWS) if row}
    except csv.Error:
        return _Trial(0.0, {})
    if not rows:
        return _Trial(0.0, {})
    [(width, _)] = Counter(map(len, rows.values())).most_common(1)
    even_rows = {line: row for line, row in rows.items() if len(row) == width and width > 1}
    share = len(even_rows) / len(rows)
    return _Trial(share * _WEIGHT_OF_SPACES if separator == " " else share, even_rows)


def _find_separator(sample: str) -> str:
    trials = {separator: _try_separator(sample, separator) for separator in _SEPARATORS}
    best = max(trial.score for trial in trials.values())
    if best == 0:
        return "\t"  # there is one column, and a tab is the least likely to be in it
    likely = [separator for separator, t in trials.items() if t.score >= _NEARLY_A_TIE * best]
    favourite, *rivals = likely
    first_line = min(trials[favourite].even_rows)
    for rival in rivals:
        # If a rival also splits the line above, into names, the favourite lies within a cell.
        if _is_header(trials[rival].even_rows, first_line - 1):
            return rival
    return favourite


def _is_header(rows: dict[int, list[str]], line: int) -> bool:
    """Whether that line is a row without a number, and the next is a row with one."""

    def has_number(row: list[str]) -> bool:
        return any(map(_NUMBER.fullmatch, row))

    return line in rows and not has_number(rows[line]) and has_number(rows.get(line + 1, []))

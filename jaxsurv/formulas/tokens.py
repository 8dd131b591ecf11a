"""Split a formula into words.

Every column name is replaced by a plain placeholder, so that names with spaces, dots or accents
work anywhere, and no text from a table ever reaches a parser. Thus "log(`my age`) + arm" becomes
"log(jaxsurv_0_) + jaxsurv_1_", with the names "my age" and "arm" kept in a list.
"""

import keyword
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from jaxsurv.errors import InputError

LONGEST = 50_000  # characters in a formula
DEEPEST = 30  # brackets within brackets
WORD = re.compile(
    r"""(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
    r"|`(?P<quoted>[^`]+)`"
    r"|(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\w*)"
    r"|(?P<name>[^\W\d][\w.]*)"
    r"|(?P<other>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||.)",
    re.DOTALL,
)
PLACEHOLDER = re.compile(r"\bjaxsurv_(\d+)_")

_R_PACKAGE = re.compile(r"(?:survival|splines|stats|base)::")
_STARTS_CALL = re.compile(r"\s*\(")
_STARTS_ARGUMENT = re.compile(r"\s*=(?!=)")
_CONSTANTS = {"TRUE", "FALSE", "Inf"}
_MODULES = ("np.", "contr.")  # no name that starts so is a column's
_DOTTED_FUNCTIONS = ("as.", "is.")  # as.numeric(x) is R's function, and not a column's method
FRAILTIES = ("frailty", "frailty.gamma", "frailty.gaussian", "frailty.t")  # these are R's too
_IN_PYTHON = {
    "TRUE": "True",
    "FALSE": "False",
    "Inf": "np.inf",
    "^": "**",
    "factor": "C",
    "as.factor": "C",
}


class Word(NamedTuple):
    """A name, number, quotation, operator, bracket or space."""

    text: str
    depth: int  # how many brackets are open after it


def placeholder(position: int) -> str:
    """What stands for the column at that position among a formula's names."""
    return f"jaxsurv_{position}_"


def tokens(text: str) -> tuple[list[Word], list[str]]:
    """The words with placeholders in them, and the column names for which those stand."""
    if len(text) > LONGEST:
        raise InputError(f"The formula has {len(text):,} characters; {LONGEST:,} is the limit.")
    text = unicodedata.normalize("NFC", text)  # an accented letter has several encodings
    placeholders: dict[str, str] = {}

    def stand_in(name: str) -> str:
        return placeholders.setdefault(name, placeholder(len(placeholders)))

    words = []
    previous = ""  # the last word that was not a space
    depth = 0
    for match in _matches(text):
        word = match[0]
        if match.lastgroup == "quoted":
            word = stand_in(match["quoted"])
        elif match.lastgroup == "name" and previous != ".":
            column = _column_in(match, depth)
            if column is not None:
                word = stand_in(column) + word.removeprefix(column)
        else:
            depth = _depth_after(word, depth, text)
        if word.isspace():
            word = " "
        else:
            previous = word
        words.append(Word(word, depth))
    if depth:
        raise InputError(f"The formula {text!r} opens a bracket that is never closed.")
    return words, list(placeholders)


def _matches(text: str) -> Iterator[re.Match[str]]:
    """Each word in turn. The package in ``survival::Surv`` is skipped."""
    position = 0
    while True:
        if package := _R_PACKAGE.match(text, position):
            position = package.end()
        match = WORD.match(text, position)
        if match is None:
            return
        yield match
        position = match.end()


def _column_in(match: re.Match[str], depth: int) -> str | None:
    """The column that a name refers to: all of ``age``, the start of ``age.max(``, or None."""
    name, text = match[0], match.string
    if name.startswith(_MODULES) or name in _CONSTANTS:
        return None
    if _STARTS_CALL.match(text, match.end()):
        is_method = "." in name and not name.startswith(_DOTTED_FUNCTIONS) and name not in FRAILTIES
        return name.rpartition(".")[0] if is_method else None
    if _STARTS_ARGUMENT.match(text, match.end()):
        return None
    # Python's words, such as "if" and "None", are its own only inside brackets, so that a term may
    # be called "class". There are no lambdas, which leaves that name free everywhere.
    if depth > 0 and keyword.iskeyword(name) and name != "lambda":
        return None
    return name


def _depth_after(word: str, depth: int, formula: str) -> int:
    """How many brackets are open after ``word``, if ``depth`` were open before it."""
    if word in ("`", '"', "'"):  # a closed quotation would have been one word
        raise InputError(f"The formula {formula!r} has a {word} that is never closed.")
    if word in ("(", "[", "{"):
        depth += 1
    elif word in (")", "]", "}"):
        depth -= 1
    if depth < 0:
        raise InputError(f"The formula {formula!r} closes a bracket that was never opened.")
    if depth > DEEPEST:
        raise InputError(f"The formula nests brackets more than {DEEPEST} deep.")
    return depth


def in_python(expression: str) -> str:
    """With Python's spelling of R's constants, power and ``factor``. Coefficients are named so."""
    return WORD.sub(lambda word: _IN_PYTHON.get(word[0], word[0]), expression)

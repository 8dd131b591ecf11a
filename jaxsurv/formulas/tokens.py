"""Split a formula into words.

Every column name is replaced by a plain placeholder, so that names with spaces, dots or accents
work anywhere, and no text from a table ever reaches a parser.
"""

import keyword
import re
import unicodedata

from jaxsurv.errors import InputError

LONGEST, DEEPEST = 50_000, 30  # characters, and brackets within brackets
WORD = re.compile(
    r"""(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`(?P<quoted>[^`]+)`"""
    r"|(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\w*)|(?P<name>[^\W\d][\w.]*)"
    r"|(?P<other>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||.)",
    re.DOTALL,
)
PLACEHOLDER = re.compile(r"\bjaxsurv_(\d+)_")
_PACKAGE = re.compile(r"(?:survival|splines|stats|base)::")
_CONSTANTS = {"TRUE", "FALSE", "Inf"}
_R_PREFIXES = ("np.", "contr.", "as.", "is.")  # of functions, where a dot is not a method's
_IN_PYTHON = {"TRUE": "True", "FALSE": "False", "Inf": "np.inf", "^": "**"}


def tokens(text: str) -> tuple[list[tuple[str, int]], list[str]]:
    """Each word with its depth in brackets, and the column names."""
    if len(text) > LONGEST:
        raise InputError(f"The formula has {len(text):,} characters; {LONGEST:,} is the limit.")
    text = unicodedata.normalize("NFC", text)
    variables: dict[str, str] = {}
    words, previous, depth, at = [], "", 0, 0

    def placeholder(name: str) -> str:
        return variables.setdefault(name, f"jaxsurv_{len(variables)}_")

    while match := WORD.match(text, package.end() if (package := _PACKAGE.match(text, at)) else at):
        word, kind, at = match[0], match.lastgroup, match.end()
        follows = re.compile(r"\s*(\(|=(?!=))?").match(text, at)[1]  # type: ignore[index]
        if kind == "quoted":
            word = placeholder(match["quoted"])
        elif kind == "name" and previous != "." and not word.startswith(_R_PREFIXES[:2]):
            python = keyword.iskeyword(word) and word != "lambda" and depth > 0
            if follows == "(" and "." in word and not word.startswith(_R_PREFIXES):
                column, _, method = word.rpartition(".")
                word = f"{placeholder(column)}.{method}"
            elif not (follows or python or word in _CONSTANTS):
                word = placeholder(word)
        elif word in ("(", "[", "{"):
            depth += 1
        elif word in (")", "]", "}"):
            depth -= 1
        elif word in ("`", '"', "'"):
            raise InputError(f"The formula {text!r} has a {word} that is never closed.")
        if depth < 0:
            raise InputError(f"The formula {text!r} closes a bracket that was never opened.")
        if depth > DEEPEST:
            raise InputError(f"The formula nests brackets more than {DEEPEST} deep.")
        words.append((" " if word.isspace() else word, depth))
        previous = word if word.strip() else previous
    if depth:
        raise InputError(f"The formula {text!r} opens a bracket that is never closed.")
    return words, list(variables)


def in_python(expression: str) -> str:
    """With Python's spelling of R's constants, power and ``factor``. Coefficients are named so."""

    def spelled(match: re.Match[str]) -> str:
        return "C" if match[0] in ("factor", "as.factor") else _IN_PYTHON.get(match[0], match[0])

    return WORD.sub(spelled, expression)

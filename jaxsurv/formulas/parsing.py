"""Parse ``Surv(...) ~ terms``.

Every column name is first replaced by a plain placeholder, so that names with spaces, dots or
accents work anywhere, and no text from a table ever reaches an evaluator.
"""

import ast
import keyword
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from jaxsurv.errors import InputError, one_of

_TOKEN = re.compile(
    r"""(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`(?P<quoted>[^`]+)`"""
    r"|(?P<number>\d[\w.]*)|(?P<name>[^\W\d][\w.]*)|(?P<other>.)",
    re.DOTALL,
)
PLACEHOLDER = re.compile(r"\bjaxsurv_(\d+)_")
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "Inf": "np.inf"}
_SPECIALS = ("strata", "offset", "cluster")
_EXAMPLE = 'A formula looks like "Surv(time, status) ~ age + arm", or "Surv(time, status) ~ 1".'


class Outcome(NamedTuple):
    """Surv's arguments, as expressions."""

    time: str
    event: str | None = None
    entry: str | None = None
    upper: str | None = None
    kind: str = "right"


class Formula(NamedTuple):
    """A parsed formula. Its expressions use placeholders for ``variables``."""

    text: str
    variables: tuple[str, ...]
    outcome: Outcome
    terms: tuple[str, ...]  # the pieces between top-level plus signs
    strata: tuple[str, ...]
    offset: tuple[str, ...]
    cluster: tuple[str, ...]

    def shown(self, expression: str) -> str:
        """An expression with the columns' own names."""
        return PLACEHOLDER.sub(lambda match: self.variables[int(match[1])], expression)

    def used_by(self, *expressions: str | None) -> list[str]:
        """The columns in those expressions."""
        found = PLACEHOLDER.findall(" ".join(filter(None, expressions)))
        return [self.variables[int(i)] for i in dict.fromkeys(found)]

    def placeholder(self, variable: str) -> str:
        """The name by which expressions know that column."""
        return f"jaxsurv_{self.variables.index(variable)}_"


def _tokens(text: str) -> tuple[list[tuple[str, int]], list[str]]:
    """Each token with its depth in brackets, and the column names."""
    variables: list[str] = []
    calls: list[bool] = []  # for each open bracket, whether Python is inside it
    tokens, previous = [], ""

    def placeholder(name: str) -> str:
        if name not in variables:
            variables.append(name)
        return f"jaxsurv_{variables.index(name)}_"

    for match in _TOKEN.finditer(text):
        token, kind, after = match[0], match.lastgroup, text[match.end() :].lstrip()
        if kind == "quoted":
            token = placeholder(match["quoted"])
        elif kind == "name" and previous != "." and not token.startswith(("np.", "contr.")):
            if after.startswith("(") and "." in token and token != "as.factor":  # a method call
                column, _, method = token.rpartition(".")
                token = f"{placeholder(column)}.{method}"
            elif after.startswith("("):
                token = "C" if token in ("factor", "as.factor") else token
            elif token in _CONSTANTS:
                token = _CONSTANTS[token]
            elif not re.match(r"=(?!=)", after) and not (keyword.iskeyword(token) and any(calls)):
                token = placeholder(token)
        elif token in ("(", "[", "{"):
            calls.append(token == "{" or previous[-1:].isalnum() or previous[-1:] == "_")
        elif token in (")", "]", "}") and not calls:
            raise InputError(f"The formula {text!r} closes a bracket that was never opened.")
        elif token in (")", "]", "}"):
            calls.pop()
        elif token == "^" and any(calls):  # R's power, not Python's exclusive or
            token = "**"
        elif token in ("`", '"', "'"):
            raise InputError(f"The formula {text!r} has a {token} that is never closed.")
        tokens.append((" " if token.isspace() else token, len(calls)))
        previous = token if token.strip() else previous
    if calls:
        raise InputError(f"The formula {text!r} opens a bracket that is never closed.")
    return tokens, variables


def _split(tokens: list[tuple[str, int]], sign: str) -> list[list[tuple[str, int]]]:
    pieces: list[list[tuple[str, int]]] = [[]]
    for token in tokens:
        if token == (sign, 0):
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


def _join(tokens: list[tuple[str, int]]) -> str:
    return "".join(token for token, _ in tokens).strip()


def _call(expression: str, names: tuple[str, ...]) -> ast.Call | None:
    try:
        node = ast.parse(expression, mode="eval").body
    except (SyntaxError, ValueError):
        return None
    return node if isinstance(node, ast.Call) and getattr(node.func, "id", "") in names else None


def _outcome(expression: str) -> Outcome:
    call = _call(expression, ("Surv",))
    if call is None:
        raise InputError(
            f"The left side must be Surv(...), with `backticks` around any name that has a space. "
            f"{_EXAMPLE}"
        )
    named = {str(argument.arg): ast.unparse(argument.value) for argument in call.keywords}
    for name in named:
        one_of("argument of Surv", name, ["time", "time2", "event", "entry", "type"])
    kind, entry = named.pop("type", "right").strip("'\""), named.pop("entry", None)
    one_of("type of Surv", kind, ["right", "counting", "left", "interval", "interval2"])
    given = [ast.unparse(argument) for argument in call.args]
    ordered = [named.get(name) or (given and given.pop(0)) for name in ("time", "time2", "event")]
    parts = [part for part in ordered if part]
    if given or not ordered[0]:
        raise InputError(f"Surv takes one, two or three columns. {_EXAMPLE}")
    if kind.startswith("interval"):
        if len(parts) != 2:
            raise InputError('Intervals are written Surv(left, right, type="interval").')
        return Outcome(parts[0], None, entry, parts[1], "interval")
    if len(parts) == 3:
        if entry or kind == "left":
            raise InputError("Surv(start, stop, event) takes neither entry= nor type='left'.")
        entry = parts.pop(0)
    return Outcome(parts[0], (*parts, None)[1], entry, None, "left" if kind == "left" else "right")


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    tokens, variables = _tokens(unicodedata.normalize("NFC", text))
    sides = _split(tokens, "~")
    if len(sides) != 2:
        raise InputError(f"The formula {text!r} needs exactly one ~. {_EXAMPLE}")
    outcome, terms = _outcome(_join(sides[0])), []
    special: dict[str, list[str]] = {name: [] for name in _SPECIALS}
    for term in map(_join, _split(sides[1], "+")):
        call = _call(term, _SPECIALS)
        if call is not None and call.args and not call.keywords:
            special[term.partition("(")[0].strip()] += map(ast.unparse, call.args)
        elif re.search(rf"\b({'|'.join(_SPECIALS)})\s*\(", term):
            raise InputError(
                "strata(...), offset(...) and cluster(...) must stand between + signs."
            )
        elif term in ("", "."):
            raise InputError(f"The formula {text!r} must name each of its terms. {_EXAMPLE}")
        else:
            terms.append(term)
    return Formula(text, tuple(variables), outcome, tuple(terms), *map(tuple, special.values()))


def parse(text: str) -> Formula:
    """Parse a formula. Nothing is evaluated."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be a string, not {type(text).__name__}. {_EXAMPLE}")
    return _parse(text)


# fmt: off
_HARMLESS = frozenset([
    "Surv", *_SPECIALS, "C", "I", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "center",
    "scale", "standardize", "poly", "bs", "cr", "cs", "cc", "pmin", "pmax", "ifelse", "Treatment",
    "Sum", "Helmert", "Diff", "Poly", "contr.treatment", "contr.sum", "contr.helmert", "contr.poly",
    "np.log", "np.log2", "np.log10", "np.log1p", "np.exp", "np.sqrt", "np.abs", "np.minimum",
    "np.maximum", "np.where", "np.floor", "np.ceil", "np.sin", "np.cos", "np.inf", "np.pi",
    "True", "False", "None",
])
# fmt: on


def risky_word(text: str) -> str | None:
    """The first word that could do more than compute on columns, for formulas from files."""
    tokens = [token for token, _ in _tokens(unicodedata.normalize("NFC", text))[0] if token.strip()]
    for i, token in enumerate(tokens):
        following = "".join(tokens[i + 1 : i + 3])
        if token[0] in "'\"":
            # Escapes, prefixes and triple quotes would let Python see other strings than we do.
            if re.search(r"[\\`{}()\r\n]", token) or (i and re.search(r"[\w'\"]$", tokens[i - 1])):
                return token
        elif token == "#":
            return token
        elif token[0].isdigit():
            if not re.fullmatch(r"\d*\.?\d*(e\d*)?", token):
                return token
        elif token == ".":
            if not following[:1].isdigit():
                return token + following
        elif token[0].isidentifier() and not PLACEHOLDER.fullmatch(token):
            keyword_argument = re.match(r"=(?!=)", following) and "." not in token
            if token not in _HARMLESS and not keyword_argument:
                return token
    return None

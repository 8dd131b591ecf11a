"""Parse ``Surv(...) ~ terms`` or ``response ~ terms``. Nothing is evaluated."""

import ast
import re
import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas.syntax import Mistake, Node, arguments, calls, tree
from jaxsurv.formulas.tokens import PLACEHOLDER, in_python, tokens

SPECIALS = ("strata", "offset", "cluster")
_ALGEBRA = {"+", "-", "*", "/", ":", "^", "**", "%in%"}
_EXAMPLE = 'A formula looks like "Surv(time, status) ~ age + arm", or "Surv(time, status) ~ 1".'
_RESPONSE_EXAMPLE = 'A formula looks like "y ~ age + arm", or "cbind(successes, failures) ~ dose".'


class Outcome(NamedTuple):
    """The left side, as expressions: Surv's arguments, or else a plain response."""

    time: str  # empty for a plain response
    event: str | None = None
    entry: str | None = None
    upper: str | None = None
    kind: str = "right"  # or "left", "interval" or "response"
    response: str | None = None  # for cbind(successes, failures), the successes
    failures: str | None = None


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
        return _shown(expression, self.variables)

    def quoted(self, expression: str) -> str:
        """An expression as it could be written in another formula."""
        return _shown(expression, tuple(f"`{name}`" for name in self.variables))

    def name_of(self, expression: str) -> str:
        """How results name an expression: as Python would write it, if it is Python too."""
        expression = in_python(expression)
        try:
            with warnings.catch_warnings(action="ignore"):
                return self.shown(ast.unparse(ast.parse(expression, mode="eval")))
        except (SyntaxError, ValueError, RecursionError):
            return self.shown(expression)

    def used_by(self, *expressions: str | None) -> list[str]:
        """The names in those expressions."""
        found = PLACEHOLDER.findall(" ".join(filter(None, expressions)))
        return [
            self.variables[int(i)] for i in dict.fromkeys(found) if int(i) < len(self.variables)
        ]

    def factors(self) -> list[str]:
        """The expressions that the terms are made of."""
        found = (node.text for term in self.terms for node in factors_in(tree(term)))
        return list(dict.fromkeys(found))


def _shown(expression: str, variables: tuple[str, ...]) -> str:
    def name(match: re.Match[str]) -> str:
        return variables[int(match[1])] if int(match[1]) < len(variables) else match[0]

    return PLACEHOLDER.sub(name, expression)


def is_algebra(node: Node) -> bool:
    """Whether it joins terms, as ``a * b`` does, and does not compute."""
    return node.kind in _ALGEBRA or (node.kind == "group" and node.word == "(")


def factors_in(node: Node) -> Iterator[Node]:
    """The parts of a term that are computed."""
    if is_algebra(node):
        for part in node.parts:
            yield from factors_in(part)
    elif node.kind != "value":
        yield node.parts[0] if node.kind == "group" else node


def _split(words: list[tuple[str, int]], sign: str) -> list[list[tuple[str, int]]]:
    pieces: list[list[tuple[str, int]]] = [[]]
    for word in words:
        if word == (sign, 0):
            pieces.append([])
        else:
            pieces[-1].append(word)
    return pieces


def _join(words: list[tuple[str, int]]) -> str:
    return "".join(word for word, _ in words).strip()


def _response(expression: str) -> Outcome:
    """The left side of a model without censoring: one expression, or cbind of two."""
    if not expression:
        raise InputError(f"The formula needs a response on its left side. {_RESPONSE_EXAMPLE}")
    node = tree(expression)
    if calls(node, "Surv"):
        raise InputError(
            "This model takes a plain response, not Surv(...). For censored times, use js.fit or "
            f"js.cox. {_RESPONSE_EXAMPLE}"
        )
    if not calls(node, "cbind"):
        return Outcome("", kind="response", response=expression)
    # As in R, the columns count by position, whatever names they are given.
    columns = [part.parts[0] if part.kind == "keyword" else part for part in node.parts[1:]]
    if len(columns) != 2:
        raise InputError("cbind takes two columns, as in cbind(successes, failures) ~ dose.")
    return Outcome("", kind="response", response=columns[0].text, failures=columns[1].text)


def _outcome(expression: str) -> Outcome:
    if not expression.startswith("Surv") or not calls(call := tree(expression), "Surv"):
        raise InputError(
            f"The left side must be Surv(...). {_EXAMPLE} For a response that is not a censored "
            "time, use js.glm."
        )
    unnamed, keywords = arguments(call)
    given, named = [a.text for a in unnamed], {name: a.text for name, a in keywords.items()}
    for name in named:
        one_of("argument of Surv", name, ["time", "time2", "event", "entry", "type"])
    kind, entry = named.pop("type", "right").strip("'\""), named.pop("entry", None)
    kind = "right" if kind == "mstate" else kind
    one_of("type of Surv", kind, ["right", "counting", "left", "interval", "interval2"])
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


def _right_side(pieces: list[str], example: str) -> list[tuple[str, ...]]:
    """The terms, and the arguments of each of the SPECIALS."""
    terms, special = [], {name: list[str]() for name in SPECIALS}
    for piece in pieces:
        if piece in ("", "."):
            raise InputError(f"The formula must name each of its terms. {example}")
        for node in factors_in(whole := tree(piece)):
            if calls(node, *SPECIALS):
                unnamed, named = arguments(node)
                if named or not unnamed or (node is not whole and node.word != "strata"):
                    raise Mistake(f"Write {node.word}(column) between + signs, not {piece}.")
                special[node.word] += [a.text for a in unnamed]
        terms += [] if calls(whole, *SPECIALS) else [piece]
    special["strata"] = list(dict.fromkeys(special["strata"]))
    return [tuple(terms), *map(tuple, special.values())]


@lru_cache(maxsize=256)
def _parse(text: str, response: bool) -> Formula:
    example = _RESPONSE_EXAMPLE if response else _EXAMPLE
    words, variables = tokens(text)
    sides = _split(words, "~")
    if len(sides) != 2:
        raise InputError(f"The formula {text!r} needs exactly one ~. {example}")
    try:
        outcome = _response(_join(sides[0])) if response else _outcome(_join(sides[0]))
        right = _right_side([_join(piece) for piece in _split(sides[1], "+")], example)
    except Mistake as mistake:
        raise InputError(_shown(str(mistake), tuple(variables))) from None
    return Formula(text, tuple(variables), outcome, *right)


def parse(text: str, response: bool = False) -> Formula:
    """Parse a formula whose left side is Surv(...), or else a plain ``response``."""
    if not isinstance(text, str):
        example = _RESPONSE_EXAMPLE if response else _EXAMPLE
        raise InputError(f"The formula must be a string, not {type(text).__name__}. {example}")
    return _parse(text, response)

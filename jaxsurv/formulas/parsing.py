"""Sort a formula into its outcome, terms, strata, offsets and clusters. Nothing is evaluated.

An *expression* is text that can be computed on a table, with placeholders for the columns' names.
A *term* stands between plus signs, and joins one or more expressions by the algebra of terms. Those
expressions are its *factors*, in the sense of a product: ``log(age):arm`` has two, of which only
one may be categorical.
"""

import ast
import re
import warnings
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas.syntax import Mistake, Node, arguments, calls, tree
from jaxsurv.formulas.tokens import FRAILTIES, PLACEHOLDER, Word, in_python, tokens

SPECIALS = ("strata", "offset", "cluster")  # calls on the right side that get no coefficient
# Calls that make a penalised term. Only Cox's model takes them, and only between plus signs.
PENALISED = ("ridge", "pspline", *FRAILTIES)
_ALGEBRA = {"+", "-", "*", "/", ":", "^", "**", "%in%"}
_SURV_COLUMNS = ("time", "time2", "event")  # R's names, in R's order
_SURV_EXAMPLE = (
    'A formula looks like "Surv(time, status) ~ age + arm", or "Surv(time, status) ~ 1".'
)
_RESPONSE_EXAMPLE = 'A formula looks like "y ~ age + arm", or "cbind(successes, failures) ~ dose".'


class Outcome(NamedTuple):
    """The left side, as expressions: Surv's arguments, or else a plain response."""

    time: str  # for an interval, its left end; empty for a plain response
    event: str | None = None
    entry: str | None = None
    upper: str | None = None  # an interval's right end
    kind: str = "right"  # or "left", "interval" or "response"
    response: str | None = None  # for cbind(successes, failures), the successes
    failures: str | None = None

    def expressions(self) -> list[str]:
        """Those that it has."""
        every = (self.time, self.event, self.entry, self.upper, self.response, self.failures)
        return [expression for expression in every if expression]


class Formula(NamedTuple):
    """A parsed formula. Its expressions use placeholders for ``variables``."""

    text: str
    variables: tuple[str, ...]
    outcome: Outcome
    terms: tuple[str, ...]
    # The arguments of the SPECIALS.
    strata: tuple[str, ...]
    offset: tuple[str, ...]
    cluster: tuple[str, ...]
    penalised: tuple[str, ...] = ()  # whole calls, which are not among the terms

    def shown(self, expression: str) -> str:
        """An expression with the columns' own names."""
        return _with_names(expression, self.variables)

    def quoted(self, expression: str) -> str:
        """An expression as it could be written in another formula."""
        return _with_names(expression, [f"`{name}`" for name in self.variables])

    def name_of(self, expression: str) -> str:
        """How results name an expression: as Python would write it, if it is Python too.

        So a coefficient's name does not depend on the spaces that the user typed.
        """
        expression = in_python(expression)
        try:
            with warnings.catch_warnings(action="ignore"):
                return self.shown(ast.unparse(ast.parse(expression, mode="eval")))
        except (SyntaxError, ValueError, RecursionError):
            return self.shown(expression)

    def used_by(self, *expressions: str | None) -> list[str]:
        """The column names in those expressions, each once, in order of appearance."""
        numbers = PLACEHOLDER.findall(" ".join(filter(None, expressions)))
        positions = map(int, dict.fromkeys(numbers))
        return [self.variables[k] for k in positions if k < len(self.variables)]

    def factors(self) -> list[str]:
        """The expressions that the terms are made of, each once."""
        expressions = (node.text for term in self.terms for node in factors_in(tree(term)))
        return list(dict.fromkeys(expressions))

    def refuse_penalised(self) -> None:
        """Raise if there is a penalised term."""
        if self.penalised:
            raise InputError(
                f"Only js.cox takes a penalised term such as {self.shown(self.penalised[0])}. "
                "Elsewhere, ns(x, df=4) is a spline, and cluster(id) allows for groups."
            )


def _with_names(expression: str, names: Sequence[str]) -> str:
    def name(match: re.Match[str]) -> str:
        position = int(match[1])
        # Text that the user typed may look like a placeholder, and stand for nothing.
        return names[position] if position < len(names) else match[0]

    return PLACEHOLDER.sub(name, expression)


def is_algebra(node: Node) -> bool:
    """Whether the node joins terms, as ``a * b`` does, and does not compute."""
    return node.kind in _ALGEBRA or (node.kind == "group" and node.word == "(")


def factors_in(node: Node) -> Iterator[Node]:
    """The parts of a term that are computed. A bare number, as in ``- 1``, is none."""
    if is_algebra(node):
        for part in node.parts:
            yield from factors_in(part)
    elif node.kind == "group":  # {a + b} is formulaic's way to write I(a + b)
        yield node.parts[0]
    elif node.kind != "value":
        yield node


def parse(text: str, response: bool = False) -> Formula:
    """Parse a formula whose left side is Surv(...), or else a plain ``response``."""
    if not isinstance(text, str):
        example = _RESPONSE_EXAMPLE if response else _SURV_EXAMPLE
        raise InputError(f"The formula must be a string, not {type(text).__name__}. {example}")
    return _parse(text, response)


@lru_cache(maxsize=256)
def _parse(text: str, response: bool) -> Formula:
    example = _RESPONSE_EXAMPLE if response else _SURV_EXAMPLE
    words, variables = tokens(text)
    sides = _split(words, "~")
    if len(sides) != 2:
        raise InputError(f"The formula {text!r} needs exactly one ~. {example}")
    left, right = sides
    try:
        outcome = _response(_joined(left)) if response else _surv(_joined(left))
        terms, specials = _right_side([_joined(piece) for piece in _split(right, "+")], example)
    except Mistake as mistake:
        raise InputError(_with_names(str(mistake), variables)) from None
    return Formula(
        text,
        tuple(variables),
        outcome,
        tuple(terms),
        strata=tuple(dict.fromkeys(specials["strata"])),
        offset=tuple(specials["offset"]),
        cluster=tuple(specials["cluster"]),
        penalised=tuple(dict.fromkeys(specials["penalised"])),
    )


def _split(words: list[Word], sign: str) -> list[list[Word]]:
    """Cut at each ``sign`` that stands outside all brackets."""
    pieces: list[list[Word]] = [[]]
    for word in words:
        if word.text == sign and word.depth == 0:
            pieces.append([])
        else:
            pieces[-1].append(word)
    return pieces


def _joined(words: list[Word]) -> str:
    return "".join(word.text for word in words).strip()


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
    successes, failures = columns
    return Outcome("", kind="response", response=successes.text, failures=failures.text)


def _surv(expression: str) -> Outcome:
    """The left side of a survival model. As in R, the number of columns decides what they mean."""
    if not expression.startswith("Surv") or not calls(tree(expression), "Surv"):
        raise InputError(
            f"The left side must be Surv(...). {_SURV_EXAMPLE} For a response that is not a "
            "censored time, use js.glm."
        )
    unnamed, keywords = arguments(tree(expression))
    named = {name: node.text for name, node in keywords.items()}
    for name in named:
        one_of("argument of Surv", name, [*_SURV_COLUMNS, "entry", "type"])
    kind = named.get("type", "right").strip("'\"")
    if kind != "mstate":  # R's word for competing risks, which need no type here
        one_of("type of Surv", kind, ["right", "counting", "left", "interval", "interval2"])
    columns = _surv_columns([node.text for node in unnamed], named)
    entry = named.get("entry")

    if kind in ("interval", "interval2"):
        if len(columns) != 2:
            raise InputError('Intervals are written Surv(left, right, type="interval").')
        left, right = columns
        return Outcome(left, entry=entry, upper=right, kind="interval")
    if len(columns) == 3:
        if entry or kind == "left":
            raise InputError("Surv(start, stop, event) takes neither entry= nor type='left'.")
        start, stop, status = columns
        return Outcome(stop, status, entry=start)
    event = columns[1] if len(columns) == 2 else None
    return Outcome(columns[0], event, entry, kind="left" if kind == "left" else "right")


def _surv_columns(unnamed: list[str], named: dict[str, str]) -> list[str]:
    """Surv's one to three columns in order. Those without a name fill the places that are left."""
    free = [name for name in _SURV_COLUMNS if name not in named]
    columns = named | dict(zip(free, unnamed, strict=False))
    if len(unnamed) > len(free) or "time" not in columns:
        raise InputError(f"Surv takes one, two or three columns. {_SURV_EXAMPLE}")
    return [columns[name] for name in _SURV_COLUMNS if name in columns]


def _right_side(pieces: list[str], example: str) -> tuple[list[str], dict[str, list[str]]]:
    """From the pieces between plus signs: the terms, and the arguments of each of the SPECIALS.

    The calls of the PENALISED are with the latter, under "penalised".
    """
    terms = []
    specials: dict[str, list[str]] = {name: [] for name in (*SPECIALS, "penalised")}
    for piece in pieces:
        if piece in ("", "."):
            raise InputError(f"The formula must name each of its terms. {example}")
        root = tree(piece)
        if calls(root, *PENALISED):
            specials["penalised"].append(root.text)
            continue
        for node in factors_in(root):
            if calls(node, *PENALISED):
                raise Mistake(f"Write {node.word}(...) by itself between + signs, not {piece}.")
            if not calls(node, *SPECIALS):
                continue
            unnamed, named = arguments(node)
            # Only strata can be part of a larger term, as in age:strata(site).
            misplaced = node is not root and node.word != "strata"
            if named or not unnamed or misplaced:
                raise Mistake(f"Write {node.word}(column) between + signs, not {piece}.")
            specials[node.word] += [argument.text for argument in unnamed]
        if not calls(root, *SPECIALS):
            terms.append(piece)
    return terms, specials

"""Parse one expression into a tree, with R's precedence. Python's operators are taken too.

Python's own parser will not do, for its precedence is not R's: it reads ``a > 1 & b`` as
``a > (1 & b)``. The method here is precedence climbing.
"""

import ast
import re
from functools import lru_cache
from typing import NamedTuple

from jaxsurv.errors import InputError
from jaxsurv.formulas.tokens import WORD

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
POWERS = ("^", "**")
# An operator with a higher number binds more tightly. The two tables share one scale.
_BINARY_PRECEDENCE = {
    **dict.fromkeys(("|", "||"), 0),
    **dict.fromkeys(("&", "&&"), 1),
    **dict.fromkeys(COMPARISONS, 3),
    **dict.fromkeys(("+", "-"), 4),
    **dict.fromkeys(("*", "/", "//", "%"), 5),
    **dict.fromkeys(("%%", "%/%", "%in%"), 6),
    ":": 7,
    **dict.fromkeys(POWERS, 9),
}
_PREFIX_PRECEDENCE = {"!": 2, "not": 2, "-": 8, "+": 8, "~": 8}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
# Operations, one inside another. Trees are walked by recursion, whose depth Python limits.
_TALLEST = 150
_SLICE_WORD = re.compile(r"[-:]|\d{1,9}")
_SLICE = re.compile(r"(-?\d+)?(:(-?\d+)?){1,2}")
# What was probably meant by a word that is out of place.
_HINTS = {
    "=": "To compare, write ==.",
    "$": "Name the column alone.",
    "and": "Write &.",
    "or": "Write |.",
    "in": "Write %in% c(...).",
    "if": "Write ifelse(condition, yes, no).",
}


class Node(NamedTuple):
    """A part of an expression. Its ``kind`` is an operator, whose parts are its operands, or:

    kind       example          word   parts
    value      2.5 or "a"
    name       log              log
    call       log(x, base=2)   log    the function, then each argument
    keyword    base=2           base   the argument's value
    attribute  (x).abs          abs    the owner
    item       x[x > 0]                the whole, then the index
    slice      1:3 within [ ]
    group      (x) or {x}       (      the expression within
    list       [1, 2] or (1, 2) [      each item
    dict       {"a": 1}                each pair, as a ":" node
    if         a if t else b           t, a and b
    """

    kind: str
    parts: tuple["Node", ...]
    text: str  # as it stands in the expression
    height: int
    word: str = ""
    value: float | str | slice | None = None  # of a "value" or a "slice"


class Mistake(InputError):
    """An expression that cannot be read. Its message still holds placeholders."""


def _require_height(height: int) -> None:
    if height > _TALLEST:
        raise Mistake(f"An expression may chain {_TALLEST} operations at most.")


class _Parser:
    """Reads the words from left to right. ``start`` is always the position of a node's first."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.words = [word for word in WORD.finditer(text) if word[0].strip()]
        self.position = 0  # of the next word to be read
        self.nesting = 0

    def peek(self, ahead: int = 0) -> str:
        """The next word, or one so far from it, without moving on. Past the end it is empty."""
        position = self.position + ahead
        return self.words[position][0] if position < len(self.words) else ""

    def next_kind(self) -> str | None:
        """The group of ``WORD`` that matched the next word, such as "name" or "number"."""
        return self.words[self.position].lastgroup if self.peek() else None

    def take(self, word: str) -> bool:
        """Move past ``word`` if it comes next, and say whether it did."""
        if self.peek() != word:
            return False
        self.position += 1
        return True

    def mistake(self) -> Mistake:
        """The error for a next word that does not fit."""
        word = self.peek()
        if not word:
            return Mistake(f"Cannot read {self.text}: it ends too soon.")
        hint = _HINTS.get(word, "Put `backticks` around a name that has a space.")
        return Mistake(f"Cannot read {self.text}: {word} is out of place. {hint}")

    def node(
        self,
        start: int,
        kind: str,
        *parts: Node,
        word: str = "",
        value: float | str | slice | None = None,
    ) -> Node:
        """A node of the words from ``start`` to the last that was read."""
        height = 1 + max((part.height for part in parts), default=0)
        _require_height(height)
        text = self.text[self.words[start].start() : self.words[self.position - 1].end()]
        return Node(kind, parts, text, height, word, value)

    def expression(self, loosest: int = 0) -> Node:
        """Read on until an operator whose precedence is below ``loosest``."""
        start = self.position
        self.nesting += 1
        _require_height(self.nesting)
        left = self.operand()
        while _BINARY_PRECEDENCE.get(self.peek(), -1) >= loosest:
            operator = self.peek()
            if operator in COMPARISONS and left.kind in COMPARISONS:
                raise Mistake(f"Cannot read {self.text}. Join two comparisons with &.")
            self.position += 1
            # a^b^c is a^(b^c). All other operators group to the left, as (a - b) - c does.
            precedence = _BINARY_PRECEDENCE[operator]
            right = self.expression(precedence if operator in POWERS else precedence + 1)
            left = self.node(start, operator, left, right)
        if loosest == 0 and self.take("if"):
            test = self.expression()
            if not self.take("else"):
                raise self.mistake()
            left = self.node(start, "if", test, left, self.expression())
        self.nesting -= 1
        return left

    def operand(self) -> Node:
        """What a binary operator can follow, with any prefix such as the ! of !x."""
        start, word = self.position, self.peek()
        if word in _PREFIX_PRECEDENCE:
            self.position += 1
            return self.node(start, word, self.expression(_PREFIX_PRECEDENCE[word]))
        atom = self.bracketed() if word in _CLOSING else self.name_or_value()
        return self.with_suffixes(start, atom)

    def bracketed(self) -> Node:
        """A group, a list or a dict."""
        start, opening = self.position, self.peek()
        self.position += 1
        parts = self.items(_CLOSING[opening])
        if opening == "{" and all(part.kind == ":" for part in parts):
            return self.node(start, "dict", *parts)
        # As in Python, (x,) is a list of one.
        is_group = opening != "[" and len(parts) == 1 and self.peek(-2) != ","
        return self.node(start, "group" if is_group else "list", *parts, word=opening)

    def name_or_value(self) -> Node:
        """A name, a number or a quotation."""
        start, word, kind = self.position, self.peek(), self.next_kind()
        if kind not in ("name", "number", "text") or word in _HINTS:
            raise self.mistake()
        if kind == "name":
            self.position += 1
            return self.node(start, "name", word=word)
        if word.rstrip("L").isdigit():  # R's 5L and 007 are not Python
            word = word.removesuffix("L").lstrip("0") or "0"
        try:
            value = ast.literal_eval(word)
        except (SyntaxError, ValueError):
            raise self.mistake() from None
        self.position += 1
        return self.node(start, "value", value=value)

    def with_suffixes(self, start: int, left: Node) -> Node:
        """``left`` with any calls, indexes and attributes that follow it."""
        while True:
            if left.kind in ("name", "attribute") and self.take("("):
                left = self.node(start, "call", left, *self.items(")"), word=left.word)
            elif self.take("["):
                left = self.node(start, "item", left, *self.index())
            elif self.peek() == "." and self.peek(1)[:1].isidentifier():
                self.position += 2
                left = self.node(start, "attribute", left, word=self.peek(-1))
            else:
                return left

    def items(self, closing: str) -> list[Node]:
        """The expressions or named arguments, between commas, up to the ``closing`` bracket."""
        items = []
        while not self.take(closing):
            if self.next_kind() == "name" and self.peek(1) == "=":
                start, name = self.position, self.peek()
                self.position += 2
                items.append(self.node(start, "keyword", self.expression(), word=name))
            else:
                items.append(self.expression())
            if not self.take(",") and self.peek() != closing:
                raise self.mistake()
        return items

    def index(self) -> list[Node]:
        """What stands in [ ]. Python's slices of whole numbers are taken as written."""
        start, written = self.position, ""
        while _SLICE_WORD.fullmatch(self.peek()):
            written += self.peek()
            self.position += 1
        if _SLICE.fullmatch(written) and self.take("]"):
            ends = [int(end) if end else None for end in written.split(":")]
            return [self.node(start, "slice", value=slice(*ends))]
        self.position = start  # it was no slice, so read it again
        return self.items("]")


@lru_cache(maxsize=4096)
def tree(expression: str) -> Node:
    """The syntax of an expression whose column names are placeholders."""
    parser = _Parser(expression)
    root = parser.expression()
    if parser.peek():
        raise parser.mistake()
    return root


def arguments(call: Node) -> tuple[list[Node], dict[str, Node]]:
    """A call's arguments that are given by position, and those that are given by name."""
    _, *written = call.parts
    unnamed = [part for part in written if part.kind != "keyword"]
    named = {part.word: part.parts[0] for part in written if part.kind == "keyword"}
    if len(unnamed) + len(named) < len(written):
        raise Mistake(f"{call.text} gives an argument twice.")
    return unnamed, named


def calls(node: Node, *names: str) -> bool:
    """Whether the node is a call of one of those functions, and not of a method of that name."""
    return node.kind == "call" and node.parts[0].kind == "name" and node.word in names

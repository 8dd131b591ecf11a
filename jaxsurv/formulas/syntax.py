"""Parse an expression with R's precedence. Python's own operators and literals are taken too."""

import ast
import re
from functools import lru_cache
from typing import Any, NamedTuple

from jaxsurv.errors import InputError
from jaxsurv.formulas.tokens import WORD

# From the loosest to the tightest. None marks the place of the prefix operators in _PREFIXES.
_LEVELS = [
    ["|", "||"],
    ["&", "&&"],
    None,
    ["==", "!=", "<", "<=", ">", ">="],
    ["+", "-"],
    ["*", "/", "//", "%"],
    ["%%", "%/%", "%in%"],
    [":"],
    None,
    ["^", "**"],
]
_BINDING = {op: level for level, ops in enumerate(_LEVELS) for op in ops or ()}
_PREFIXES = {"!": 2, "not": 2, "-": 8, "+": 8, "~": 8}
COMPARISONS = _LEVELS[3] or []
_TALLEST = 150  # operations, one inside another
_HINTS = {
    "=": "To compare, write ==.",
    "$": "Name the column alone.",
    "and": "Write &.",
    "or": "Write |.",
    "in": "Write %in% c(...).",
    "if": "Write ifelse(condition, yes, no).",
}


class Node(NamedTuple):
    """``kind`` is an operator, or one of value, name, call, keyword, attribute, item, slice, list,
    dict, if and group. ``word`` is the value or the name."""

    kind: str
    word: Any
    parts: tuple["Node", ...]
    text: str
    height: int


class Mistake(InputError):
    """An expression that cannot be read. Its message still holds placeholders."""


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.at, self.nesting = text, 0, 0
        self.words = [word for word in WORD.finditer(text) if word[0].strip()]

    def peek(self, ahead: int = 0) -> str:
        return self.words[self.at + ahead][0] if self.at + ahead < len(self.words) else ""

    def take(self, word: str) -> bool:
        self.at += (found := self.peek() == word)
        return found

    def mistake(self) -> Mistake:
        found = f"{self.peek()} is out of place" if self.peek() else "it ends too soon"
        hint = _HINTS.get(self.peek(), "Put `backticks` around a name that has a space.")
        return Mistake(f"Cannot read {self.text}: {found}. {hint if self.peek() else ''}".strip())

    def node(self, start: int, kind: str, word: Any = None, *parts: Node) -> Node:
        height = 1 + max((part.height for part in parts), default=0)
        if height > _TALLEST:
            raise Mistake(f"An expression may chain {_TALLEST} operations at most.")
        text = self.text[self.words[start].start() : self.words[self.at - 1].end()]
        return Node(kind, word, parts, text, height)

    def expression(self, loosest: int = 0) -> Node:
        start, self.nesting = self.at, self.nesting + 1
        if self.nesting > _TALLEST:
            raise Mistake(f"An expression may chain {_TALLEST} operations at most.")
        if (op := self.peek()) in _PREFIXES:
            self.at += 1
            left = self.node(start, op, None, self.expression(_PREFIXES[op]))
        else:
            left = self.trailers(start, self.atom())
        while _BINDING.get(op := self.peek(), -1) >= loosest:
            if op in COMPARISONS and left.kind in COMPARISONS:
                raise Mistake(f"Cannot read {self.text}. Join two comparisons with &.")
            self.at += 1
            right = self.expression(_BINDING[op] + (op not in ("^", "**")))
            left = self.node(start, op, None, left, right)
        if loosest == 0 and self.take("if"):
            test = self.expression()
            if not self.take("else"):
                raise self.mistake()
            left = self.node(start, "if", None, test, left, self.expression())
        self.nesting -= 1
        return left

    def index(self) -> list[Node]:
        """What stands in [ ]. Python's slices of whole numbers are taken as written."""
        start, words = self.at, ""
        while re.fullmatch(r"[-:]|\d{1,9}", word := self.peek()):
            words, self.at = words + word, self.at + 1
        if re.fullmatch(r"(-?\d+)?(:(-?\d+)?){1,2}", words) and self.take("]"):
            ends = [int(end) if end else None for end in words.split(":")]
            return [self.node(start, "slice", slice(*ends))]
        self.at = start
        return self.items("]")

    def items(self, closing: str) -> list[Node]:
        found = []
        while not self.take(closing):
            start = self.at
            if self.peek(1) == "=" and self.words[start].lastgroup == "name":
                name, self.at = self.peek(), self.at + 2
                found.append(self.node(start, "keyword", name, self.expression()))
            else:
                found.append(self.expression())
            if not self.take(",") and self.peek() != closing:
                raise self.mistake()
        return found

    def atom(self) -> Node:
        start, word = self.at, self.peek()
        kind = self.words[start].lastgroup if word else None
        if word in ("(", "[", "{"):
            self.at += 1
            parts = self.items({"(": ")", "[": "]", "{": "}"}[word])
            if word == "{" and all(part.kind == ":" for part in parts):
                return self.node(start, "dict", None, *parts)
            alone = word != "[" and len(parts) == 1 and self.peek(-2) != ","
            return self.node(start, "group" if alone else "list", word, *parts)
        if kind not in ("name", "number", "text") or word in _HINTS:
            raise self.mistake()
        try:
            plain = (
                (word.removesuffix("L").lstrip("0") or "0") if word.rstrip("L").isdigit() else word
            )
            value = word if kind == "name" else ast.literal_eval(plain)
        except (SyntaxError, ValueError):
            raise self.mistake() from None
        self.at += 1
        return self.node(start, "name" if kind == "name" else "value", value)

    def trailers(self, start: int, left: Node) -> Node:
        while True:
            if left.kind in ("name", "attribute") and self.take("("):
                left = self.node(start, "call", left.word, left, *self.items(")"))
            elif self.take("["):
                left = self.node(start, "item", None, left, *self.index())
            elif self.peek() == "." and self.peek(1)[:1].isidentifier():
                self.at += 2
                left = self.node(start, "attribute", self.peek(-1), left)
            else:
                return left


@lru_cache(maxsize=4096)
def tree(expression: str) -> Node:
    """The syntax of an expression whose column names are placeholders."""
    parser = _Parser(expression)
    whole = parser.expression()
    if parser.peek():
        raise parser.mistake()
    return whole


def arguments(call: Node) -> tuple[list[Node], dict[str, Node]]:
    """Those of a call that are given by position, and by name."""
    named = {part.word: part.parts[0] for part in call.parts[1:] if part.kind == "keyword"}
    unnamed = [part for part in call.parts[1:] if part.kind != "keyword"]
    if len(named) + len(unnamed) < len(call.parts) - 1:
        raise Mistake(f"{call.text} gives an argument twice.")
    return unnamed, named


def calls(node: Node, *names: str) -> bool:
    """Whether it is a call of one of those functions."""
    return node.kind == "call" and node.parts[0].kind == "name" and node.word in names

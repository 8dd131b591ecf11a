"""The lengths of axes, which may be symbolic so that one kernel serves every number of rows.

While a kernel is built, a symbolic length is JAX's own expression. The finished kernel keeps only
its text, such as "2*n - 1", and evaluates that once it is told the value of n.
"""

import ast
import operator
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Protocol, cast

from jax.core import AbstractValue, ShapedArray, min_dim


class SymbolicLength(Protocol):
    """The arithmetic that lanes use of JAX's symbolic dimensions, whose class is not public."""

    def __add__(self, other: "Length", /) -> "Length": ...
    def __radd__(self, other: int, /) -> "Length": ...
    def __sub__(self, other: "Length", /) -> "Length": ...
    def __rsub__(self, other: int, /) -> "Length": ...
    def __hash__(self) -> int: ...
    def __neg__(self) -> "Length": ...
    def __floordiv__(self, other: int, /) -> "Length": ...


Length = int | SymbolicLength
Shape = Sequence[Length]
Symbols = tuple[tuple[str, int], ...]  # the name and the value of each symbol

# The operators and functions that JAX writes in the text of a length.
_OPERATORS: dict[type[ast.operator], Callable[[int, int], int]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Pow: operator.pow,
}
_FUNCTIONS: dict[str, Callable[[int, int], int]] = {
    "floordiv": operator.floordiv,
    "mod": operator.mod,
    "max": max,
    "min": min,
}


def shaped(aval: AbstractValue) -> ShapedArray:
    """Return the abstract value of a jaxpr's variable as that of an array: a shape and a type."""
    return cast(ShapedArray, aval)


def is_at_least(length: Length, least: int) -> bool:
    """Return whether that is certain. Unlike >=, it does not raise for a symbol on either side."""
    return bool(min_dim(length, least) == least)


def as_text(shape: Shape) -> tuple[str, ...]:
    """Return the text of each length, which can be stored and compared without JAX."""
    return tuple(map(str, shape))


@lru_cache(maxsize=4096)
def length(text: str, symbols: Symbols) -> int:
    """Evaluate the text of a length.

    Args:
        text: The length as JAX prints it, such as "2*n - 1".
        symbols: The value of each symbol, such as ``(("n", 50),)``.

    Returns:
        The length as a whole number.
    """

    def value(expression: ast.expr) -> int:
        match expression:
            case ast.Constant(int(number)):
                return number
            case ast.Name(name):
                return dict(symbols)[name]
            case ast.UnaryOp(ast.USub(), operand):
                return -value(operand)
            case ast.BinOp(left, op, right):
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.Call(ast.Name(name), [left, right]):
                return _FUNCTIONS[name](value(left), value(right))
        raise ValueError(f"Cannot work out the length {text!r}.")

    in_python = text.replace("^", "**")  # JAX writes a power with ^
    return value(ast.parse(in_python, mode="eval").body)

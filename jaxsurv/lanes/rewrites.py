"""Every algebraic rewrite that lanes make.

A rewrite earns its place in one of two ways. ``simplified`` holds those that are exact for every
input, signed zeros, infinities and NaN included. ``as_in_xla`` holds two that are not exact, and
that XLA makes too, so that programs have come to rely on them.

The difference matters because lanes see more constants than XLA does: each element of a short
``arange`` is one. An inexact rewrite of single numbers would give one answer for 16 rows and
another for 17. So the second kind looks at whole arrays, as XLA does.
"""

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from jaxsurv.lanes.arrays import Array, elementwise
from jaxsurv.lanes.graph import COMPARISONS, Node

_COMMUTES = {"add", "mul", "and", "or", "xor", "min", "max"}

# The operations that are worked out at once if all their arguments are constants. Python and NumPy
# do not order the two zeros, so the sign decides between equal numbers.
_FOLDS: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(operator, name) for name in (*COMPARISONS, "add", "sub", "mul", "neg", "xor")},
    "and": operator.and_,
    "or": operator.or_,
    "min": lambda a, b: a if a == b and np.signbit(a) else b if a == b else np.minimum(a, b),
    "max": lambda a, b: b if a == b and np.signbit(a) else a if a == b else np.maximum(a, b),
}

# What "x op constant" is, by the kind of number, the operation and the constant as Python writes
# it. For floats, x + 0.0 is absent because it turns -0.0 into 0.0, and x * 0.0 because of NaN.
IDENTITIES: dict[tuple[str, str, str], Callable[[Node, Node], Node]] = {
    ("float", "add", "-0.0"): lambda x, constant: x,
    ("float", "sub", "0.0"): lambda x, constant: x,
    ("float", "mul", "1.0"): lambda x, constant: x,
    ("float", "div", "1.0"): lambda x, constant: x,
    ("float", "mul", "-1.0"): lambda x, constant: -x,
    ("whole", "add", "0"): lambda x, constant: x,
    ("whole", "sub", "0"): lambda x, constant: x,
    ("whole", "or", "0"): lambda x, constant: x,
    ("whole", "xor", "0"): lambda x, constant: x,
    ("whole", "mul", "1"): lambda x, constant: x,
    ("whole", "div", "1"): lambda x, constant: x,
    ("whole", "mul", "0"): lambda x, constant: constant,
    ("bool", "and", "True"): lambda x, constant: x,
    ("bool", "or", "False"): lambda x, constant: x,
    ("bool", "xor", "False"): lambda x, constant: x,
    ("bool", "and", "False"): lambda x, constant: constant,
    ("bool", "or", "True"): lambda x, constant: constant,
}


def _kind(dtype: str) -> str:
    return "float" if dtype.startswith("float") else "bool" if dtype == "bool" else "whole"


def _as_computed(number: float, dtype: str) -> np.ndarray:
    """A constant as the processor takes it, which is with a subnormal number as a signed 0."""
    if _kind(dtype) == "float" and abs(number) < np.finfo(dtype).tiny:
        number = math.copysign(0.0, number)
    return np.array(number, dtype)


def simplified(op: str, dtype: str, args: Sequence[Node]) -> Node:
    """The node for an operation whose result has that type, after the exact rewrites."""
    graph = args[0].graph
    all_constant = all(a.op == "const" for a in args)
    if op == "select":
        which, yes, no = args
        if which.op == "const":
            return yes if which.info else no
        if yes is no:
            return yes
    elif op == "convert" and all_constant:
        return graph.const(_as_computed(args[0].info, args[0].dtype), dtype)
    elif op in _FOLDS and all_constant:
        with np.errstate(all="ignore"):
            return graph.const(_FOLDS[op](*(_as_computed(a.info, a.dtype) for a in args)), dtype)
    elif len(args) == 2:
        if op in _COMMUTES:  # One order lets a + b and b + a be one node. A constant goes last.
            args = sorted(args, key=lambda a: (a.op == "const", a.serial))
        x, other = args
        if other.op == "const" and (rule := IDENTITIES.get((_kind(x.dtype), op, repr(other.info)))):
            return rule(x, other)
    return graph.node(op, dtype, *args)


def _is_all_zeros(x: Array) -> bool:
    return all(cell.op == "const" and cell.info == 0 for cell in x.cells.flat)


def _masks(x: Array, shape: Sequence[int]) -> bool:
    """Whether XLA would see that this factor of a product is a condition, turned into 0 and 1.

    It does not see that through a broadcast, and ``vmap`` broadcasts what the replicates share.
    """
    if x.condition is None or x.shape != tuple(shape):
        return False
    return not x.graph.batched or any(cell.varies for cell in x.condition.cells.flat)


def as_in_xla(op: str, shape: Sequence[int], a: Array, b: Array) -> Array | None:
    """The sum, difference or product of two arrays, if one of XLA's inexact rewrites applies."""
    orders = [(a, b), (b, a)] if op in _COMMUTES else [(a, b)]
    for x, other in orders:
        # Adding an array of zeros changes nothing, not even -0.0.
        if op in ("add", "sub") and _is_all_zeros(other):
            return elementwise(lambda number: number, shape, x)
        # A false condition times anything is 0, even times NaN, as in `event * log(time)`.
        if op == "mul" and other.condition is not None and _masks(other, shape):
            return elementwise(
                lambda true, number: true.select(number, 0), shape, other.condition, x
            )
    return None

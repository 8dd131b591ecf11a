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
from jaxsurv.lanes.graph import COMPARISONS, Node, is_float
from jaxsurv.lanes.lengths import Shape

_COMMUTES = {"add", "mul", "and", "or", "xor", "min", "max"}


def _minimum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a == b:  # NumPy does not order the two zeros, so the sign decides between equal numbers
        return a if np.signbit(a) else b
    return np.minimum(a, b)


def _maximum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a == b:
        return b if np.signbit(a) else a
    return np.maximum(a, b)


# Constant folding: these operations are worked out at once if all their arguments are constants.
_FOLDS: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(operator, name) for name in (*COMPARISONS, "add", "sub", "mul", "neg", "xor")},
    "and": operator.and_,
    "or": operator.or_,
    "min": _minimum,
    "max": _maximum,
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
    if dtype == "bool":
        return "bool"
    return "float" if is_float(dtype) else "whole"


def _as_computed(constant: Node) -> np.ndarray:
    """Return a constant as the processor takes it, with a subnormal number as a signed 0."""
    number = constant.info
    if is_float(constant.dtype) and abs(number) < np.finfo(constant.dtype).tiny:
        number = math.copysign(0.0, number)
    return np.array(number, constant.dtype)


def simplified(op: str, dtype: str, args: Sequence[Node]) -> Node:
    """Return the node for an operation whose result has that type, after the exact rewrites."""
    graph = args[0].graph
    all_constant = all(a.op == "const" for a in args)
    if op == "select":
        condition, yes, no = args
        if condition.op == "const":
            return yes if condition.info else no
        if yes is no:
            return yes
    elif op == "convert" and all_constant:
        return graph.const(_as_computed(args[0]), dtype)
    elif op in _FOLDS and all_constant:
        with np.errstate(all="ignore"):
            return graph.const(_FOLDS[op](*map(_as_computed, args)), dtype)
    elif len(args) == 2:
        if op in _COMMUTES:  # One order lets a + b and b + a be one node. A constant goes last.
            args = sorted(args, key=lambda a: (a.op == "const", a.serial))
        x, other = args
        if other.op == "const":
            identity = IDENTITIES.get((_kind(x.dtype), op, repr(other.info)))
            if identity is not None:
                return identity(x, other)
    return graph.node(op, dtype, *args)


def _is_all_zeros(x: Array) -> bool:
    """Return whether XLA too would know that. It may not, for zeros that come from ``arange``."""
    return x.is_literal and all(cell.op == "const" and cell.info == 0 for cell in x.cells.flat)


def _condition_seen_by_xla(factor: Array, shape: Shape) -> Array | None:
    """Return the condition behind a factor of 0s and 1s, if XLA would see it in a product.

    It does not see that through a broadcast, and ``vmap`` broadcasts what the replicates share.
    """
    condition = factor.condition
    if condition is None or factor.shape != tuple(shape):
        return None
    is_shared = factor.graph.batched and not any(cell.varies for cell in condition.cells.flat)
    return None if is_shared else condition


def as_in_xla(op: str, shape: Shape, a: Array, b: Array) -> Array | None:
    """Return the sum, difference or product of two arrays if an inexact rewrite of XLA's applies.

    ``shape`` is that of the result. If none applies, the answer is None.
    """
    orders = [(a, b), (b, a)] if op in _COMMUTES else [(a, b)]
    for x, other in orders:
        # Adding an array of zeros changes nothing, not even -0.0. It may still broadcast x.
        if op in ("add", "sub") and _is_all_zeros(other):
            return elementwise(lambda number: number, shape, x)
        # A false condition times anything is 0, even times NaN, as in `event * log(time)`.
        if op == "mul":
            condition = _condition_seen_by_xla(other, shape)
            if condition is not None:
                return elementwise(lambda true, number: true.select(number, 0), shape, condition, x)
    return None

"""Operations on each element, with XLA's meaning at every edge."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from jaxsurv.lanes import elementary, polygamma
from jaxsurv.lanes.arrays import Array, elementwise, tabulate
from jaxsurv.lanes.graph import COMPARISONS, Node, Unsupported
from jaxsurv.lanes.rewrites import as_in_xla
from jaxsurv.lanes.rules import Result, rule


def _width(x: Node) -> int:
    return 8 * np.dtype(x.dtype).itemsize


def convert(x: Node, dtype: str) -> Node:
    """A float that is beyond a whole type gives its nearest end, and NaN gives 0."""
    if x.dtype[0] != "f" or dtype[0] not in "iu":
        return x.cast(dtype)
    ends = np.iinfo(dtype)
    inside = (x > ends.min) & (x < ends.max + 1.0)
    low = (x <= ends.min).select(ends.min, inside.select(x, 0).cast(dtype))
    return (x >= ends.max + 1.0).select(ends.max, low)


def _divide(op: str, a: Node, b: Node) -> Node:
    """The processor would trap on a whole division by 0, or on one that overflows."""
    if a.dtype[0] == "f":
        return a / b if op == "div" else elementary.from_c_library("fmod")(a, b)
    negates = b.eq(-1) & (a.dtype[0] == "i")
    plain = a.graph.binary(op, a, (b.eq(0) | negates).select(1, b))
    return (
        b.eq(0).select(-1, negates.select(-a, plain)) if op == "div" else b.eq(0).select(a, plain)
    )


def _shift(op: str, x: Node, by: Node) -> Node:
    within = (by >= 0) & (by < _width(x))
    shifted = x.graph.binary(op, x, within.select(by, _width(x) - 1))
    return shifted if op == "ashr" else within.select(shifted, 0)


def ordered_bits(x: Node) -> Node:
    """A signed whole number in the order of ``x``, from -NaN through -0 and 0 to NaN."""
    signed = f"int{_width(x)}"
    if x.dtype[0] == "f":
        bits = x.bits_as(signed)
        return (bits < 0).select(bits ^ np.iinfo(signed).max, bits)
    return x.bits_as(signed) ^ np.iinfo(signed).min if x.dtype[0] == "u" else x.cast(signed)


def _binary(op: str, a: Node, b: Node) -> Node:
    return a.graph.binary(op, a, b)


def _next_after(x: Node, toward: Node) -> Node:
    """The neighbour of x. This works on the bits, since a neighbour of 0 is subnormal."""
    signed = f"int{_width(x)}"
    bits, aim, ends = x.bits_as(signed), toward.bits_as(signed), np.iinfo(signed)
    size, aim_size = bits & ends.max, aim & ends.max
    shrinks = ((bits ^ aim) < 0) | (size > aim_size)
    moved = size.eq(0).select((aim & ends.min) | 1, shrinks.select(bits - 1, bits + 1))
    arrived = bits.eq(aim) | (size | aim_size).eq(0)
    neighbour = arrived.select(aim, moved).bits_as(x.dtype)
    return (x.ne(x) | toward.ne(toward)).select(math.nan, neighbour)


def _sign(x: Node) -> Node:
    # What is left is NaN or counts as 0. The product keeps NaN, and makes a subnormal a signed 0.
    return (x > 0).select(1, (x < 0).select(-1, x * 0))


def _select(which: Node, *cases: Node) -> Node:
    if which.dtype == "bool":
        return which.select(cases[-1], cases[0])
    return reduce(
        lambda rest, j: (which >= j).select(cases[j], rest), range(len(cases))[1:], cases[0]
    )


def _power(x: Node, y: Node) -> Node:
    return elementary.power(x, y.cast(x.dtype))


_FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{op: partial(_binary, op) for op in (*COMPARISONS, "min", "max")},
    **{op: partial(_binary, op) for op in ("and", "or", "xor")},
    **{op: partial(Node.apply, op=op) for op in ("sqrt", "floor", "ceil")},
    **{op: getattr(elementary, op) for op in ("exp", "expm1", "log", "log1p", "logistic", "tanh")},
    **{op: getattr(elementary, op) for op in ("erf", "erfc", "erf_inv")},
    **{op: elementary.from_c_library(op) for op in ("sin", "cos", "tan", "sinh", "cosh", "cbrt")},
    **{op: elementary.from_c_library(op) for op in ("asin", "acos", "atan", "atan2", "lgamma")},
    **{op: elementary.from_c_library(op) for op in ("asinh", "acosh", "atanh", "exp2")},
    **{op: getattr(polygamma, op) for op in ("digamma", "polygamma", "zeta")},
    "neg": Node.__neg__,
    "abs": Node.__abs__,
    "not": Node.__invert__,
    "div": partial(_divide, "div"),
    "rem": partial(_divide, "rem"),
    "shift_left": partial(_shift, "shl"),
    "shift_right_logical": partial(_shift, "lshr"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "lt_to": lambda a, b: ordered_bits(a) < ordered_bits(b),
    "le_to": lambda a, b: ordered_bits(a) <= ordered_bits(b),
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "is_finite": lambda x: abs(x) < math.inf,
    "clamp": lambda low, x, high: x.max(low).min(high),
    "fmuladd": lambda a, b, c: a * b + c,
    "sign": _sign,
    "nextafter": _next_after,
    "pow": _power,
}


def _each(function: Callable[..., Node]) -> Callable[..., Array]:
    return lambda result, *arrays: elementwise(function, result.shape, *arrays)


for _name, _function in _FUNCTIONS.items():
    rule(_name)(_each(_function))


def _sum_or_product(op: str, result: Result, a: Array, b: Array) -> Array:
    rewritten = as_in_xla(op, result.shape, a, b)
    if rewritten is not None:
        return rewritten
    return elementwise(partial(_binary, op), result.shape, a, b)


for _name, _op in {"add": "add", "add_any": "add", "sub": "sub", "mul": "mul"}.items():
    rule(_name)(partial(_sum_or_product, _op))


@rule("copy", "stop_gradient", "random_wrap", "random_unwrap", "random_clone", "name")
def _same(_: Result, x: Array, **__: Any) -> Array:
    return x


@rule("device_put", "optimization_barrier")
def _all_the_same(_: list[Result], *arrays: Array, **__: Any) -> list[Array]:
    return [x._replace(condition=None) for x in arrays]


@rule("select_n")
def _select_each(result: Result, which: Array, *cases: Array) -> Array:
    known = not any(x.loops for x in (which, *cases)) and all(
        x.op == "const" for x in which.cells.flat
    )
    return elementwise(_select, result.shape, which, *cases, unroll=known)  # the rest is then dead


@rule("convert_element_type")
def _convert(result: Result, x: Array) -> Array:
    if x.dtype == result.dtype:
        return x
    converted = x.map(lambda a: convert(a, result.dtype))
    return converted._replace(condition=x) if x.dtype == "bool" else converted


@rule("bitcast_convert_type")
def _bitcast(result: Result, x: Array) -> Array:
    if x.shape != result.shape:
        raise Unsupported("lanes have no bitcast between types of different sizes")
    return x.map(lambda a: a.bits_as(result.dtype))


@rule("integer_pow")
def _integer_power(_: Result, x: Array, *, y: int) -> Array:
    return x.map(lambda a: elementary.integer_power(a, y))


@rule("round")
def _round(_: Result, x: Array, *, rounding_method: Any) -> Array:
    return x.map(
        lambda a: a.apply("rint" if rounding_method.name == "TO_NEAREST_EVEN" else "round")
    )


@rule("polynomial")
def _polynomial(result: Result, x: Array, *terms: Array, unroll: Any) -> Array:
    def horner(x: Node, *terms: Node) -> Node:
        return reduce(lambda value, term: value * x + term, terms[::-1])

    return elementwise(horner, result.shape, x, *terms)


@rule("iota")
def _iota(result: Result, *, dimension: int) -> Array:
    g, shape, dtype = result
    return tabulate(g, shape, lambda at: g.position(at[dimension]).cast(dtype))


@rule("empty", "empty2")
def _empty(result: Result, **_: Any) -> Array:
    return tabulate(result.graph, result.shape, lambda _: result.graph.const(0, result.dtype))


@rule("dim_as_value")
def _length(result: Result, *, dim: Any) -> Array:
    return tabulate(result.graph, (), lambda _: result.graph.size(dim).cast(result.dtype))


@rule("platform_index")
def _platform(result: Result, *, platforms: Any) -> Array:
    """The branch for "lanes" if there is one, and otherwise the one that a CPU takes."""
    own = [i for i, names in enumerate(platforms) if names and "lanes" in names]
    branch, *_ = own + [i for i, names in enumerate(platforms) if names is None or "cpu" in names]
    return tabulate(result.graph, (), lambda at: result.graph.const(branch, result.dtype))

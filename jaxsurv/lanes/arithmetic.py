"""Rules for operations on each element, with XLA's meaning at every edge.

LLVM leaves some cases undefined, such as a shift by the whole width or a division by 0, where XLA
defines a result. A vector cannot branch for one lane. So each such case is given a harmless
operand, and its result is then put right by a select.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jax import lax

from jaxsurv.lanes import elementary, polygamma
from jaxsurv.lanes.arrays import Array, elementwise, tabulate
from jaxsurv.lanes.graph import COMPARISONS, Node, Unsupported, is_float, is_integer, is_signed
from jaxsurv.lanes.lengths import Length
from jaxsurv.lanes.rewrites import as_in_xla
from jaxsurv.lanes.rules import Result, rule


def _bit_width(x: Node) -> int:
    return 8 * np.dtype(x.dtype).itemsize


def _binary(op: str, a: Node, b: Node) -> Node:
    return a.graph.binary(op, a, b)


def _saturating_cast(x: Node, dtype: str) -> Node:
    """Convert a number. A float beyond a whole type gives its nearest end, and NaN gives 0."""
    if not (is_float(x.dtype) and is_integer(dtype)):
        return x.cast(dtype)
    limits = np.iinfo(dtype)
    # A float may not hold the largest whole number exactly, but the next is a power of two.
    too_large = limits.max + 1.0
    in_range = (x > limits.min) & (x < too_large)
    unless_large = (x <= limits.min).select(limits.min, in_range.select(x, 0).cast(dtype))
    return (x >= too_large).select(limits.max, unless_large)


def _divide(op: str, a: Node, b: Node) -> Node:
    """Return the quotient ("div") or the remainder ("rem").

    The processor would trap on a whole division by 0, or of the lowest number by -1, so both
    divide by 1. As in XLA, a / 0 is then -1 and its remainder is a.
    """
    if is_float(a.dtype):
        return a / b if op == "div" else elementary.from_c_library("fmod")(a, b)
    by_minus_one = b.eq(-1) & is_signed(a.dtype)
    by_zero = b.eq(0)
    value = _binary(op, a, (by_zero | by_minus_one).select(1, b))
    if op == "rem":
        return by_zero.select(a, value)
    return by_zero.select(-1, by_minus_one.select(-a, value))


def _shift(op: str, x: Node, distance: Node) -> Node:
    """Shift bits. Too long a shift leaves 0, or copies of the sign bit if it is arithmetic."""
    in_range = (distance >= 0) & (distance < _bit_width(x))
    shifted = _binary(op, x, in_range.select(distance, _bit_width(x) - 1))
    return shifted if op == "ashr" else in_range.select(shifted, 0)


def ordered_bits(x: Node) -> Node:
    """Return a signed whole number in the order of ``x``, from -NaN through -0 and 0 to NaN."""
    signed = f"int{_bit_width(x)}"
    if is_float(x.dtype):
        # A float is a sign and a magnitude, so the bits of negative ones run the wrong way.
        bits = x.bits_as(signed)
        return (bits < 0).select(bits ^ np.iinfo(signed).max, bits)
    if x.dtype.startswith("uint"):  # flipping the top bit moves 0 to the lowest signed number
        return x.bits_as(signed) ^ np.iinfo(signed).min
    return x.cast(signed)


def _next_after(x: Node, toward: Node) -> Node:
    """Return the neighbour of x. This works on the bits, since a neighbour of 0 is subnormal."""
    signed = f"int{_bit_width(x)}"
    sign_bit, magnitude_bits = np.iinfo(signed).min, np.iinfo(signed).max
    bits, goal = x.bits_as(signed), toward.bits_as(signed)
    magnitude, goal_magnitude = bits & magnitude_bits, goal & magnitude_bits
    signs_differ = (bits ^ goal) < 0
    shrinks = signs_differ | (magnitude > goal_magnitude)
    # From 0, the step is to the smallest number that has the goal's sign.
    stepped = magnitude.eq(0).select((goal & sign_bit) | 1, shrinks.select(bits - 1, bits + 1))
    arrived = bits.eq(goal) | (magnitude | goal_magnitude).eq(0)
    neighbour = arrived.select(goal, stepped).bits_as(x.dtype)
    return (x.is_nan() | toward.is_nan()).select(math.nan, neighbour)


def _sign(x: Node) -> Node:
    # What is left is NaN or counts as 0. The product keeps NaN, and makes a subnormal a signed 0.
    return (x > 0).select(1, (x < 0).select(-1, x * 0))


# The primitives that apply one function of nodes to each element, by their names in JAX.
_ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{op: partial(_binary, op) for op in (*COMPARISONS, "min", "max", "and", "or", "xor")},
    **{op: partial(Node.apply, op=op) for op in ("sqrt", "floor", "ceil")},
    **{op: elementary.from_c_library(op) for op in ("sin", "cos", "tan", "sinh", "cosh", "cbrt")},
    **{op: elementary.from_c_library(op) for op in ("asin", "acos", "atan", "atan2", "lgamma")},
    **{op: elementary.from_c_library(op) for op in ("asinh", "acosh", "atanh", "exp2")},
    "exp": elementary.exp,
    "expm1": elementary.expm1,
    "log": elementary.log,
    "log1p": elementary.log1p,
    "logistic": elementary.logistic,
    "tanh": elementary.tanh,
    "erf": elementary.erf,
    "erfc": elementary.erfc,
    "erf_inv": elementary.erf_inv,
    "pow": lambda x, y: elementary.power(x, y.cast(x.dtype)),
    "digamma": polygamma.digamma,
    "polygamma": polygamma.polygamma,
    "zeta": polygamma.zeta,
    "neg": Node.__neg__,
    "abs": Node.__abs__,
    "not": Node.__invert__,
    "div": partial(_divide, "div"),
    "rem": partial(_divide, "rem"),
    "shift_left": partial(_shift, "shl"),
    "shift_right_logical": partial(_shift, "lshr"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    # "to" is for total order, in which NaN and each of the two zeros has a place.
    "lt_to": lambda a, b: ordered_bits(a) < ordered_bits(b),
    "le_to": lambda a, b: ordered_bits(a) <= ordered_bits(b),
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "is_finite": lambda x: abs(x) < math.inf,
    "clamp": lambda low, x, high: x.max(low).min(high),
    "fmuladd": lambda a, b, c: a * b + c,
    "sign": _sign,
    "nextafter": _next_after,
}


def _on_each_element(function: Callable[..., Node], result: Result, *arrays: Array) -> Array:
    return elementwise(function, result.shape, *arrays)


def _sum_or_product(op: str, result: Result, a: Array, b: Array) -> Array:
    rewritten = as_in_xla(op, result.shape, a, b)
    if rewritten is not None:
        return rewritten
    return elementwise(partial(_binary, op), result.shape, a, b)


for _name, _function in _ELEMENTWISE.items():
    rule(_name)(partial(_on_each_element, _function))
rule("add", "add_any")(partial(_sum_or_product, "add"))
rule("sub")(partial(_sum_or_product, "sub"))
rule("mul")(partial(_sum_or_product, "mul"))


@rule("copy", "stop_gradient", "random_wrap", "random_unwrap", "random_clone", "name")
def _unchanged(result: Result, x: Array, **parameters: object) -> Array:
    """These matter only to JAX's transformations, which are over by the time lanes see them."""
    return x


@rule("device_put", "optimization_barrier")
def _barrier(results: list[Result], *arrays: Array, **parameters: object) -> list[Array]:
    return [x.opaque() for x in arrays]


def _select_case(which: Node, *cases: Node) -> Node:
    if which.dtype == "bool":
        which.graph.choices.add(which)
        return which.select(cases[-1], cases[0])
    chosen = cases[0]
    for j, case in enumerate(cases[1:], 1):
        chosen = (which >= j).select(case, chosen)
    return chosen


@rule("select_n")
def _select(result: Result, which: Array, *cases: Array) -> Array:
    # If every choice is known, unrolling lets each fold away. The cases not taken are then dead.
    has_loops = any(x.loops for x in (which, *cases))
    is_known = not has_loops and all(x.op == "const" for x in which.cells.flat)
    return elementwise(_select_case, result.shape, which, *cases, unroll=is_known)


@rule("convert_element_type")
def _convert(result: Result, x: Array) -> Array:
    if x.dtype == result.dtype:
        return x
    converted = x.map(lambda a: _saturating_cast(a, result.dtype))
    return converted._replace(condition=x) if x.dtype == "bool" else converted


@rule("bitcast_convert_type")
def _bitcast(result: Result, x: Array) -> Array:
    if x.shape != result.shape:
        raise Unsupported("lanes have no bitcast between types of different sizes")
    return x.map(lambda a: a.bits_as(result.dtype))


@rule("integer_pow")
def _integer_power(result: Result, x: Array, *, y: int) -> Array:
    return x.map(lambda a: elementary.integer_power(a, y))


@rule("round")
def _round(result: Result, x: Array, *, rounding_method: lax.RoundingMethod) -> Array:
    # As in C, "rint" takes a half to the even neighbour, and "round" takes it away from 0.
    op = "rint" if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN else "round"
    return x.map(lambda a: a.apply(op))


@rule("polynomial")
def _polynomial(result: Result, x: Array, *coefficients: Array, unroll: object) -> Array:
    def horner(x: Node, *coefficients: Node) -> Node:
        return elementary.horner(coefficients, x)

    return elementwise(horner, result.shape, x, *coefficients)


@rule("iota")
def _iota(result: Result, *, dimension: int) -> Array:
    graph, shape, dtype = result
    return tabulate(graph, shape, lambda place: graph.coordinate(place[dimension]).cast(dtype))


@rule("empty", "empty2")
def _empty(result: Result, **parameters: object) -> Array:
    graph, shape, dtype = result
    return tabulate(graph, shape, lambda _: graph.const(0, dtype))


@rule("dim_as_value")
def _length_as_number(result: Result, *, dim: Length) -> Array:
    graph, shape, dtype = result
    return tabulate(graph, shape, lambda _: graph.size(dim).cast(dtype))


@rule("platform_index")
def _platform(result: Result, *, platforms: Sequence[Sequence[str] | None]) -> Array:
    """Choose the branch for "lanes" if there is one, and otherwise the one that a CPU takes."""
    graph, shape, dtype = result
    for_lanes = [j for j, names in enumerate(platforms) if names and "lanes" in names]
    # None marks the default branch, which comes last.
    for_cpu = [j for j, names in enumerate(platforms) if names is None or "cpu" in names]
    branch = (for_lanes or for_cpu)[0]
    return tabulate(graph, shape, lambda _: graph.const(branch, dtype))

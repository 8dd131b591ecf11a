"""Elementary functions from arithmetic and bits, with no branches, so that they vectorise.

As in XLA, a subnormal number counts as 0.
"""

import math
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.lanes import coefficients
from jaxsurv.lanes.graph import Node
from jaxsurv.lanes.subroutines import subroutine


class _Format(NamedTuple):
    bits: str  # the whole type of the same size
    fraction: int  # bits in the fraction
    bias: int  # of the exponent
    ln2_head: float  # short enough that its product with any exponent is exact
    ln2_tail: float
    exp: Sequence[float]
    log: Sequence[float]


_FORMATS = {
    "float64": _Format(
        "int64",
        52,
        1023,
        0.6931471803691238,
        1.9082149292705877e-10,
        coefficients.EXP,
        coefficients.LOG,
    ),
    "float32": _Format(
        "int32",
        23,
        127,
        0.693145751953125,
        1.4286068e-06,
        coefficients.EXP_SINGLE,
        coefficients.LOG_SINGLE,
    ),
}


def polynomial(terms: Sequence[Any], x: Node) -> Node:
    """Horner's rule on the even and odd powers, which halves the chain of dependent products."""
    square, halves = x * x, []
    for half in (terms[::2], terms[1::2]):
        value = half[-1]
        for term in half[-2::-1]:
            value = value * square + term
        halves.append(value)
    return halves[0] + halves[1] * x


def in_double(function: Callable[..., Node]) -> Callable[..., Node]:
    """The function computed in float64, and then rounded to the type of its arguments."""

    @wraps(function)
    def rounded(*args: Node) -> Node:
        return function(*(x.cast("float64") for x in args)).cast(args[0].dtype)

    return rounded


def _zero_kept(x: Node, value: Node) -> Node:
    """For a function that is x near 0, and so must give -0.0 for -0.0.

    Its sign is always that of x, so copying the sign bit changes nothing else.
    """
    bits = _FORMATS[x.dtype].bits
    return (value.bits_as(bits) | (x.bits_as(bits) & np.iinfo(bits).min)).bits_as(x.dtype)


def _exp_parts(x: Node) -> tuple[Node, Node]:
    """A power of two s, and a small q, with e^x = s (1 + q)."""
    form = _FORMATS[x.dtype]
    x = x.max(-form.bias * math.log(2))  # where s is 0
    magic = 1.5 * 2**form.fraction + form.bias  # adding it leaves the exponent in the low bits
    shifted = (x * (1 / math.log(2)) + magic).min(magic + form.bias)
    k = shifted - magic
    r = x - k * form.ln2_head - k * form.ln2_tail
    scale = (shifted.bits_as(form.bits) << form.fraction).bits_as(x.dtype)
    return scale, r + r * r * polynomial(form.exp, r)


@subroutine(copies=24)
def exp(x: Node) -> Node:
    """e^x."""
    scale, q = _exp_parts(x)
    return scale * (1 + q)


@subroutine(copies=12)
def expm1(x: Node) -> Node:
    """e^x - 1."""
    scale, q = _exp_parts(x)
    return _zero_kept(x, (scale - 1) + scale * q)


def _logarithm(x: Node, x_minus_1: Node | None = None) -> Node:
    """e ln 2 + 2 atanh(f/(2 + f)), for x = (1 + f) 2^e with 1 + f between 0.71 and 1.42."""
    form = _FORMATS[x.dtype]
    one, root, whole = (
        np.array(value, x.dtype).view(form.bits).item()
        for value in (1.0, math.sqrt(0.5), 2.0**form.fraction)
    )
    bits = x.bits_as(form.bits) + (one - root)
    e = ((bits >> form.fraction) | whole).bits_as(x.dtype) - (2.0**form.fraction + form.bias)
    f = ((bits & (1 << form.fraction) - 1) + root).bits_as(x.dtype) - 1
    if x_minus_1 is not None:
        f = e.eq(0).select(x_minus_1, f)
    s = f / (2 + f)
    # The large part is exact and comes last, so that log10(10) is 1 and not just below it.
    small = s * (f - s * s * polynomial(form.log, s * s)) - e * form.ln2_tail
    value = e * form.ln2_head + (f - small)
    edge = (x < 0).select(math.nan, x.eq(0).select(-math.inf, x))
    return ((x > 0) & (x < math.inf)).select(value, edge)


@subroutine(copies=24)
def log(x: Node) -> Node:
    """ln x."""
    return _logarithm(x)


@subroutine(copies=12)
def log1p(x: Node) -> Node:
    """ln(1 + x)."""
    return _zero_kept(x, _logarithm(1 + x, x))


def is_negative(x: Node) -> Node:
    """Whether the sign bit is set, as it is in -0."""
    return x.bits_as(_FORMATS[x.dtype].bits) < 0


def with_sign(size: Node, like: Node) -> Node:
    """``size``, negated where ``like`` is negative."""
    return is_negative(like).select(-size, size)


def integer_power(x: Node, y: int) -> Node:
    """x^y by squaring."""
    if y < 0:
        return 1 / integer_power(x, -y)
    if y == 0:
        return x.graph.const(1, x.dtype)
    half = integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def _snapped(value: Node, near: Node, error: Node) -> Node:
    """``near`` in place of ``value``, if they differ by no more than that relative error."""
    return (abs(value - near) <= error * value).select(near, value)


@in_double
def power(x: Node, y: Node) -> Node:
    """x^y, with C's special cases. Its relative error is about 2e-16 |y ln x|.

    A result such as 100^0.5 or 4^-1.5 must be exact, or its floor could be one too low. So if a
    whole number, or one of few binary digits, lies within the bound on the error, it is taken.
    """
    if y.op == "const" and y.info in range(-8, 9):
        return integer_power(x, int(y.info))
    size = abs(x)
    exponent = y * log(size)
    value = exp(exponent)
    first_digits = ((value.bits_as("int64") + (1 << 26)) & -(1 << 27)).bits_as("float64")
    near = (value < 2**26).select(first_digits, value.apply("rint"))
    value = _snapped(value, near, 2.0**-49 * abs(exponent).min(746))
    value = y.eq(1).select(size, size.eq(1).select(1, value))
    whole = y.apply("floor").eq(y)
    odd = whole & (0.5 * y).apply("floor").ne(0.5 * y)
    value = (odd & is_negative(x)).select(-value, value)
    value = ((x < 0) & (x > -math.inf) & ~whole).select(math.nan, value)
    return y.eq(0).select(1, value)


def logistic(x: Node) -> Node:
    """1/(1 + e^-x)."""
    return 1 / (1 + exp(-x))


def tanh(x: Node) -> Node:
    """The hyperbolic tangent."""
    drop = expm1(-2 * abs(x))
    return with_sign(-drop / (drop + 2), x)


@subroutine(copies=6)
def _erfc_of_size(a: Node) -> Node:
    a = a.min(28.0)
    head = (a.bits_as("int64") & -(1 << 27)).bits_as("float64")  # its square is exact
    rest = (head - a) * (head + a)
    gauss = exp(-head * head) * (1 + rest * (1 + rest * (1 / 2 + rest * (1 / 6))))
    inverse = 1 / (a + 3)
    return gauss * (inverse * polynomial(coefficients.ERFC, (a - 3) * inverse))


@in_double
def erfc(x: Node) -> Node:
    """1 - erf(x), with full relative accuracy."""
    tail = _erfc_of_size(abs(x))
    return x.eq(0).select(1, (x < 0).select(2 - tail, tail))


@in_double
def erf(x: Node) -> Node:
    """The error function."""
    near = x * polynomial(coefficients.ERF, x * x)
    return (abs(x) < 1).select(near, with_sign(1 - _erfc_of_size(abs(x)), x))


@in_double
@subroutine(copies=3)
def erf_inv(x: Node) -> Node:
    """The inverse of the error function, in Giles's variable w."""
    w = -log((1 - x) * (1 + x))
    root = w.apply("sqrt")
    tail = root * polynomial(coefficients.ERF_INV_TAIL, 2 - 6 / root)
    ratio = (w < 4).select(polynomial(coefficients.ERF_INV, 0.5 * w - 1), tail)
    return x * abs(x).eq(1).select(math.inf, ratio)


def from_c_library(name: str) -> Callable[..., Node]:
    """A function that is rare in likelihoods, called once for each lane."""
    return in_double(lambda *args: args[0].graph.node("libm", "float64", *args, info=name))

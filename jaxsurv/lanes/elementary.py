"""Elementary functions from arithmetic and bits, with no branches, so that they vectorise.

The C library's functions take one number at a time. These are built from nodes, and so run in all
the lanes at once. Each reduces its argument to a short range, applies a polynomial from
``coefficients`` there, and puts the special cases right by selects.

A float is a sign bit, a biased exponent and a fraction, in that order from the top. As in XLA, a
subnormal number counts as 0.
"""

import math
from collections.abc import Callable, Sequence
from functools import wraps
from typing import NamedTuple, TypeVar

import numpy as np

from jaxsurv.lanes import coefficients
from jaxsurv.lanes.graph import Node
from jaxsurv.lanes.subroutines import subroutine

_Coefficient = TypeVar("_Coefficient", float, Node)

# Without the last 27 bits of its fraction, a float64 has 26 binary digits and an exact square.
_DROPPED_BITS = 27
_KEPT_DIGITS = 53 - _DROPPED_BITS
_LARGEST_MULTIPLIED_POWER = 8  # a known whole power up to this size is a few products
_POWER_ERROR = 2.0**-49  # a bound on the relative error of x^y, for each unit of |y ln x|
_EXP_RANGE = 746  # beyond this size of argument, exp is 0 or infinite
_ERFC_RANGE = 28.0  # beyond this, erfc is 0


class _Format(NamedTuple):
    """What the functions need to know of a type of float."""

    integer: str  # the whole type of the same size
    fraction_bits: int
    bias: int  # of the exponent
    ln2_head: float  # ln 2, cut short enough that its product with any exponent is exact
    ln2_tail: float  # the rest of ln 2
    exp_coefficients: Sequence[float]
    log_coefficients: Sequence[float]


_FORMATS = {
    "float64": _Format(
        integer="int64",
        fraction_bits=52,
        bias=1023,
        ln2_head=0.6931471803691238,
        ln2_tail=1.9082149292705877e-10,
        exp_coefficients=coefficients.EXP,
        log_coefficients=coefficients.LOG,
    ),
    "float32": _Format(
        integer="int32",
        fraction_bits=23,
        bias=127,
        ln2_head=0.693145751953125,
        ln2_tail=1.4286068e-06,
        exp_coefficients=coefficients.EXP_SINGLE,
        log_coefficients=coefficients.LOG_SINGLE,
    ),
}


def horner(terms: Sequence[_Coefficient], x: Node) -> _Coefficient | Node:
    """Evaluate the polynomial with those coefficients, lowest power first, by Horner's rule."""
    value: _Coefficient | Node = terms[-1]
    for term in reversed(terms[:-1]):
        value = value * x + term
    return value


def polynomial(terms: Sequence[float], x: Node) -> Node:
    """Evaluate the even and the odd powers apart, which halves the chain of dependent products."""
    square = x * x
    even, odd = horner(terms[::2], square), horner(terms[1::2], square)
    return even + odd * x


def in_double(function: Callable[..., Node]) -> Callable[..., Node]:
    """Make a function compute in float64, and then round to the type of its arguments."""

    @wraps(function)
    def rounded(*args: Node) -> Node:
        return function(*(x.cast("float64") for x in args)).cast(args[0].dtype)

    return rounded


def from_c_library(name: str) -> Callable[..., Node]:
    """Return a function that is rare in likelihoods, and so is called once for each lane."""

    def call(*args: Node) -> Node:
        return args[0].graph.node("libm", "float64", *args, info=name)

    return in_double(call)


def is_whole(x: Node) -> Node:
    """Return whether a float is a whole number or infinite."""
    return x.apply("floor").eq(x)


def _has_sign_bit(x: Node) -> Node:
    """Return whether x is negative, counting -0.0."""
    return x.bits_as(_FORMATS[x.dtype].integer) < 0


def _with_sign(magnitude: Node, like: Node) -> Node:
    """Return ``magnitude``, negated where ``like`` is negative."""
    return _has_sign_bit(like).select(-magnitude, magnitude)


def _zero_kept(x: Node, value: Node) -> Node:
    """Give -0.0 for -0.0, in a function that is x near 0.

    Its sign is always that of x, so copying the sign bit changes nothing else.
    """
    integer = _FORMATS[x.dtype].integer
    sign_bit = np.iinfo(integer).min
    return (value.bits_as(integer) | (x.bits_as(integer) & sign_bit)).bits_as(x.dtype)


def _exp_parts(x: Node) -> tuple[Node, Node]:
    """Return a power of two s, and a small q, with e^x = s (1 + q).

    With k the whole number nearest to x / ln 2, and r = x - k ln 2, these are 2^k and e^r - 1.
    """
    form = _FORMATS[x.dtype]
    x = x.max(-form.bias * math.log(2))  # here the exponent's bits are all 0, and so s is 0
    # Floats of this size are 1 apart. Adding it rounds to k, and leaves k + bias in the low bits.
    rounder = 1.5 * 2**form.fraction_bits + form.bias
    # k stops at the largest exponent. For a greater x, r grows and the result overflows by itself.
    rounded = (x * (1 / math.log(2)) + rounder).min(rounder + form.bias)
    k = rounded - rounder
    r = x - k * form.ln2_head - k * form.ln2_tail  # in two parts, after Cody and Waite
    scale = (rounded.bits_as(form.integer) << form.fraction_bits).bits_as(x.dtype)
    return scale, r + r * r * polynomial(form.exp_coefficients, r)


@subroutine(copies=24)
def exp(x: Node) -> Node:
    """Return e^x."""
    scale, q = _exp_parts(x)
    return scale * (1 + q)


@subroutine(copies=12)
def expm1(x: Node) -> Node:
    """Return e^x - 1. Near 0 the scale is 1, so no digit of q is lost."""
    scale, q = _exp_parts(x)
    return _zero_kept(x, (scale - 1) + scale * q)


def _exponent_and_fraction(x: Node) -> tuple[Node, Node]:
    """Return the floats e and f with x = 2^e (1 + f), where 1 + f lies between √½ and √2."""
    form = _FORMATS[x.dtype]

    def bits_of(number: float) -> int:
        return np.array(number, x.dtype).view(form.integer).item()

    root_half = bits_of(math.sqrt(0.5))
    # This sum carries into the exponent just when the significand is √2 or more.
    bits = x.bits_as(form.integer) + (bits_of(1.0) - root_half)
    # A whole number put in the low bits of this float is added to it. That converts the exponent
    # with no instruction for converting int64, which AVX2 lacks.
    carrier = 2.0**form.fraction_bits
    carried = ((bits >> form.fraction_bits) | bits_of(carrier)).bits_as(x.dtype)
    e = carried - (carrier + form.bias)
    fraction_mask = (1 << form.fraction_bits) - 1
    f = ((bits & fraction_mask) + root_half).bits_as(x.dtype) - 1
    return e, f


def _logarithm(x: Node, x_minus_1: Node | None = None) -> Node:
    """Return e ln 2 + 2 atanh(s), for x = 2^e (1 + f) and s = f/(2 + f).

    ``x_minus_1`` is given if it is known to more digits than x is.
    """
    form = _FORMATS[x.dtype]
    e, f = _exponent_and_fraction(x)
    if x_minus_1 is not None:
        f = e.eq(0).select(x_minus_1, f)
    s = f / (2 + f)
    # 2 atanh(s) is 2s + s³ P(s²), and 2s is f - s f. So all but f is a small correction.
    small = s * (f - s * s * polynomial(form.log_coefficients, s * s)) - e * form.ln2_tail
    # The large part is exact and comes last, so that log10(10) is 1 and not just below it.
    value = e * form.ln2_head + (f - small)
    # Infinity and NaN are their own logarithms.
    value = (x < math.inf).select(value, x)
    return (x < 0).select(math.nan, x.eq(0).select(-math.inf, value))


@subroutine(copies=24)
def log(x: Node) -> Node:
    """Return ln x."""
    return _logarithm(x)


@subroutine(copies=12)
def log1p(x: Node) -> Node:
    """Return ln(1 + x)."""
    return _zero_kept(x, _logarithm(1 + x, x))


def integer_power(x: Node, y: int) -> Node:
    """Return x^y, by repeated squaring."""
    if y < 0:
        return 1 / integer_power(x, -y)
    if y == 0:
        return x.graph.const(1, x.dtype)
    half = integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def is_small_whole_constant(y: Node) -> bool:
    """Return whether ``power`` multiplies out this exponent, with no ``exp`` or ``log``."""
    limit = _LARGEST_MULTIPLIED_POWER
    return y.op == "const" and y.info in range(-limit, limit + 1)


def _nearest_short_number(x: Node) -> Node:
    """Round a positive float64 to 26 binary digits, or to a whole number if that is nearer."""
    half_of_last_digit = 1 << (_DROPPED_BITS - 1)
    rounded_bits = (x.bits_as("int64") + half_of_last_digit) & -(1 << _DROPPED_BITS)
    first_digits = rounded_bits.bits_as("float64")
    return (x < 2**_KEPT_DIGITS).select(first_digits, x.apply("rint"))


def _snapped(value: Node, near: Node, error: Node) -> Node:
    """Return ``near`` in place of ``value``, if they differ by no more than that relative error."""
    return (abs(value - near) <= error * value).select(near, value)


@in_double
def power(x: Node, y: Node) -> Node:
    """Return x^y, with C's special cases. Its relative error is about 2e-16 |y ln x|.

    A result such as 100^0.5 or 4^-1.5 must be exact, or its floor could be one too low. So if a
    whole number, or one of few binary digits, lies within the bound on the error, it is taken.
    """
    if is_small_whole_constant(y):
        return integer_power(x, int(y.info))
    magnitude = abs(x)
    exponent = y * log(magnitude)
    value = exp(exponent)
    short = _nearest_short_number(value)
    value = _snapped(value, short, _POWER_ERROR * abs(exponent).min(_EXP_RANGE))

    # x^1 is exact, and 1^y is 1 even if y is infinite or NaN.
    value = y.eq(1).select(magnitude, magnitude.eq(1).select(1, value))
    # A negative x gives its sign to an odd power. If it is finite, it has no fractional power.
    y_is_whole = is_whole(y)
    y_is_odd = y_is_whole & (0.5 * y).apply("floor").ne(0.5 * y)
    value = (y_is_odd & _has_sign_bit(x)).select(-value, value)
    value = ((x < 0) & (x > -math.inf) & ~y_is_whole).select(math.nan, value)
    return y.eq(0).select(1, value)


def logistic(x: Node) -> Node:
    """Return 1/(1 + e^-x)."""
    return 1 / (1 + exp(-x))


def tanh(x: Node) -> Node:
    """Return the hyperbolic tangent, in a form that neither overflows nor cancels near 0."""
    drop = expm1(-2 * abs(x))
    return _with_sign(-drop / (drop + 2), x)


@subroutine(copies=6)
def _erfc_of_size(a: Node) -> Node:
    """Return erfc(a) for a >= 0, as exp(-a²) times a slowly changing factor."""
    a = a.min(_ERFC_RANGE)
    # exp would magnify the rounding of a². So a is cut to a head whose square is exact, and the
    # tiny rest of the exponent, head² - a², goes through Taylor's series.
    head = (a.bits_as("int64") & -(1 << _DROPPED_BITS)).bits_as("float64")
    rest = (head - a) * (head + a)
    gaussian = exp(-head * head) * (1 + rest * (1 + rest * (1 / 2 + rest * (1 / 6))))
    # (a - 3)/(a + 3) maps the half line into [-1, 1], where one polynomial covers it.
    inverse = 1 / (a + 3)
    return gaussian * (inverse * polynomial(coefficients.ERFC, (a - 3) * inverse))


@in_double
def erfc(x: Node) -> Node:
    """Return 1 - erf(x), with full relative accuracy."""
    tail = _erfc_of_size(abs(x))
    return x.eq(0).select(1, (x < 0).select(2 - tail, tail))


@in_double
def erf(x: Node) -> Node:
    """Return the error function. Near 0, where 1 - erfc would cancel, it has its own polynomial."""
    near_zero = x * polynomial(coefficients.ERF, x * x)
    return (abs(x) < 1).select(near_zero, _with_sign(1 - _erfc_of_size(abs(x)), x))


@in_double
@subroutine(copies=3)
def erf_inv(x: Node) -> Node:
    """Return the inverse of the error function, from polynomials in Giles's w = -ln(1 - x²).

    One gives erf_inv(x)/x for w < 4, and another gives it in the tails.
    """
    w = -log((1 - x) * (1 + x))
    root = w.apply("sqrt")
    tail = root * polynomial(coefficients.ERF_INV_TAIL, 2 - 6 / root)
    ratio = (w < 4).select(polynomial(coefficients.ERF_INV, 0.5 * w - 1), tail)
    return x * abs(x).eq(1).select(math.inf, ratio)

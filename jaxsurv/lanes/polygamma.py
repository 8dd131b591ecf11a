"""The derivatives of ln Γ, which a likelihood with ``gammaln`` needs for its score and Hessian.

Each adds ten terms directly, and then uses the asymptotic series in the Bernoulli numbers
(Abramowitz and Stegun, 6.3.18 and 6.4.11).
"""

import math

from jaxsurv.lanes.elementary import exp, from_c_library, in_double, log, polynomial, power
from jaxsurv.lanes.graph import Node
from jaxsurv.lanes.subroutines import subroutine

_TERMS = 10
# B_2, B_4 and so on.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)


def _is_whole(x: Node) -> Node:
    return x.apply("floor").eq(x)


def _is_odd(whole: Node) -> Node:
    return ~_is_whole(0.5 * whole)


@subroutine(copies=2)
def _digamma_of_positive(x: Node) -> Node:
    far = x + _TERMS
    inverse_square = 1 / (far * far)
    series = polynomial([b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)], inverse_square)
    value = log(far) - 0.5 / far - inverse_square * series
    for k in reversed(range(_TERMS)):
        value = value - 1 / (x + k)
    return value


@in_double
def digamma(x: Node) -> Node:
    """The derivative of ln Γ(x). It is NaN at 0 and the negative whole numbers."""
    value = _digamma_of_positive((x < 0).select(1 - x, x))
    reflected = value - math.pi / from_c_library("tan")(math.pi * (x - x.apply("rint")))
    return ((x <= 0) & _is_whole(x)).select(math.nan, (x < 0).select(reflected, value))


def _zeta_of_positive(s: Node, q: Node) -> Node:
    far = q + _TERMS
    correction, rising = far / (s - 1) + 0.5, s / far
    for k, bernoulli in enumerate(_BERNOULLI, 1):
        correction = correction + rising * (bernoulli / math.factorial(2 * k))
        rising = rising * ((s + (2 * k - 1)) * (s + 2 * k) / (far * far))
    last_term = power(far, -s)
    value = (last_term > 0).select(last_term * correction, power(far, 1 - s) / (s - 1))
    for k in reversed(range(_TERMS)):
        value = value + power(q + k, -s)
    return value


_zeta_of_any_order = subroutine(copies=0)(_zeta_of_positive)


@in_double
def zeta(s: Node, q: Node) -> Node:
    """Hurwitz's function, the sum of (q + k)^-s over k from 0."""
    # A known whole power, as in trigamma, takes a few products. Any other makes long code.
    is_known = s.op == "const" and s.info in range(2, 9)
    of_positive = _zeta_of_positive if is_known else _zeta_of_any_order
    # For q < 0, the terms up to 0 are the difference of two sums over positive numbers.
    fraction = q - q.apply("floor")
    negative = of_positive(s, 1 - fraction) - of_positive(s, abs(1 - q))
    positive = of_positive(s, (q < 0).select(fraction, q))
    value = (q < 0).select(positive + _is_odd(s).select(-negative, negative), positive)
    at_pole = _is_odd(s).select(math.nan, s.graph.const(math.inf, s.dtype))
    value = ((q <= 0) & _is_whole(q)).select(at_pole, value)
    undefined = (s < 1) | ((q <= 0) & ~_is_whole(s))
    return s.eq(1).select(math.inf, undefined.select(math.nan, value))


@in_double
def polygamma(order: Node, x: Node) -> Node:
    """That derivative of the digamma function."""
    factorial = exp(from_c_library("lgamma")(order + 1))
    size = factorial * zeta(order + 1, x)
    value = order.eq(0).select(digamma(x), _is_odd(order).select(size, -size))
    return ((order < 0) | ~_is_whole(order)).select(math.nan, value)

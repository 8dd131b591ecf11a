"""The derivatives of ln Γ, which a likelihood with ``gammaln`` needs for its score and Hessian.

Each adds ten terms directly, which moves its argument far enough from 0 for the asymptotic series
in the Bernoulli numbers (Abramowitz and Stegun, 6.3.18 and 6.4.11).
"""

import math

from jaxsurv.lanes.elementary import (
    exp,
    from_c_library,
    in_double,
    is_small_whole_constant,
    is_whole,
    log,
    polynomial,
    power,
)
from jaxsurv.lanes.graph import Node
from jaxsurv.lanes.subroutines import subroutine

_DIRECT_TERMS = 10
# B_2, B_4 and so on.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)


def _is_odd(whole: Node) -> Node:
    return ~is_whole(0.5 * whole)


@subroutine(copies=2)
def _digamma_of_positive(x: Node) -> Node:
    """Take ψ(z) = ln z - 1/(2z) - Σ B_2k/(2k z^2k) far out, and ψ(z) = ψ(z + 1) - 1/z back to x."""
    far = x + _DIRECT_TERMS
    inverse_square = 1 / (far * far)
    series = polynomial([b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)], inverse_square)
    value = log(far) - 0.5 / far - inverse_square * series
    for k in reversed(range(_DIRECT_TERMS)):  # the smallest terms first, to lose least in rounding
        value = value - 1 / (x + k)
    return value


@in_double
def digamma(x: Node) -> Node:
    """Return ψ(x), the derivative of ln Γ(x). It is NaN at 0 and the negative whole numbers."""
    value = _digamma_of_positive((x < 0).select(1 - x, x))
    # Below 0, ψ(x) = ψ(1 - x) - π/tan(πx). Whole periods are taken off x before π rounds it.
    reflected = value - math.pi / from_c_library("tan")(math.pi * (x - x.apply("rint")))
    return ((x <= 0) & is_whole(x)).select(math.nan, (x < 0).select(reflected, value))


def _zeta_of_positive(s: Node, q: Node) -> Node:
    """Add the first terms, and the rest by the formula of Euler and Maclaurin. From z on, they are

    z^-s (z/(s - 1) + 1/2 + Σ B_2k/(2k)! s (s + 1) ... (s + 2k - 2)/z^(2k - 1)).
    """
    far = q + _DIRECT_TERMS
    bracket = far / (s - 1) + 0.5
    rising = s / far  # the rising factorial of s, over the power of z
    for k, bernoulli in enumerate(_BERNOULLI, 1):
        bracket = bracket + rising * (bernoulli / math.factorial(2 * k))
        rising = rising * ((s + (2 * k - 1)) * (s + 2 * k) / (far * far))
    far_term = power(far, -s)
    # If z^-s underflows, its product with the bracket's first term still may not.
    value = (far_term > 0).select(far_term * bracket, power(far, 1 - s) / (s - 1))
    for k in reversed(range(_DIRECT_TERMS)):
        value = value + power(q + k, -s)
    return value


_zeta_as_subroutine = subroutine(copies=0)(_zeta_of_positive)


@in_double
def zeta(s: Node, q: Node) -> Node:
    """Return Hurwitz's function, the sum of (q + k)^-s over k from 0."""
    # A known whole power, as in trigamma, takes a few products. Any other makes long code.
    is_short = is_small_whole_constant(s) and s.info > 1
    of_positive = _zeta_of_positive if is_short else _zeta_as_subroutine

    # For q < 0, the terms below 0 are the difference of two sums over positive numbers.
    fraction = q - q.apply("floor")
    below_zero = of_positive(s, 1 - fraction) - of_positive(s, abs(1 - q))
    above_zero = of_positive(s, (q < 0).select(fraction, q))
    value = (q < 0).select(above_zero + _is_odd(s).select(-below_zero, below_zero), above_zero)

    # At a pole, an odd power has a different sign on each side.
    at_pole = _is_odd(s).select(math.nan, s.graph.const(math.inf, s.dtype))
    value = ((q <= 0) & is_whole(q)).select(at_pole, value)
    undefined = (s < 1) | ((q <= 0) & ~is_whole(s))
    return s.eq(1).select(math.inf, undefined.select(math.nan, value))


@in_double
def polygamma(order: Node, x: Node) -> Node:
    """Return the derivative of ψ of order m, which is (-1)^(m + 1) m! ζ(m + 1, x) from m = 1."""
    factorial = exp(from_c_library("lgamma")(order + 1))
    unsigned = factorial * zeta(order + 1, x)
    value = order.eq(0).select(digamma(x), _is_odd(order).select(unsigned, -unsigned))
    return ((order < 0) | ~is_whole(order)).select(math.nan, value)

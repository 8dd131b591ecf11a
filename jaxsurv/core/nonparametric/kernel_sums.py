"""Sums of a kernel, its derivatives or its integral over weighted points, at any size.

Small problems take every pair. Large ones group the points into boxes two bandwidths wide and
expand the kernel about each box's centre: exactly for the polynomial kernels, and to about 1e-12
for the Gaussian. Time and memory are then linear, apart from the binary searches.

Throughout, ``order`` says which function of the kernel K is added up: 0 is K itself, a positive
order is that derivative, and -1 is its integral W.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import HermiteE, Polynomial

from jaxsurv.core.numerics.pairs import sum_over_rows
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.special import LOG_SQRT_2PI, horner, normal_cdf

INTEGRAL = -1  # the order of W

_MOST_PAIRS = 1 << 19  # in a problem that is small
_GAUSSIAN_TERMS = 30  # of Taylor's series about a box's centre
_GAUSSIAN_REACH = 4  # boxes on each side: 8 bandwidths, where the kernel is about 1e-14 of its peak


class Kernel(NamedTuple):
    """A kernel K, and the constants of it that the rules for a bandwidth need."""

    polynomial: tuple[float, ...] | None  # K on [-1, 1], lowest power first; None for the Gaussian
    peak: float  # K(0)
    variance: float  # the integral of u^2 K(u)
    roughness: float  # the integral of K^2
    asymmetry: float  # twice the integral of u K(u) W(u)


KERNELS = {
    "epanechnikov": Kernel(
        polynomial=(0.75, 0.0, -0.75), peak=0.75, variance=1 / 5, roughness=3 / 5, asymmetry=9 / 35
    ),
    "gaussian": Kernel(
        polynomial=None,
        peak=(2 * math.pi) ** -0.5,
        variance=1.0,
        roughness=0.5 * math.pi**-0.5,
        asymmetry=math.pi**-0.5,
    ),
    "uniform": Kernel(
        polynomial=(0.5,), peak=0.5, variance=1 / 3, roughness=1 / 2, asymmetry=1 / 3
    ),
}


def _gaussian_derivatives(u: Array, lowest: int, count: int) -> list[Array]:
    """The normal density's derivatives of ``count`` orders from ``lowest``. Order -1 is Phi.

    The derivative of order r is P_r(u) phi(u), where P_(r+1) = -u P_r - r P_(r-1). These are
    Hermite's polynomials, with alternating signs.
    """
    hermite = {-1: jnp.zeros_like(u), 0: jnp.ones_like(u)}
    for r in range(lowest + count - 1):
        hermite[r + 1] = -u * hermite[r] - r * hermite[r - 1]
    density = jnp.exp(-0.5 * u * u - LOG_SQRT_2PI)
    orders = range(lowest, lowest + count)
    return [normal_cdf(u) if r == INTEGRAL else hermite[r] * density for r in orders]


def _polynomial_of_order(coefficients: tuple[float, ...], order: int) -> Polynomial:
    """A polynomial kernel's derivative or integral, as it is on [-1, 1]."""
    polynomial = Polynomial(coefficients)
    return polynomial.integ(lbnd=-1) if order == INTEGRAL else polynomial.deriv(order)


def _one_point(at: Array, h: Array, kernel: Kernel, order: int, point: Array, mass: Array) -> Array:
    """What one point adds to the sum, at each of ``at``."""
    u = (at - point) * (1 / h)
    if kernel.polynomial is None:
        return mass * _gaussian_derivatives(u, order, 1)[0]
    polynomial = _polynomial_of_order(kernel.polynomial, order)
    if order == INTEGRAL:
        return mass * horner(polynomial.coef, jnp.clip(u, -1.0, 1.0))
    if order == 0 and polynomial(1) == 0:
        # Epanechnikov's parabola is negative beyond [-1, 1], so one maximum cuts it off.
        return (mass * kernel.peak) * jnp.maximum(horner((polynomial / kernel.peak).coef, u), 0.0)
    return mass * jnp.where(jnp.abs(u) <= 1, horner(polynomial.coef, u), 0.0)


def takes_every_pair(at: Array, points: Array) -> bool:
    """Whether a problem is small enough to be added up directly."""
    return at.shape[0] * points.shape[0] <= _MOST_PAIRS


def _by_boxes(at: Array, points: Array, mass: Array, h: Array, kernel: Kernel, order: int) -> Array:
    """``kernel_sum`` for many sorted points.

    Measure the points y and the times t in bandwidths. Box b covers [2 b, 2 b + 2), and about its
    centre c, K(t - y) = sum_k K^(k)(t - c) (c - y)^k/k!. So a run of points in one box acts only
    through its moments, the sums of mass (c - y)^k/k!, which are differences of running sums.
    """
    y = (points - points[0]) / h
    t = (at - points[0]) / h
    box_of_point = jnp.floor(y / 2)
    box_of_time = jnp.floor(t / 2)
    # A polynomial's series ends. Its integral needs one term more than it has coefficients.
    terms = _GAUSSIAN_TERMS if kernel.polynomial is None else len(kernel.polynomial) + 1
    powers = [mass]
    for k in range(1, terms):
        powers.append(powers[-1] * (2 * box_of_point + 1 - y) / k)
    moments_before = jnp.pad(running_sum(jnp.stack(powers)), ((0, 0), (1, 0))).T  # (n + 1, terms)

    def from_box(box: Array, start: Array, stop: Array) -> Array:
        """For each time, what the points from ``start`` up to ``stop`` add. They are in ``box``."""
        u = t - (2 * box + 1)
        if kernel.polynomial is None:
            derivatives = _gaussian_derivatives(u, order, terms)
        else:
            polynomial = _polynomial_of_order(kernel.polynomial, order)
            derivatives = [horner(polynomial.deriv(k).coef, u) for k in range(terms)]
        moments = moments_before[stop] - moments_before[start]
        total = jnp.zeros_like(t)
        for k, derivative in enumerate(derivatives):
            total += derivative * moments[:, k]
        return total

    if kernel.polynomial is None:

        def add_box(state: tuple[Array, Array], offset: Array) -> tuple[tuple[Array, Array], None]:
            total, start = state
            stop = jnp.searchsorted(box_of_point, box_of_time + offset, side="right")
            return (total + from_box(box_of_time + offset, start, stop), stop), None

        first = jnp.searchsorted(box_of_point, box_of_time - _GAUSSIAN_REACH)
        offsets = jnp.asarray(np.arange(-_GAUSSIAN_REACH, _GAUSSIAN_REACH + 1), t.dtype)
        (total, _), _ = lax.scan(add_box, (jnp.zeros_like(t), first), offsets)
    else:
        # The kernel covers [t - 1, t + 1], which meets two boxes.
        left_box = jnp.floor((t - 1) / 2)
        first = jnp.searchsorted(points, at - h)
        stop = jnp.searchsorted(points, at + h, side="right")
        middle = jnp.clip(jnp.searchsorted(box_of_point, left_box, side="right"), first, stop)
        total = from_box(left_box, first, middle) + from_box(left_box + 1, middle, stop)
    if order == INTEGRAL:  # W is 1 for the points that lie out of reach on the left
        total += moments_before[first, 0]
    return total


def kernel_sum(at: Array, points: Array, mass: Array, h: Array, kernel: str, order: int) -> Array:
    """The sum over the points of mass K^(order)((at - point)/h), for each of ``at``.

    The points need not be sorted. Infinite ones, such as a curve's unused slots, must have no mass.
    """
    finite = jnp.isfinite(points)
    points = jnp.where(finite, points, jnp.max(jnp.where(finite, points, -jnp.inf)))
    if takes_every_pair(at, points):
        term = partial(_one_point, at, h, KERNELS[kernel], order)
        return sum_over_rows(term, points, mass, group=5)
    # A curve's times are sorted already, and checking that costs far less than sorting.
    is_sorted = jnp.all(points[1:] >= points[:-1])
    points, mass = lax.cond(
        is_sorted,
        lambda *columns: columns,
        lambda *columns: lax.sort(columns, num_keys=1),
        points,
        mass,
    )
    return _by_boxes(at, points, mass, h, KERNELS[kernel], order)


def pair_sum(points: Array, mass: Array, h: Array, order: int) -> Array:
    """The sum over all i and j of mass_i mass_j phi^(order)((y_i - y_j)/h), for an even order."""
    if not takes_every_pair(points, points):
        return jnp.sum(mass * kernel_sum(points, points, mass, h, "gaussian", order))

    # The terms are symmetric in i and j, so half of them are enough. With the points in a circle,
    # each is paired with the one ``shift`` places on, for shifts up to n/2.
    n = points.shape[0]
    scaled = points / (h * math.sqrt(2))  # so that a squared difference is u^2/2
    shifts = np.arange(n // 2 + 1)
    circle_of_points = jnp.tile(scaled, 2)
    circle_of_mass = jnp.tile(mass, 2)
    # The derivative is exp(-u^2/2) times a polynomial in u^2/2, which has these coefficients.
    hermite = HermiteE.basis(order).convert(kind=Polynomial).coef[::2]
    coefficients = [c * 2**k * KERNELS["gaussian"].peak for k, c in enumerate(hermite)]

    def term(shift: Array, copies: Array) -> Array:
        other_points = lax.dynamic_slice_in_dim(circle_of_points, shift, n)
        other_mass = lax.dynamic_slice_in_dim(circle_of_mass, shift, n)
        half_square = (scaled - other_points) ** 2
        return copies * other_mass * horner(coefficients, half_square) * jnp.exp(-half_square)

    # A shift stands for its opposite too, unless it is its own opposite: 0, or exactly n/2.
    copies = jnp.asarray(np.where(2 * shifts % n == 0, 1, 2), mass.dtype)
    return jnp.sum(mass * sum_over_rows(term, jnp.asarray(shifts), copies, group=2))

"""Sums of a kernel, its derivatives or its integral over weighted points, at any size.

Small problems take every pair. Large ones group the points into boxes two bandwidths wide and
expand the kernel about each box's centre: exactly for the polynomial kernels, and to about 1e-12
for the Gaussian. Time and memory are then linear, apart from the binary searches.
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

_PAIRS = 1 << 19
_GAUSSIAN_TERMS = 30
_GAUSSIAN_REACH = 4  # boxes on each side


class Kernel(NamedTuple):
    """A kernel's polynomial on [-1, 1], if it has one, and its constants."""

    polynomial: tuple[float, ...] | None
    peak: float
    variance: float
    roughness: float  # the integral of K^2
    asymmetry: float  # twice the integral of u K(u) W(u), where W integrates K


KERNELS = {
    "epanechnikov": Kernel((0.75, 0.0, -0.75), 0.75, 1 / 5, 3 / 5, 9 / 35),
    "gaussian": Kernel(None, (2 * math.pi) ** -0.5, 1.0, 0.5 * math.pi**-0.5, math.pi**-0.5),
    "uniform": Kernel((0.5,), 0.5, 1 / 3, 1 / 2, 1 / 3),
}


def _gaussian_derivatives(u: Array, lowest: int, count: int) -> list[Array]:
    """phi^(r)(u) for r from ``lowest``, by Hermite's recurrence. r = -1 is Phi."""
    hermite = [jnp.zeros_like(u), jnp.ones_like(u)]
    for r in range(lowest + count - 1):
        hermite.append(-u * hermite[-1] - r * hermite[-2])
    density = jnp.exp(-0.5 * u * u - LOG_SQRT_2PI)
    return [
        normal_cdf(u) if r < 0 else hermite[r + 1] * density for r in range(lowest, lowest + count)
    ]


def _piece(coefficients: tuple[float, ...], order: int) -> Polynomial:
    polynomial = Polynomial(coefficients)
    return polynomial.integ(lbnd=-1) if order < 0 else polynomial.deriv(order)


def _term(at: Array, h: Array, kernel: Kernel, order: int, point: Array, weight: Array) -> Array:
    u = (at - point) * (1 / h)
    if kernel.polynomial is None:
        return weight * _gaussian_derivatives(u, order, 1)[0]
    piece = _piece(kernel.polynomial, order)
    if order < 0:
        return weight * horner(piece.coef, jnp.clip(u, -1.0, 1.0))
    if order == 0 and piece(1) == 0:  # and is negative beyond
        return (weight * kernel.peak) * jnp.maximum(horner((piece / kernel.peak).coef, u), 0.0)
    return weight * jnp.where(jnp.abs(u) <= 1, horner(piece.coef, u), 0.0)


def takes_every_pair(at: Array, points: Array) -> bool:
    """Whether a problem is small."""
    return at.shape[0] * points.shape[0] <= _PAIRS


def _by_boxes(at: Array, points: Array, mass: Array, h: Array, kernel: Kernel, order: int) -> Array:
    y, t = (points - points[0]) / h, (at - points[0]) / h
    box, home = jnp.floor(y / 2), jnp.floor(t / 2)
    terms = _GAUSSIAN_TERMS if kernel.polynomial is None else len(kernel.polynomial) + 1
    powers = [mass]
    for k in range(1, terms):
        powers.append(powers[-1] * (2 * box + 1 - y) / k)
    moments = jnp.pad(running_sum(jnp.stack(powers)), ((0, 0), (1, 0))).T

    def expansion(index: Array, low: Array, high: Array) -> Array:
        u = t - (2 * index + 1)
        if kernel.polynomial is None:
            slopes = _gaussian_derivatives(u, order, terms)
        else:
            piece = _piece(kernel.polynomial, order)
            slopes = [horner(piece.deriv(k).coef, u) for k in range(terms)]
        inside = moments[high] - moments[low]
        return sum((slope * inside[:, k] for k, slope in enumerate(slopes)), jnp.zeros_like(t))

    if kernel.polynomial is None:

        def add(carry: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
            high = jnp.searchsorted(box, home + step, side="right")
            return (carry[0] + expansion(home + step, carry[1], high), high), None

        low = jnp.searchsorted(box, home - _GAUSSIAN_REACH)
        steps = jnp.asarray(np.arange(-_GAUSSIAN_REACH, _GAUSSIAN_REACH + 1), t.dtype)
        total = lax.scan(add, (jnp.zeros_like(t), low), steps)[0][0]
    else:
        left = jnp.floor((t - 1) / 2)
        low, high = jnp.searchsorted(points, at - h), jnp.searchsorted(points, at + h, side="right")
        middle = jnp.clip(jnp.searchsorted(box, left, side="right"), low, high)
        total = expansion(left, low, middle) + expansion(left + 1, middle, high)
    return total + moments[low, 0] if order < 0 else total


def kernel_sum(at: Array, points: Array, mass: Array, h: Array, kernel: str, order: int) -> Array:
    """The sum of mass K^(order)((at - point)/h); order -1 is the integral of K.

    The points need no order. Infinite ones must have no mass.
    """
    finite = jnp.isfinite(points)
    points = jnp.where(finite, points, jnp.max(jnp.where(finite, points, -jnp.inf)))
    if takes_every_pair(at, points):
        return sum_over_rows(partial(_term, at, h, KERNELS[kernel], order), points, mass, group=5)
    in_order = jnp.all(points[1:] >= points[:-1])
    points, mass = lax.cond(
        in_order, lambda *a: a, lambda *a: lax.sort(a, num_keys=1), points, mass
    )
    return _by_boxes(at, points, mass, h, KERNELS[kernel], order)


def pair_sum(points: Array, mass: Array, h: Array, order: int) -> Array:
    """The sum over all i and j of mass_i mass_j phi^(order)((y_i - y_j)/h), for an even order."""
    if not takes_every_pair(points, points):
        return jnp.sum(mass * kernel_sum(points, points, mass, h, "gaussian", order))
    # Each pair once: i with i + k around a circle, for k up to n/2.
    n, scaled = points.shape[0], points / (h * math.sqrt(2))
    shifts, circle = np.arange(n // 2 + 1), (jnp.tile(scaled, 2), jnp.tile(mass, 2))
    hermite = HermiteE.basis(order).convert(kind=Polynomial).coef[::2]
    coefficients = [c * 2**k * KERNELS["gaussian"].peak for k, c in enumerate(hermite)]

    def term(shift: Array, copies: Array) -> Array:
        other, theirs = (lax.dynamic_slice_in_dim(a, shift, n) for a in circle)
        half_square = (scaled - other) ** 2
        return copies * theirs * horner(coefficients, half_square) * jnp.exp(-half_square)

    copies = jnp.asarray(np.where(2 * shifts % n == 0, 1, 2), mass.dtype)
    return jnp.sum(mass * sum_over_rows(term, jnp.asarray(shifts), copies, group=2))

"""The tail of the largest of a few positively correlated standard normals.

Write Z = a u + B v, with u their standardised sum and v independent of it. Given v, the chance is
a normal tail in u. A fixed lattice averages that over v, so the result is not random.
"""

from functools import cache
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.numerics.special import normal_tail

# Korobov's lattice: coordinate j of point i is i g^j modulo a prime number of points.
_POINTS = 4093
_GENERATOR = 1838
# The lattice's standard deviation. It is above 1 so as to reach the v that matter for a small
# p-value, and importance weights make up for that.
_WIDER = 1.4


@cache
def _lattice(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (dimensions, points) and weights (points,) for averaging over standard normals."""
    steps = np.array([pow(_GENERATOR, j, _POINTS) for j in range(dimensions)])
    deviates = np.array([NormalDist().inv_cdf((i + 0.5) / _POINTS) for i in range(_POINTS)])
    # The shift by a half puts the first point at 0, and so makes the lattice symmetric about it.
    points = deviates[(steps[:, None] * np.arange(_POINTS) + _POINTS // 2) % _POINTS]
    weights = np.exp(0.5 * (1 - _WIDER**2) * np.sum(points**2, axis=0))
    return _WIDER * points, weights / weights.sum()


def _factors(cov: Array, count: int) -> list[Array]:
    """The first ``count`` columns of a B with B B' = ``cov``, by Cholesky's method with pivoting.

    The largest come first. A singular matrix ends in columns of zeros.
    """
    rounding = 64 * jnp.finfo(cov.dtype).eps
    columns = []
    for _ in range(count):
        k = jnp.argmax(jnp.diagonal(cov))
        pivot = jnp.where(cov[k, k] > rounding, cov[k, k], jnp.inf)
        column = cov[k] / jnp.sqrt(pivot)
        columns.append(column)
        cov = cov - column[:, None] * column[None, :]
    return columns


def maximum_tail(c: Array, correlation: Array, two_sided: bool) -> Array:
    """P(max Z > c), or P(max |Z| > c) if ``two_sided``, for Z with that (k, k) correlation."""
    k = len(correlation)
    sides = 2 if two_sided else 1
    tail_of_one = normal_tail(c) * sides
    if k == 1:
        return tail_of_one
    a = jnp.sum(correlation, axis=1) / jnp.sqrt(jnp.sum(correlation))  # cov(Z, u), all above 0
    points, weights = (values.astype(c.dtype) for values in _lattice(k - 1))
    factors = _factors(correlation - a[:, None] * a[None, :], k - 1)
    # Z_j exceeds c where u exceeds (c - (B v)_j)/a_j, and the lowest of those bounds decides.
    shifts = sum((b / a)[:, None] * v[None, :] for b, v in zip(factors, points, strict=True))
    chance = normal_tail(jnp.min((c / a)[:, None] - shifts, axis=0))
    if two_sided:
        # If the two tails in u overlap, then every u is in one of them.
        chance = jnp.minimum(chance + normal_tail(jnp.min((c / a)[:, None] + shifts, axis=0)), 1.0)
    # The truth lies between one statistic's tail and Bonferroni's bound.
    return jnp.clip(jnp.sum(weights * chance), tail_of_one, jnp.minimum(k * tail_of_one, 1.0))

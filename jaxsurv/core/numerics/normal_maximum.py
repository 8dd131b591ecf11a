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

_POINTS, _GENERATOR = 4093, 1838
_WIDER = 1.4  # the lattice's spread, so that it reaches the v that matter for a small p-value


@cache
def _lattice(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Korobov's points as normal deviates (dimensions, points), and their weights."""
    steps = np.array([pow(_GENERATOR, j, _POINTS) for j in range(dimensions)])
    deviates = np.array([NormalDist().inv_cdf((i + 0.5) / _POINTS) for i in range(_POINTS)])
    points = deviates[(steps[:, None] * np.arange(_POINTS) + _POINTS // 2) % _POINTS]
    weights = np.exp(0.5 * (1 - _WIDER**2) * np.sum(points**2, axis=0))
    return _WIDER * points, weights / weights.sum()


def _factors(cov: Array, count: int) -> list[Array]:
    """Cholesky's columns, the largest first. A singular matrix ends in columns of zeros."""
    columns = []
    for _ in range(count):
        k = jnp.argmax(jnp.diagonal(cov))
        pivot = jnp.where(cov[k, k] > 64 * jnp.finfo(cov.dtype).eps, cov[k, k], jnp.inf)
        columns.append(cov[k] / jnp.sqrt(pivot))
        cov = cov - columns[-1][:, None] * columns[-1][None, :]
    return columns


def maximum_tail(c: Array, correlation: Array, two_sided: bool) -> Array:
    """P(max Z > c), or P(max |Z| > c)."""
    k = len(correlation)
    single = normal_tail(c) * (1 + two_sided)
    if k == 1:
        return single
    a = jnp.sum(correlation, axis=1) / jnp.sqrt(jnp.sum(correlation))
    points, weights = (values.astype(c.dtype) for values in _lattice(k - 1))
    factors = _factors(correlation - a[:, None] * a[None, :], k - 1)
    rest = sum((b / a)[:, None] * v[None, :] for b, v in zip(factors, points, strict=True))
    chance = normal_tail(jnp.min((c / a)[:, None] - rest, axis=0))
    if two_sided:
        chance = jnp.minimum(chance + normal_tail(jnp.min((c / a)[:, None] + rest, axis=0)), 1.0)
    return jnp.clip(jnp.sum(weights * chance), single, jnp.minimum(k * single, 1.0))

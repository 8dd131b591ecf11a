"""Small dense linear algebra that stays vectorised across a batch."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.numerics.derivatives import sum_over_blocks

# A GPU would otherwise round float32 products to ten bits.
EXACT = lax.Precision.HIGHEST
_SMALL = 6


def matmul(a: Array, b: Array) -> Array:
    """a @ b at the full precision of the dtype."""
    return jnp.matmul(a, b, precision=EXACT)


def combine(coefficients: Array, x: Array) -> Array:
    """The linear predictor of covariates ``x``, stored one per row as (p, n)."""
    return matmul(coefficients, x)


def gram(x: Array, weight: Array) -> Array:
    """The sum over columns of weight x x'."""
    full = sum_over_blocks(lambda rows: matmul(rows[0] * rows[1][None, :], rows[0].T), (x, weight))
    return jnp.where(np.tri(len(x), dtype=bool), full, full.T)  # so half need not be computed


def sandwich(bread: Array, meat: Array) -> Array:
    """bread meat bread'."""
    if meat.shape[0] > _SMALL:
        return matmul(matmul(bread, meat), bread.T)
    half = jnp.sum(bread[:, :, None] * meat[None, :, :], axis=1)  # XLA would call a library
    return jnp.sum(half[:, None, :] * bread[None, :, :], axis=2)


def definite_inverse(matrix: Array) -> tuple[Array, Array]:
    """Invert a symmetric matrix, and say whether it is positive definite.

    Gauss-Jordan sweeps on the correlation scale. A pivot that is negative or nearly zero is made
    positive, so the result is always positive definite and Newton's step with it always climbs.
    """
    size = matrix.shape[0]
    floor = float(jnp.finfo(matrix.dtype).eps) ** 0.75
    index = jnp.arange(size)
    diagonal = jnp.abs(jnp.diagonal(matrix))
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1.0))
    scales = scale[:, None] * scale[None, :]

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, definite = state
        row = lax.dynamic_index_in_dim(a, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        here = index == k
        row = jnp.where(here, -1.0, row)
        usable = jnp.where(pivot < -floor, jnp.maximum(-pivot, 1e-3), jnp.maximum(pivot, floor))
        others = jnp.where(here[:, None] | here[None, :], 0.0, a)
        return others - row[:, None] * row[None, :] / usable, definite & (pivot > floor)

    if size == 0:
        return matrix, jnp.array(True)
    state = matrix * scales, jnp.array(True)
    swept, definite = lax.fori_loop(0, size, sweep, state, unroll=size <= _SMALL)
    return -swept * scales, definite


@jax.custom_jvp
def log_determinant(matrix: Array) -> Array:
    """Of a symmetric matrix; NaN unless it is positive definite."""

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(state[0], k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        return state[0] - row[:, None] * row[None, :] / pivot, state[1] + jnp.log(pivot)

    first = matrix, jnp.zeros((), matrix.dtype)
    return lax.fori_loop(0, len(matrix), eliminate, first, unroll=len(matrix) <= _SMALL)[1]  # type: ignore[no-any-return]


log_determinant.defjvps(lambda change, _, matrix: jnp.sum(definite_inverse(matrix)[0] * change))

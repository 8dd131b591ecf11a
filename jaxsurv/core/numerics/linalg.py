"""Small dense linear algebra that stays vectorised across a batch.

A library's factorisation takes the matrices of a batch one at a time. These functions are made of
plain array operations, so under ``vmap`` they work on all the replicates at once.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.numerics.derivatives import sum_over_blocks

# A GPU would otherwise round float32 products to ten bits.
EXACT = lax.Precision.HIGHEST
# Up to this many rows, a matrix's loops are unrolled and its products are written out.
_SMALL = 6
# The least size of a pivot that was negative, on the correlation scale. It limits how far Newton's
# method steps along a direction in which the log-likelihood curves the wrong way.
_LEAST_FLIPPED_PIVOT = 1e-3


def matmul(a: Array, b: Array) -> Array:
    """a @ b at the full precision of the dtype."""
    return jnp.matmul(a, b, precision=EXACT)


def combine(coefficients: Array, x: Array) -> Array:
    """The linear predictor (n,) from ``coefficients`` (p,) and covariates ``x`` (p, n)."""
    return matmul(coefficients, x)


def times_vector(matrix: Array, vector: Array) -> Array:
    """``matrix @ vector`` for a small matrix, as plain sums that need no library."""
    return jnp.sum(matrix * vector[None, :], axis=1)


def gram(x: Array, weight: Array) -> Array:
    """The sum of w_i x_i x_i' as (p, p), from ``x`` (p, n) and ``weight`` (n,)."""

    def block_gram(block: tuple[Array, Array]) -> Array:
        x, weight = block
        return matmul(x * weight[None, :], x.T)

    full = sum_over_blocks(block_gram, (x, weight))
    # Only the lower triangle is read, so the lanes do not compute the upper one.
    return jnp.where(np.tri(len(x), dtype=bool), full, full.T)


def sandwich(bread: Array, meat: Array) -> Array:
    """The product ``bread @ meat @ bread.T``."""
    if meat.shape[0] > _SMALL:
        return matmul(matmul(bread, meat), bread.T)
    # For a matrix product XLA would call a library, which costs more than so few sums do.
    half = jnp.sum(bread[:, :, None] * meat[None, :, :], axis=1)
    return jnp.sum(half[:, None, :] * bread[None, :, :], axis=2)


def _row_and_pivot(matrix: Array, k: Array) -> tuple[Array, Array]:
    """Row k of a matrix, and that row's diagonal element."""
    row = lax.dynamic_index_in_dim(matrix, k, keepdims=False)
    return row, lax.dynamic_index_in_dim(row, k, keepdims=False)


def definite_inverse(matrix: Array) -> tuple[Array, Array]:
    """Invert a symmetric matrix, and say whether it is positive definite.

    This is the sweep operator (Goodnight 1979): sweeping every row in turn leaves minus the
    inverse. It works on the correlation scale, where a pivot is 1 - R^2 of one parameter on those
    before it, so one threshold serves whatever the parameters' units.

    A pivot that is negative or nearly zero is made positive. The result is then not the inverse,
    but it is always positive definite, so Newton's step with it always climbs.
    """
    size = matrix.shape[0]
    floor = float(jnp.finfo(matrix.dtype).eps) ** 0.75  # A smaller pivot is mostly rounding error.
    index = jnp.arange(size)
    diagonal = jnp.abs(jnp.diagonal(matrix))
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1.0))
    scales = scale[:, None] * scale[None, :]

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, definite = state
        row, pivot = _row_and_pivot(swept, k)
        # With -1 in the pivot's place, and row and column k cleared, one outer product gives all
        # of the sweep: -1/pivot on the diagonal, row/pivot beside it, and the residuals elsewhere.
        is_k = index == k
        row = jnp.where(is_k, -1.0, row)
        positive_pivot = jnp.where(
            pivot < -floor, jnp.maximum(-pivot, _LEAST_FLIPPED_PIVOT), jnp.maximum(pivot, floor)
        )
        cleared = jnp.where(is_k[:, None] | is_k[None, :], 0.0, swept)
        return cleared - row[:, None] * row[None, :] / positive_pivot, definite & (pivot > floor)

    if size == 0:
        return matrix, jnp.array(True)
    first = (matrix * scales, jnp.array(True))
    swept, definite = lax.fori_loop(0, size, sweep, first, unroll=size <= _SMALL)
    return -swept * scales, definite


def general_inverse(matrix: Array) -> tuple[Array, Array]:
    """Invert a square matrix that need not be symmetric, and say whether it has full rank."""
    inverse, regular, _ = signed_inverse(matrix, jnp.zeros(len(matrix), matrix.dtype))
    return inverse, regular


def signed_inverse(matrix: Array, signs: Array) -> tuple[Array, Array, Array]:
    """An inverse, whether the matrix has full rank, and whether a pivot's sign was changed.

    This is Gauss-Jordan elimination. The rows and the columns are first scaled to a largest element
    of 1, so one threshold serves whatever their units. A column that has no pivot gets a row of
    zeros, so Newton's step leaves its parameter where it is.

    If all the ``signs`` are 0, each pivot is the largest that its column offers. Otherwise pivot k
    is on the diagonal, and is made to have sign k unless that is 0. If one had to be changed, the
    result is not the inverse, but serves as that of ``definite_inverse`` does.
    """
    size = matrix.shape[0]
    floor = float(jnp.finfo(matrix.dtype).eps) ** 0.75
    index, any_row = jnp.arange(size), jnp.all(signs == 0)

    def factors(scaled: Array, axis: int) -> Array:
        largest = lax.stop_gradient(jnp.max(jnp.abs(scaled), axis=axis))
        return 1 / jnp.where(largest > 0, largest, 1.0)

    of_rows = factors(matrix, axis=1)
    of_columns = factors(matrix * of_rows[:, None], axis=0)
    scaled = matrix * of_rows[:, None] * of_columns[None, :]
    least_flipped = _LEAST_FLIPPED_PIVOT * jnp.abs(jnp.diagonal(scaled))

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Rows are not swapped. ``solves`` has the column for which each was the pivot, or -1.
        augmented, solves, flipped = state
        column = lax.dynamic_index_in_dim(augmented, k, axis=1, keepdims=False)
        candidates = jnp.where((solves < 0) & (any_row | (index == k)), jnp.abs(column), 0.0)
        is_pivot = (index == jnp.argmax(candidates)) & (jnp.max(candidates) > floor)
        is_wrong = is_pivot & (signs * column < 0)
        signed = jnp.where(is_wrong, signs * jnp.maximum(jnp.abs(column), least_flipped), column)
        pivot = jnp.sum(jnp.where(is_pivot, signed, 0.0))
        row = jnp.sum(jnp.where(is_pivot[:, None], augmented, 0.0), axis=0)
        row = row / jnp.where(pivot == 0, 1.0, pivot)
        others = augmented - column[:, None] * row[None, :]
        augmented = jnp.where(is_pivot[:, None], row[None, :], others)
        return augmented, jnp.where(is_pivot, k, solves), flipped | jnp.any(is_wrong)

    augmented = jnp.concatenate([scaled, jnp.diag(of_rows)], axis=1)
    first = augmented, jnp.full_like(index, -1), jnp.array(False)
    augmented, solves, flipped = lax.fori_loop(0, size, eliminate, first)
    in_order = (solves[None, :] == index[:, None]).astype(matrix.dtype)
    inverse = of_columns[:, None] * matmul(in_order, augmented[:, size:])
    return inverse, jnp.all(solves >= 0), flipped


@jax.custom_jvp
def log_determinant(matrix: Array) -> Array:
    """ln det of a symmetric matrix, or NaN if a pivot shows that it is not positive definite.

    The determinant is the product of the pivots of Gaussian elimination.
    """

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        remaining, total = state
        row, pivot = _row_and_pivot(remaining, k)
        return remaining - row[:, None] * row[None, :] / pivot, total + jnp.log(pivot)

    size = len(matrix)
    first = (matrix, jnp.zeros((), matrix.dtype))
    _, total = lax.fori_loop(0, size, eliminate, first, unroll=size <= _SMALL)
    return total


def _log_determinant_jvp(change: Array, _: Array, matrix: Array) -> Array:
    """Jacobi's formula: d ln det A = trace(A^-1 dA)."""
    inverse, _ = definite_inverse(matrix)
    return jnp.sum(inverse * change)


log_determinant.defjvps(_log_determinant_jvp)

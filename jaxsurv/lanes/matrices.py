"""Small matrix algebra in plain JAX, for what XLA leaves to LAPACK.

Each function takes one matrix. A turn of its loop rewrites the whole matrix under a mask, which
suits vectors of replicates and keeps the code the same size however large the matrix is.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The sign of a singular vector is arbitrary, and LAPACK's choice cannot be reproduced. So lanes
# give the vectors only to these functions of JAX's, whose results do not depend on the signs.
BLIND_TO_SIGNS = ("_lstsq", "_pinv", "pinv")
_MOST_SWEEPS = 30  # Jacobi's method takes about six


def _row(matrix: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(matrix, k, keepdims=False)


def cholesky(matrix: Array) -> Array:
    """The lower triangle L with L L' = matrix. All is NaN unless it is positive definite."""
    index = jnp.arange(len(matrix))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The work is on the transpose, whose first k rows are finished.
        upper, definite = state
        pivot = _row(_row(upper, k), k)
        root = jnp.sqrt(pivot)
        row = jnp.where(index > k, _row(upper, k) / root, jnp.where(index == k, root, 0))
        rest = jnp.where(index[:, None] > k, upper - row[:, None] * row, upper)
        return jnp.where(index[:, None] == k, row, rest), definite & (pivot > 0)

    upper, definite = lax.fori_loop(0, len(matrix), eliminate, (matrix.T, jnp.array(True)))
    return jnp.where(definite, upper.T, jnp.nan)


def triangular_solve(
    matrix: Array,
    sides: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,  # lanes have no complex numbers, so this changes nothing
    unit_diagonal: bool,
) -> Array:
    """The X with A X = sides, or X A = sides, by substitution. The arguments are those of JAX."""
    # X A = B is solved as A' X' = B'. That transposes A, and undoes a transpose that is asked for.
    if transpose_a if left_side else not transpose_a:
        matrix, lower = matrix.T, not lower
    size, index = len(matrix), jnp.arange(len(matrix))[:, None]

    def substitute(turn: Array, rows: Array) -> Array:
        k = turn if lower else size - 1 - turn
        column = _row(matrix.T, k)
        solved = _row(rows, k) if unit_diagonal else _row(rows, k) / _row(column, k)
        to_come = index > k if lower else index < k
        return jnp.where(
            index == k, solved, jnp.where(to_come, rows - column[:, None] * solved, rows)
        )

    solution = lax.fori_loop(0, size, substitute, sides if left_side else sides.T)
    return solution if left_side else solution.T


def _next_pairing(count: int) -> np.ndarray:
    """The order of a round-robin tournament's next round, in which row k meets row k + count/2."""
    half = count // 2
    circle = [*range(1, half), *range(count - 1, half - 1, -1)]
    order = np.arange(count)
    order[circle] = np.roll(circle, 1)
    return order


def _orthogonalised(rows: Array, tags: Array) -> tuple[Array, Array]:
    """Rotate pairs of rows until all are orthogonal (Hestenes, 1958), and the tags with them."""
    count, half = len(rows), len(rows) // 2
    tolerance = float(jnp.finfo(rows.dtype).eps) * rows.shape[1] ** 0.5

    def one_round(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, tags, rounds, quiet_rounds = state
        top, bottom = rows[:half], rows[half:]
        top_square, bottom_square = jnp.sum(top**2, 1), jnp.sum(bottom**2, 1)
        product = jnp.sum(top * bottom, 1)
        turns = jnp.abs(product) > tolerance * jnp.sqrt(top_square) * jnp.sqrt(bottom_square)
        gap = bottom_square - top_square
        root = jnp.hypot(gap, 2 * product)
        tangent = jnp.where(turns, 2 * product / (gap + jnp.where(gap < 0, -root, root)), 0)[
            :, None
        ]
        cosine = lax.rsqrt(1 + tangent**2)

        def rotated(x: Array) -> Array:
            pair = [x[:half] - tangent * x[half:], tangent * x[:half] + x[half:]]
            return jnp.concatenate([cosine * part for part in pair])[_next_pairing(count)]

        quiet_rounds = jnp.where(jnp.any(turns), 0, quiet_rounds + 1)
        return rotated(rows), rotated(tags), rounds + 1, quiet_rounds

    def unfinished(state: tuple[Array, ...]) -> Array:
        *_, rounds, quiet_rounds = state
        return (quiet_rounds < count - 1) & (rounds < _MOST_SWEEPS * count)

    first: tuple[Array, ...] = rows, tags, jnp.int32(0), jnp.int32(0)
    rows, tags, *_ = lax.while_loop(unfinished, one_round, first)
    return rows, tags


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The singular values, U and V'. The vectors for a singular value of 0 may be 0."""
    if matrix.shape[0] < matrix.shape[1]:
        values, left, right = thin_svd(matrix.T)
        return values, right.T, left.T
    size = matrix.shape[1]
    largest = jnp.max(jnp.abs(matrix))
    scale = jnp.where(largest > 0, largest, 1)  # so that no square overflows
    spare = ((0, size % 2), (0, 0))  # the rows go in pairs, so an odd number get one of zeros
    identity = jnp.eye(size, dtype=matrix.dtype)
    rows, right = _orthogonalised(jnp.pad(matrix.T / scale, spare), jnp.pad(identity, spare))
    lengths = jnp.sqrt(jnp.sum(rows**2, 1))
    order = jnp.argsort(jnp.where(jnp.any(right != 0, 1), -lengths, 1))[:size]  # the spare is last
    left = (rows / jnp.where(lengths > 0, lengths, 1)[:, None])[order].T
    spoil = jnp.where(jnp.isfinite(largest), 1, jnp.nan).astype(matrix.dtype)
    return spoil * scale * lengths[order], spoil * left, spoil * right[order]

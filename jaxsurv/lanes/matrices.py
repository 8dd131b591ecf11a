"""Small matrix algebra in plain JAX, for what XLA leaves to LAPACK.

Each function takes one matrix. A turn of its loop rewrites the whole matrix under a mask, which
suits vectors of replicates and keeps the code the same size however large the matrix is.
"""

from typing import NamedTuple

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
    """Return the lower triangle L with L L' = matrix. All is NaN unless it is positive definite."""
    index = jnp.arange(len(matrix))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The work is on the transpose, whose first k rows are finished. This turn finishes row k,
        # and takes that row's outer product from the rows below.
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
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    """Solve a triangular system by substitution. The parameters are those of JAX's primitive.

    Args:
        matrix: The square matrix A, of which only one triangle is used.
        sides: The matrix B of right-hand sides.
        left_side: Whether the system is A X = B, and not X A = B.
        lower: Whether it is the lower triangle that is used.
        transpose_a: Whether A' takes the place of A.
        conjugate_a: Changes nothing, since lanes have no complex numbers.
        unit_diagonal: Whether the diagonal is taken to be 1, whatever it holds.

    Returns:
        X, which has the shape of B.
    """
    # X A = B is solved as A' X' = B'. That transposes A, and undoes a transpose that is asked for.
    needs_transpose = transpose_a if left_side else not transpose_a
    if needs_transpose:
        matrix = matrix.T
        lower = not lower
    size = len(matrix)
    index = jnp.arange(size)[:, None]

    def substitute(turn: Array, rows: Array) -> Array:
        # Solve for row k, and take its share from the rows that are still to come.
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
    """Return the order of the rows for the next round, in which row k meets row k + count/2.

    As in a round-robin tournament, row 0 stays and the rest move one place round a circle. So
    every two rows meet once in count - 1 rounds, which make a sweep.
    """
    half = count // 2
    circle = [*range(1, half), *range(count - 1, half - 1, -1)]
    order = np.arange(count)
    order[circle] = np.roll(circle, 1)
    return order


class _JacobiState(NamedTuple):
    rows: Array
    rotation: Array  # the product of the rotations so far
    rounds: Array
    quiet_rounds: Array  # since a pair last needed rotating


def _orthogonalised(rows: Array, rotation: Array) -> tuple[Array, Array]:
    """Rotate pairs of rows until all are orthogonal, by one-sided Jacobi (Hestenes, 1958).

    The number of rows must be even. The rows of ``rotation`` are rotated and reordered with them.
    """
    count = len(rows)
    half = count // 2
    tolerance = float(jnp.finfo(rows.dtype).eps) * rows.shape[1] ** 0.5

    def one_round(state: _JacobiState) -> _JacobiState:
        top, bottom = state.rows[:half], state.rows[half:]
        top_square, bottom_square = jnp.sum(top**2, 1), jnp.sum(bottom**2, 1)
        product = jnp.sum(top * bottom, 1)
        rotates = jnp.abs(product) > tolerance * jnp.sqrt(top_square) * jnp.sqrt(bottom_square)
        # The tangent of the angle solves product t² + gap t = product. This is the smaller root,
        # in the form that does not cancel.
        gap = bottom_square - top_square
        root = jnp.hypot(gap, 2 * product)
        smaller_root = 2 * product / (gap + jnp.where(gap < 0, -root, root))
        tangent = jnp.where(rotates, smaller_root, 0)[:, None]
        cosine = lax.rsqrt(1 + tangent**2)

        def rotated(x: Array) -> Array:
            new_top = x[:half] - tangent * x[half:]
            new_bottom = tangent * x[:half] + x[half:]
            return jnp.concatenate([cosine * new_top, cosine * new_bottom])[_next_pairing(count)]

        quiet_rounds = jnp.where(jnp.any(rotates), 0, state.quiet_rounds + 1)
        return _JacobiState(
            rotated(state.rows), rotated(state.rotation), state.rounds + 1, quiet_rounds
        )

    def unfinished(state: _JacobiState) -> Array:
        # After a whole sweep with no rotation, every pair is orthogonal.
        return (state.quiet_rounds < count - 1) & (state.rounds < _MOST_SWEEPS * count)

    initial = _JacobiState(rows, rotation, jnp.int32(0), jnp.int32(0))
    final = lax.while_loop(unfinished, one_round, initial)
    return final.rows, final.rotation


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the singular values, U and V'. The vectors for a singular value of 0 may be 0.

    Rotating the columns until they are orthogonal gives A V = U S, so their lengths are S.
    """
    if matrix.shape[0] < matrix.shape[1]:
        values, left, right = thin_svd(matrix.T)
        return values, right.T, left.T
    size = matrix.shape[1]
    largest = jnp.max(jnp.abs(matrix))
    scale = jnp.where(largest > 0, largest, 1)  # so that no square overflows
    spare_row = ((0, size % 2), (0, 0))  # the rows go in pairs, so an odd number get one of zeros
    identity = jnp.eye(size, dtype=matrix.dtype)
    rows, right = _orthogonalised(
        jnp.pad(matrix.T / scale, spare_row), jnp.pad(identity, spare_row)
    )
    lengths = jnp.sqrt(jnp.sum(rows**2, 1))
    # The longest come first. The spare row, the only one whose rotation is all 0, is dropped.
    order = jnp.argsort(jnp.where(jnp.any(right != 0, 1), -lengths, 1))[:size]
    left = (rows / jnp.where(lengths > 0, lengths, 1)[:, None])[order].T
    nan_unless_finite = jnp.where(jnp.isfinite(largest), 1, jnp.nan).astype(matrix.dtype)
    return (
        nan_unless_finite * scale * lengths[order],
        nan_unless_finite * left,
        nan_unless_finite * right[order],
    )

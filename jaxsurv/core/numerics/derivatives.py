"""Automatic derivatives of row-wise functions, and sums over rows that stay in cache.

A row-wise function takes a few arrays, each a scalar or one value for each row, and works element
by element. Row i of its result depends only on row i of each argument, so one forward derivative
with a tangent of ones gives every row's own derivative at once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The number of rows that XLA takes at a time. A column of them is 32 KiB in float64.
BLOCK = 4096

Data = TypeVar("Data")
Result = TypeVar("Result")


class Taylor(NamedTuple):
    """A row-wise function to second order. Each array has one value for each row."""

    value: Array
    first: list[Array]  # first[i] is the derivative in argument i
    second: list[list[Array]]  # second[i][j], for j <= i, is the derivative in arguments i and j


def _along(function: Callable[..., Result], i: int) -> Callable[..., tuple[Result, Result]]:
    """A function that gives ``function`` and its derivative in argument i, for every row."""

    def value_and_derivative(*args: Array) -> tuple[Result, Result]:
        def of_argument_i(value: Array) -> Result:
            return function(*args[:i], value, *args[i + 1 :])

        return jax.jvp(of_argument_i, (args[i],), (jnp.ones_like(args[i]),))

    return value_and_derivative


def first_derivatives(function: Callable[..., Array], args: Sequence[Array]) -> list[Array]:
    """Each row's derivative of ``function(*args)`` with respect to each argument."""
    return [_along(function, i)(*args)[1] for i in range(len(args))]


def taylor(function: Callable[..., Array], args: Sequence[Array]) -> Taylor:
    """Each row's value of ``function(*args)``, with its first and second derivatives.

    This is forward mode over forward mode, in one argument at a time, so that no tangent of zeros
    is ever computed. The function is traced once for each pair of arguments, and the compiler
    merges what the copies share.
    """
    first, second = [], []
    for i in range(len(args)):
        in_i = _along(function, i)
        passes = [_along(in_i, j)(*args) for j in range(i + 1)]
        # A pass gives ((f, f_i), (f_j, f_ij)), so the first half of every pass is the same.
        (value, slope), _ = passes[0]
        first.append(slope)
        second.append([mixed for _, (_, mixed) in passes])
    return Taylor(value, first, second)


def _tangents(direction: Array, args: Sequence[Array]) -> list[Array]:
    """The tangents that move argument k by ``direction[k]`` in every row."""
    return [jnp.full_like(arg, direction[k]) for k, arg in enumerate(args)]


def first_derivatives_together(
    function: Callable[..., Array], args: Sequence[Array]
) -> list[Array]:
    """``first_derivatives`` from one call of a costly function, with the directions in a batch."""

    def derivative(direction: Array) -> Array:
        return jax.jvp(function, list(args), _tangents(direction, args))[1]

    return list(jax.vmap(derivative)(np.eye(len(args), dtype=args[0].dtype)))  # type: ignore[arg-type]


def taylor_together(function: Callable[..., Array], args: Sequence[Array]) -> Taylor:
    """``taylor`` from one call of a costly function, with the pairs of directions in a batch."""
    size = len(args)
    pairs = [(i, j) for i in range(size) for j in range(i + 1)]

    def one_pass(along_i: Array, along_j: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        inner = _tangents(along_i, args)
        outer = _tangents(along_j, args)
        return jax.jvp(lambda *point: jax.jvp(function, list(point), inner), list(args), outer)

    directions = np.eye(size, dtype=args[0].dtype)[np.transpose(pairs)]
    (values, slopes), (_, mixed) = jax.vmap(one_pass)(*directions)
    return Taylor(
        value=values[0],
        first=[slopes[pairs.index((i, 0))] for i in range(size)],
        second=[[mixed[pairs.index((i, j))] for j in range(i + 1)] for i in range(size)],
    )


def from_expansion(
    expand: Callable[[Array, Array], tuple[Array, ...]],
) -> Callable[[Array, Array], Array]:
    """The f(a, b) for which ``expand`` gives f, f_a, f_b, f_aa, f_ab and f_bb, all of one shape.

    Differentiating a long function twice makes a program that takes minutes to compile. This way
    each second derivative is one call of ``expand``, and only higher ones look inside it.
    """

    @jax.custom_jvp
    def value(a: Array, b: Array) -> Array:
        return expand(a, b)[0]

    @jax.custom_jvp
    def with_slopes(a: Array, b: Array) -> tuple[Array, ...]:
        return expand(a, b)[:3]

    @value.defjvp
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        f, f_a, f_b = with_slopes(*primals)
        da, db = tangents
        return f, f_a * da + f_b * db

    @with_slopes.defjvp
    def _(
        primals: tuple[Array, Array], tangents: tuple[Array, Array]
    ) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        f, f_a, f_b, f_aa, f_ab, f_bb = expand(*primals)
        da, db = tangents
        return (f, f_a, f_b), (f_a * da + f_b * db, f_aa * da + f_ab * db, f_ab * da + f_bb * db)

    return lambda a, b: value(*jnp.broadcast_arrays(a, b))


def needs_blocks(n: int) -> bool:
    """Whether XLA must take n rows in blocks that stay in cache.

    The lanes trace a function for any number of rows, so their n is symbolic. They never need to.
    """
    return not jax.export.is_symbolic_dim(n) and n > 4 * BLOCK


def sum_over_blocks(function: Callable[[Data], Result], rows: Data) -> Result:
    """``function(rows)``, for a function that sums over rows, taken a block at a time if need be.

    ``rows`` is a pytree of arrays whose last axis runs over the rows. The result is a pytree too.
    """
    n = jax.tree.leaves(rows)[0].shape[-1]
    if not needs_blocks(n):
        return function(rows)

    def block_sum(start: Array | int, size: int) -> Result:
        return function(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size, -1), rows))

    def add_block(i: Array, total: Result) -> Result:
        return jax.tree.map(jnp.add, total, block_sum(i * BLOCK, BLOCK))

    # A loop's blocks must all be of one size, so the rows that are left over start the total.
    whole_blocks, left_over = divmod(n, BLOCK)
    if left_over:
        initial = block_sum(whole_blocks * BLOCK, left_over)
    else:
        initial = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: block_sum(0, BLOCK)))
    return lax.fori_loop(0, whole_blocks, add_block, initial)

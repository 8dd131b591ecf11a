"""Automatic derivatives of row-wise functions, and sums over rows that stay in cache."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

BLOCK = 4096


def _along(function: Callable[..., Any], i: int) -> Callable[..., Any]:
    """``function`` and its derivative with respect to argument i, for every row at once."""

    def pair(*args: Array) -> Any:
        def varied(value: Array) -> Any:
            return function(*args[:i], value, *args[i + 1 :])

        return jax.jvp(varied, (args[i],), (jnp.ones_like(args[i]),))

    return pair


def first_derivatives(function: Callable[..., Array], args: Sequence[Array]) -> list[Array]:
    """Each row's derivative with respect to each argument."""
    return [_along(function, i)(*args)[1] for i in range(len(args))]


def taylor(
    function: Callable[..., Array], args: Sequence[Array]
) -> tuple[Array, list[Array], list[list[Array]]]:
    """Each row's value, first derivatives, and second derivatives ``[i][j]`` for j <= i.

    Forward over forward, one scalar tangent at a time: no tangent of zeros is ever computed.
    """
    first, second = [], []
    for i in range(len(args)):
        line = [_along(_along(function, i), j)(*args) for j in range(i + 1)]
        value, slope = line[0][0]
        first.append(slope)
        second.append([change[1] for _, change in line])
    return value, first, second


def sum_over_blocks(function: Callable[[Any], Any], rows: Any) -> Any:
    """Add ``function(block)`` over blocks of a pytree whose last axis runs over rows.

    XLA needs the blocks to stay in cache. Lanes, for which n is symbolic, do not.
    """
    n = jax.tree.leaves(rows)[0].shape[-1]
    if jax.export.is_symbolic_dim(n) or n <= 4 * BLOCK:
        return function(rows)

    def block(start: Array | int, size: int) -> Any:
        return function(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size, -1), rows))

    def add(i: Array, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, block(i * BLOCK, BLOCK))

    whole, rest = divmod(n, BLOCK)
    if rest:
        return lax.fori_loop(0, whole, add, block(whole * BLOCK, rest))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: block(0, BLOCK)))
    return lax.fori_loop(0, whole, add, zeros)

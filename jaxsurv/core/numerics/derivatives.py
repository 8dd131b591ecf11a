"""Automatic derivatives of row-wise functions, and sums over rows that stay in cache."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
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


def _direction(unit: Array, args: Sequence[Array]) -> list[Array]:
    return [jnp.full_like(a, unit[k]) for k, a in enumerate(args)]


def first_derivatives_together(
    function: Callable[..., Array], args: Sequence[Array]
) -> list[Array]:
    """``first_derivatives`` from one call of a costly function, with the directions in a batch."""

    def along(unit: Any) -> Any:
        return jax.jvp(function, list(args), _direction(unit, args))[1]

    return list(jax.vmap(along)(np.eye(len(args), dtype=args[0].dtype)))


def taylor_together(
    function: Callable[..., Array], args: Sequence[Array]
) -> tuple[Array, list[Array], list[list[Array]]]:
    """``taylor`` in the same way."""
    pairs = [(i, j) for i in range(len(args)) for j in range(i + 1)]

    def along(one: Array, other: Array) -> Any:
        u, v = _direction(one, args), _direction(other, args)
        return jax.jvp(lambda *at: jax.jvp(function, list(at), u), list(args), v)

    units = np.eye(len(args), dtype=args[0].dtype)[np.transpose(pairs)]
    (value, first), (_, second) = jax.vmap(along)(*units)
    places = [[pairs.index((i, j)) for j in range(i + 1)] for i in range(len(args))]
    return (
        value[0],
        [first[line[0]] for line in places],
        [[second[k] for k in line] for line in places],
    )


def from_expansion(expand: Callable[[Array, Array], Any]) -> Callable[[Array, Array], Array]:
    """The f(a, b) for which ``expand`` gives f, f_a, f_b, f_aa, f_ab and f_bb, all of one shape.

    Differentiating a long function twice makes a program that takes minutes to compile. This way
    each second derivative is one call of ``expand``, and only higher ones look inside it.
    """

    @jax.custom_jvp
    def value(a: Array, b: Array) -> Array:
        return expand(a, b)[0]  # type: ignore[no-any-return]

    @jax.custom_jvp
    def with_slopes(a: Array, b: Array) -> Any:
        return expand(a, b)[:3]

    @value.defjvp
    def _(at: Any, change: Any) -> Any:
        f, f_a, f_b = with_slopes(*at)
        return f, f_a * change[0] + f_b * change[1]

    @with_slopes.defjvp
    def _(at: Any, change: Any) -> Any:
        (f, f_a, f_b, f_aa, f_ab, f_bb), (da, db) = expand(*at), change
        return (f, f_a, f_b), (f_a * da + f_b * db, f_aa * da + f_ab * db, f_ab * da + f_bb * db)

    return lambda a, b: value(*jnp.broadcast_arrays(a, b))


def needs_blocks(n: Any) -> bool:
    """Whether XLA must take n rows in parts that stay in cache. For lanes, n is symbolic."""
    return not jax.export.is_symbolic_dim(n) and n > 4 * BLOCK


def sum_over_blocks(function: Callable[[Any], Any], rows: Any) -> Any:
    """Add ``function(block)`` over blocks of a pytree whose last axis runs over rows."""
    n = jax.tree.leaves(rows)[0].shape[-1]
    if not needs_blocks(n):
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

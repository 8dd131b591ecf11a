"""Shifting, sorting and searching along the last axis."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The most rows that are sorted as packed integers. Their numbers take 16 of a time's 52 bits.
PACKED_ROWS = 1 << 16
_ALL_BUT_THE_SIGN = 0x7FFFFFFFFFFFFFFF

EitherArray = TypeVar("EitherArray", Array, np.ndarray)


def shifted(x: Array, fill: float, *, left: bool = False) -> Array:
    """Each element's predecessor in ``x`` (n,), or with ``left`` its successor.

    The element that has none gets ``fill``.
    """
    before, after = (-1, 1) if left else (1, -1)  # Negative padding drops an element.
    return lax.pad(x, jnp.asarray(fill, x.dtype), [(before, after, 0)])


def take(x: Array, index: Array) -> Array:
    """x[..., index], without the cost of checking indices that are known to be in range."""
    return x.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def packed(time: EitherArray, rows: EitherArray, room: int) -> EitherArray:
    """Integers that sort as the times do, each with its row's number in its lowest bits.

    Sorting them is several times as fast as ``argsort``, and the order can be read from the result.

    Args:
        time: Times in float64, as a JAX or a NumPy array.
        rows: The rows' numbers.
        room: A power of two above every row's number.
    """
    bits = time.view("int64")
    # The bits of positive floats sort as the floats do. Those of negative ones sort backwards, so
    # they are flipped: shifting the sign across gives a mask of ones for them alone.
    in_order = bits ^ ((bits >> 63) & _ALL_BUT_THE_SIGN)
    return (in_order & -room) | rows


def argsort_times(time: Array) -> Array:
    """The ascending order of ``time`` (n,), as int32.

    Times that differ only in the bits that packing drops keep their rows' order. They are close
    enough to count as tied.
    """
    n = time.shape[0]
    if time.dtype != jnp.float64 or n > PACKED_ROWS:
        return jnp.argsort(time).astype(jnp.int32)
    keys = packed(lax.stop_gradient(time), jnp.arange(n, dtype=jnp.int64), PACKED_ROWS)
    return (lax.sort(keys, is_stable=False) & (PACKED_ROWS - 1)).astype(jnp.int32)


def count_leading(length: int, holds: Callable[[Array], Array], start: Array) -> Array:
    """At how many of the places 0, 1, ... a condition holds before it ceases to, by bisection.

    Args:
        length: How many places there are.
        holds: Says whether it holds at some places, one for each of several searches.
        start: An int32 zero for each search.
    """

    # The last place that counts, if there is one, is among the ``size`` that begin at ``low``.
    def is_wide(bracket: tuple[Array, Array]) -> Array:
        _, size = bracket
        return size > 1

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, size = bracket
        middle = low + size // 2
        return jnp.where(holds(middle), middle, low), size - size // 2

    low, _ = lax.while_loop(is_wide, halve, (start, jnp.asarray(length, jnp.int32)))
    return low + holds(low)


def count_until(ordered: Array, at: Array) -> Array:
    """How many of the ascending values ``ordered`` (n,) are at most each of ``at``.

    Unlike ``searchsorted``, it can be traced without knowing how many values there are.
    """
    # Under shard_map, a loop's state must vary across devices from the start if it ever does. So
    # these zeros are made from both arguments.
    start = jnp.zeros_like(ordered[0] <= at, jnp.int32)
    return count_leading(ordered.shape[0], lambda place: take(ordered, place) <= at, start)

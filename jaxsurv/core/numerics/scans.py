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


def _in_order_of_floats(bits: EitherArray) -> EitherArray:
    """Turn the bits of floats into integers that sort as the floats do, or turn those back.

    The bits of positive floats sort as the floats do. Those of negative ones sort backwards, so
    they are flipped: shifting the sign across gives a mask of ones for them alone.
    """
    return bits ^ ((bits >> 63) & _ALL_BUT_THE_SIGN)


def packed(time: EitherArray, rows: EitherArray, room: int) -> EitherArray:
    """Integers that sort as the times do, each with its row's number in its lowest bits.

    Sorting them is several times as fast as ``argsort``, and the order can be read from the result.

    Args:
        time: Times in float64, as a JAX or a NumPy array.
        rows: The rows' numbers, or any other labels from 0 upward.
        room: A power of two above every one of those.
    """
    return (_in_order_of_floats(time.view("int64")) & -room) | rows


def argsort_times(time: Array, later: Array | None = None) -> Array:
    """The ascending order of ``time`` (n,), as int32.

    Times that differ only in the bits that packing drops keep their rows' order. They are close
    enough to count as tied. ``later`` may mark some rows to go after the others at the same time.
    """
    n = time.shape[0]
    if time.dtype != jnp.float64 or n > PACKED_ROWS:
        return jnp.lexsort([time] if later is None else [later, time]).astype(jnp.int32)
    rows, room = jnp.arange(n, dtype=jnp.int64), PACKED_ROWS
    if later is not None:
        rows, room = rows | jnp.where(later, room, 0), 2 * room
    keys = lax.sort(packed(lax.stop_gradient(time), rows, room), is_stable=False)
    return (keys & (PACKED_ROWS - 1)).astype(jnp.int32)


def sort_with_labels(time: Array, labels: Array, count: int) -> tuple[Array, Array]:
    """Sort float64 times (n,), and their labels with them, which run from 0 to ``count`` - 1.

    Each label travels in the last few bits of its time, so that no column has to be looked up by
    the order. The sorted times have lost those bits, but still show which are tied.
    """
    room = 1 << (count - 1).bit_length()
    time = lax.stop_gradient(jnp.where(time == 0, 0.0, time))  # -0.0 would come back below 0
    keys = lax.sort(packed(time, labels.astype(jnp.int64), room), is_stable=False)
    return _in_order_of_floats(keys & -room).view(time.dtype), keys & (room - 1)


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

"""Shifting, sorting and searching along the last axis."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

PACKED_ROWS = 1 << 16


def shifted(x: Array, fill: float, *, left: bool = False) -> Array:
    """Each element's predecessor, or with ``left`` its successor."""
    return lax.pad(x, jnp.asarray(fill, x.dtype), [(-1, 1, 0) if left else (1, -1, 0)])


def take(x: Array, index: Array) -> Array:
    """x[..., index], for indices known to be in range."""
    return x.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def packed(time: Any, rows: Any, room: int) -> Any:
    """Integers in the order of float64 times, with the row in their low bits. Takes NumPy too.

    Sorting them is several times as fast as ``argsort``. ``room`` is a power of two above the rows.
    """
    bits = time.view("int64")
    return (bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)) & -room | rows


def argsort_times(time: Array) -> Array:
    """An ascending order, exact but for times that count as tied: the rows' bits lie below that."""
    n = time.shape[0]
    if time.dtype != jnp.float64 or n > PACKED_ROWS:
        return jnp.argsort(time).astype(jnp.int32)
    keys = packed(lax.stop_gradient(time), jnp.arange(n, dtype=jnp.int64), PACKED_ROWS)
    return (lax.sort(keys, is_stable=False) & (PACKED_ROWS - 1)).astype(jnp.int32)


def count_until(ordered: Array, at: Array) -> Array:
    """How many of the ``ordered`` values are at most each of ``at``, by bisection.

    Unlike ``searchsorted``, it can be traced without knowing how many values there are.
    """
    n = jnp.asarray(ordered.shape[0], jnp.int32)

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, size = state
        middle = low + size // 2
        return jnp.where(take(ordered, middle) <= at, middle, low), size - size // 2

    start = jnp.zeros_like(ordered[0] <= at, jnp.int32)  # under shard_map, it varies as they do
    low = lax.while_loop(lambda state: state[1] > 1, halve, (start, n))[0]
    return low + (take(ordered, low) <= at)

"""Sums over the intervals that cover each place, with additions alone.

Adding a value where its interval ends and taking it off where it begins would be faster, but then a
large value that has come and gone drowns the small ones that remain.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.running_sums import running_sum


def covering_sums(values: Array, first: Array, last: Array) -> Array:
    """At each of n places, the sum of the values whose interval covers it.

    An interval is cut at the highest bit in which its ends differ. If that is bit k, then its first
    half runs to the end of a block of 2^k places, and its second half from the start of the next.
    So two running sums within those blocks serve all such intervals, and the work is n log n.

    Args:
        values: One value for each of n intervals, as (..., n).
        first: The place at which each interval begins, as (n,).
        last: The place at which it ends. An interval holds both of its ends, unless they are the
            same place: then it is empty.
    """
    n = first.shape[0]
    place = jnp.arange(n, dtype=jnp.int32)

    def add_intervals_cut_at(bit: Array, total: Array) -> Array:
        bit = bit.astype(jnp.int32)
        is_cut_here = (first ^ last) >> bit == 1
        cut_values = jnp.where(jnp.broadcast_to(is_cut_here, values.shape), values, 0.0)
        at_first = jnp.zeros_like(cut_values).at[..., first].add(cut_values)
        at_last = jnp.zeros_like(cut_values).at[..., last].add(cut_values)
        blocks = place >> bit
        return (
            total
            + running_sum(at_first, segments=blocks)
            + running_sum(at_last, reverse=True, segments=blocks)
        )

    # The lanes do not know n as they trace, so they try every bit of a positive int32.
    bits = 31 if jax.export.is_symbolic_dim(n) else n.bit_length()
    return lax.fori_loop(0, bits, add_intervals_cut_at, jnp.zeros_like(values))

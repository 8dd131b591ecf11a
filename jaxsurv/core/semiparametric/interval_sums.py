"""Sums over the intervals that cover each place, with additions alone.

Adding a value where its interval ends and taking it off where it begins would be faster, but then a
large value that has come and gone drowns the small ones that remain.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.running_sums import running_sum


def covering_sums(values: Array, first: Array, last: Array) -> Array:
    """At each of n places, the sum of ``values`` (..., n) whose interval (first, last] holds it.

    An interval is cut at the highest bit in which its ends differ. Each half then runs to the edge
    of a block of that size, so one running sum within the blocks serves all such halves.
    """
    n = first.shape[0]
    place = jnp.arange(n, dtype=jnp.int32)

    def add(level: Array, total: Array) -> Array:
        level = level.astype(jnp.int32)
        own = jnp.where(jnp.broadcast_to((first ^ last) >> level == 1, values.shape), values, 0.0)
        opening, closing = (jnp.zeros_like(own).at[..., ends].add(own) for ends in (first, last))
        blocks = place >> level
        return (
            total
            + running_sum(opening, segments=blocks)
            + running_sum(closing, reverse=True, segments=blocks)
        )

    levels = 31 if jax.export.is_symbolic_dim(n) else n.bit_length()
    return lax.fori_loop(0, levels, add, jnp.zeros_like(values))  # type: ignore[no-any-return]

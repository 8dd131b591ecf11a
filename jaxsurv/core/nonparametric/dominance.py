"""For every row at once, add up the rows that lie below it in two orderings.

Concordance needs this: among those who outlive a row, how many have a lower risk? Comparing all
pairs takes n^2 steps, and the usual tree of counts is updated one row at a time, which vectorises
badly. A wavelet matrix takes log2(n) passes over whole arrays.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.pairs import sum_over_rows
from jaxsurv.core.numerics.running_sums import running_sum

# Up to this many rows, every pair is compared, which needs no sorting.
_ALL_PAIRS = 512


class Below(NamedTuple):
    """For each row, the weight of the rows that have a smaller key, by how their values compare."""

    lower: Array
    equal: Array
    total: Array  # whatever their value


class _Level(NamedTuple):
    """The wavelet matrix after some of the bits, and each row's query of it."""

    ranks: Array  # the ranks of the values, in this level's arrangement
    weights: Array  # in the same arrangement
    # For each row, the positions from ``start`` up to ``stop`` hold the rows of smaller key whose
    # ranks agree with its own in the bits so far.
    start: Array
    stop: Array
    lower: Array  # for each row, the weight of smaller key that is known so far to rank lower


def _by_all_pairs(key: Array, value: Array, weights: Array) -> Below:
    def compare(other_key: Array, other_value: Array, other_weight: Array) -> Below:
        counted = jnp.where(other_key < key, other_weight, 0.0)
        is_lower = other_value < value
        is_equal = other_value == value
        return Below(jnp.where(is_lower, counted, 0.0), jnp.where(is_equal, counted, 0.0), counted)

    return sum_over_rows(compare, key, value, weights, group=10)


def _sums_before(values: Array) -> Array:
    """The sum of the first i values, for i from 0 to n."""
    return jnp.pad(running_sum(values), (1, 0))


def _by_wavelet_matrix(key: Array, value: Array, weights: Array) -> Below:
    """Read the ranks of the values one bit at a time, from the highest.

    In order of key, the rows of smaller key than a given row are one range. Each level moves the
    rows whose bit is 0 ahead of those whose bit is 1, and otherwise keeps their order. That splits
    the range into two ranges, and the row follows the one with its own bit. If its bit is 1, all of
    the other range ranks lower. After the last bit, the range holds the rows of equal value.
    """
    n = key.shape[0]
    rank = jnp.searchsorted(jnp.sort(value), value)
    order = jnp.argsort(key)
    positions = jnp.arange(n, dtype=jnp.int32)
    bits = (n - 1).bit_length()
    smaller_keys = jnp.searchsorted(key[order], key)

    def split(i: Array, level: _Level) -> _Level:
        bit = (bits - 1 - i).astype(jnp.int32)
        has_zero = (level.ranks >> bit) & 1 == 0
        query_has_one = (rank >> bit) & 1 == 1
        zeros_before = jnp.pad(jnp.cumsum(has_zero, dtype=jnp.int32), (1, 0))
        weight_before = _sums_before(jnp.where(has_zero, level.weights, 0.0))
        zeros_in_range = weight_before[level.stop] - weight_before[level.start]
        lower = level.lower + jnp.where(query_has_one, zeros_in_range, 0.0)

        def moved(position: Array, with_ones: Array) -> Array:
            among_ones = zeros_before[n] + position - zeros_before[position]
            return jnp.where(with_ones, among_ones, zeros_before[position])

        destination = moved(positions, ~has_zero)

        def rearranged(column: Array) -> Array:
            return jnp.zeros_like(column).at[destination].set(column, unique_indices=True)

        return _Level(
            ranks=rearranged(level.ranks),
            weights=rearranged(level.weights),
            start=moved(level.start, query_has_one),
            stop=moved(level.stop, query_has_one),
            lower=lower,
        )

    first = _Level(
        ranks=rank[order],
        weights=weights[order],
        start=jnp.zeros_like(smaller_keys),
        stop=smaller_keys,
        lower=jnp.zeros_like(weights),
    )
    last = lax.fori_loop(0, bits, split, first)
    equal = _sums_before(last.weights)[last.stop] - _sums_before(last.weights)[last.start]
    return Below(last.lower, equal, total=_sums_before(weights[order])[smaller_keys])


def among_smaller_keys(key: Array, value: Array, weights: Array) -> Below:
    """For each of n rows, weigh the rows whose key is strictly smaller, by their values."""
    if key.shape[0] <= _ALL_PAIRS:
        return _by_all_pairs(key, value, weights)
    return _by_wavelet_matrix(key, value, weights)

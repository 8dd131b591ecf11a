"""Distinct times and who is at risk at each: the one rule for ties, entry and strata.

Shapes are static, so a table of distinct times has one slot per row and ends in unused slots.
A delayed entry is a second row of negative weight at the entry time: a subject is at risk at t
when entry < t <= time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import argsort_times, shifted, take


def tie_width(time: Any) -> Any:
    """Times closer than this differ only by rounding, and are tied. Takes NumPy arrays too."""
    return abs(time) * (2.0**-32 if time.dtype.itemsize == 8 else 2.0**-23)


def _tied(earlier: Any, later: Any) -> Any:
    return later - earlier <= tie_width(earlier)


def distinct_from_previous(time: Any, strata: Any = None) -> Any:
    """For sorted times, whether each after the first opens a new group. Takes NumPy arrays too."""
    new = ~_tied(time[:-1], time[1:])
    return new if strata is None else new | (strata[1:] != strata[:-1])


def sort_order(time: Array, strata: Array | None) -> Array:
    """Rows by stratum, then time."""
    return argsort_times(time) if strata is None else jnp.lexsort((time, strata)).astype(jnp.int32)


def opens_group(time: Array, strata: Array | None) -> Array:
    """For sorted rows, whether each is the first at its time."""
    opens = ~_tied(shifted(time, jnp.nan), time)
    return opens if strata is None else opens | (strata != shifted(strata, 0))


def group_index(time: Array, strata: Array | None) -> Array:
    """For sorted rows, the index of each one's distinct time."""
    return jnp.cumsum(opens_group(time, strata), dtype=jnp.int32) - 1


def usable(time: Array, event: Array, weights: Array | None, entry: Array | None) -> Array:
    """Whether every time is finite, every event 0 or 1, and every weight and entry in range."""
    good = jnp.isfinite(time) & ((event == 0) | (event == 1))
    if weights is not None:
        good &= (weights >= 0) & (weights < jnp.inf)
    if entry is not None:
        good &= time - entry > tie_width(entry)
    return jnp.all(good)


class Slots(NamedTuple):
    """The distinct times, and where each row falls among them."""

    time: Array  # ascending; infinite in the unused slots
    exit: Array
    entry: Array | None


def find_slots(time: Array, entry: Array | None = None, order: Array | None = None) -> Slots:
    """``order``, if known, sorts the times, followed by the entries."""
    n = time.shape[0]
    time = time if entry is None else jnp.concatenate([time, entry])
    order = argsort_times(time) if order is None else order
    time = take(time, order)
    group = group_index(lax.stop_gradient(time), None)
    slot = jnp.zeros_like(group).at[order].set(group, mode="promise_in_bounds", unique_indices=True)
    distinct = jnp.full_like(time, jnp.inf).at[group].min(time, mode="promise_in_bounds")
    return Slots(distinct, slot[:n], None if entry is None else slot[n:])


def _at_risk(net: Array, leaving: Array, weight: Array, strata: Array | None) -> Array:
    """The running total of exits less entries. Fractional weights do not cancel exactly."""
    at_risk = running_sum(net, reverse=True, segments=strata)
    noise = 4 * jnp.finfo(weight.dtype).eps * jnp.sum(weight)
    return jnp.where(at_risk - leaving <= noise, leaving, at_risk)


def tally(slots: Slots, event: Array, weight: Array) -> tuple[Array, Array, Array]:
    """The weight at risk, dying and censored at each slot."""
    size = slots.time.shape[0]

    def total(index: Array, kinds: int) -> Array:
        empty = jnp.zeros(kinds * size, weight.dtype)
        return empty.at[index].add(weight, mode="promise_in_bounds").reshape(kinds, size)

    events, censored = total(slots.exit + size * (event == 0).astype(jnp.int32), 2)
    leaving = events + censored
    if slots.entry is None:
        return running_sum(leaving, reverse=True), events, censored
    return _at_risk(leaving - total(slots.entry, 1)[0], leaving, weight, None), events, censored


def tally_by_row(
    time: Array,
    event: Array,
    weight: Array,
    group: Array,
    groups: int,
    entry: Array | None,
    strata: Array | None,
    order: Array | None,
) -> tuple[Array, Array, Array | None]:
    """Each group's weight at risk and dying, as (groups, sorted rows), and those rows' strata.

    The deaths at a time are counted in its first row. A test needs no table of distinct times.
    """
    code, signed = 2 * group + (event != 0), weight
    if entry is not None:
        time, signed = jnp.concatenate([time, entry]), jnp.concatenate([weight, -weight])
        code = jnp.concatenate([code, 2 * group])
        strata = None if strata is None else jnp.tile(strata, 2)
    order = sort_order(time, strata) if order is None else order
    time, code, signed, strata = jax.tree.map(
        lambda a: take(a, order), (time, code, signed, strata)
    )
    time, own = lax.stop_gradient(time), jnp.arange(groups)[:, None] == code[None, :] >> 1
    net = jnp.where(own, signed[None, :], 0 * signed[None, :])
    first = opens_group(time, strata)[None, :]

    def at_each_time(values: Array) -> Array:
        return running_sum(values, reverse=True, segments=group_index(time, strata))

    events = jnp.where(first, at_each_time(jnp.where(code[None, :] & 1, net, 0.0)), 0.0)
    if entry is None:
        return running_sum(net, reverse=True, segments=strata), events, strata
    return _at_risk(net, at_each_time(jnp.maximum(net, 0.0)), weight, strata), events, strata


def ratio(top: Array, bottom: Array) -> Array:
    """top/bottom, and 0 where the denominator is not positive."""
    return jnp.where(bottom <= 0, 0.0, top / jnp.where(bottom <= 0, 1.0, bottom))

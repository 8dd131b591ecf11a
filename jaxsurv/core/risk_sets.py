"""Distinct times and who is at risk at each: the one rule for ties, entry and strata.

Shapes are static, so a table of distinct times has one slot per row and ends in unused slots.
A delayed entry is a second row of negative weight at the entry time: a subject is at risk at t
when entry < t <= time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.scans import argsort_times, running_sum, shifted, take


def tie_width(time: Any) -> Any:
    """Times closer than this differ only by rounding, and are tied. Takes NumPy arrays too."""
    return abs(time) * (2.0**-32 if time.dtype.itemsize == 8 else 2.0**-23)


def distinct_from_previous(time: Any, strata: Any = None) -> Any:
    """For sorted times, whether each after the first opens a new group. Takes NumPy arrays too."""
    new = time[..., 1:] - time[..., :-1] > tie_width(time[..., :-1])
    return new if strata is None else new | (strata[..., 1:] != strata[..., :-1])


def sort_order(time: Array, strata: Array | None) -> Array:
    """Rows by stratum, then time."""
    return argsort_times(time) if strata is None else jnp.lexsort((time, strata)).astype(jnp.int32)


def opens_group(time: Array, strata: Array | None) -> Array:
    """For sorted rows, whether each is the first at its time."""
    before = shifted(time, jnp.nan)
    opens = ~(time - before <= tie_width(before))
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

    time: Array  # ascending within strata; infinite in the unused slots
    exit: Array
    entry: Array | None
    strata: Array | None


def find_slots(
    time: Array, entry: Array | None = None, strata: Array | None = None, order: Array | None = None
) -> Slots:
    """``order``, if known, sorts the times (followed by the entries) by stratum and time."""
    n = time.shape[0]
    if entry is not None:
        time = jnp.concatenate([time, entry])
        strata = None if strata is None else jnp.tile(strata, 2)
    order = sort_order(time, strata) if order is None else order
    time, strata = take(time, order), None if strata is None else take(strata, order)
    group = group_index(lax.stop_gradient(time), strata)
    slot = jnp.zeros_like(group).at[order].set(group, mode="promise_in_bounds", unique_indices=True)
    distinct = jnp.full_like(time, jnp.inf).at[group].min(time, mode="promise_in_bounds")
    if strata is not None:
        strata = jnp.full_like(strata, strata[-1]).at[group].set(strata)
    return Slots(distinct, slot[:n], None if entry is None else slot[n:], strata)


def tally(
    slots: Slots, event: Array, weight: Array, group: Array | None = None, groups: int = 1
) -> tuple[Array, Array, Array]:
    """The weight at risk, dying and censored at each slot, as (groups, slots)."""
    size = slots.time.shape[0]
    base = 0 if group is None else group.astype(jnp.int32) * size

    def total(index: Array, kinds: int) -> Array:
        empty = jnp.zeros(kinds * groups * size, weight.dtype)
        return empty.at[index].add(weight, mode="promise_in_bounds").reshape(kinds, groups, size)

    events, censored = total(base + slots.exit + groups * size * (event == 0).astype(jnp.int32), 2)
    leaving = events + censored
    if slots.entry is None:
        return running_sum(leaving, reverse=True, segments=slots.strata), events, censored
    net = leaving - total(base + slots.entry, 1)[0]
    at_risk = running_sum(net, reverse=True, segments=slots.strata)
    # Fractional weights that enter and leave do not cancel exactly.
    noise = 4 * jnp.finfo(weight.dtype).eps * jnp.sum(weight)
    return jnp.where(at_risk - leaving <= noise, leaving, at_risk), events, censored


def ratio(top: Array, bottom: Array) -> Array:
    """top/bottom, and 0 where the denominator is not positive."""
    return jnp.where(bottom <= 0, 0.0, top / jnp.where(bottom <= 0, 1.0, bottom))

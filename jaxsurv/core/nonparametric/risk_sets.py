"""Distinct times and who is at risk at each: the one rule for ties, entry and strata.

JAX's shapes cannot depend on the data, so a table of distinct times has as many *slots* as there
are rows. The distinct times fill the first slots, and the unused ones have an infinite time.

A subject is at risk at t when entry < t <= time. A delayed entry is handled as a second row of
negative weight at the entry time, so that one running sum from the last time backwards gives
every risk set.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.edges import tidied
from jaxsurv.core.numerics.numpy_or_jax import Values, library_of
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import argsort_times, shifted, sort_with_labels, take

# Times are tied if they differ by at most this share of their size. In float64 that leaves room
# for the rounding of a long computation, and for the low bits that ``argsort_times`` overwrites.
# float32 has no digits to spare, so there it is one machine epsilon.
_TIE_IN_FLOAT64 = 2.0**-32
_TIE_IN_FLOAT32 = 2.0**-23


def ratio(top: Values, bottom: Values) -> Values:
    """top/bottom, and 0 where the denominator is not positive, as in an empty risk set."""
    xp = library_of(top, bottom)
    # The inner ``where`` avoids dividing by 0, which would make the derivative NaN.
    return xp.where(bottom <= 0, 0.0, top / xp.where(bottom <= 0, 1.0, bottom))


def tie_width(time: Values) -> Values:
    """Times closer than this to ``time`` differ from it only by rounding, and are tied with it."""
    return abs(time) * (_TIE_IN_FLOAT64 if time.dtype.itemsize == 8 else _TIE_IN_FLOAT32)


def _tied(earlier: Values, later: Values) -> Values:
    return later - earlier <= tie_width(earlier)


def distinct_from_previous(time: Values, strata: Values | None = None) -> Values:
    """For n sorted rows, whether each of the last n - 1 has a new time or a new stratum."""
    is_new = ~_tied(time[:-1], time[1:])
    if strata is None:
        return is_new
    return is_new | (strata[1:] != strata[:-1])


def sort_order(time: Array, strata: Array | None) -> Array:
    """The order that sorts the rows by stratum, and by time within each."""
    if strata is None:
        return argsort_times(time)
    return jnp.lexsort((time, strata)).astype(jnp.int32)


def given_order(order: Array, n: int) -> Array:
    """The order that a caller has given for n rows. An empty one says that they are sorted."""
    return jnp.arange(n) if order.shape == (0,) else order


def opens_group(time: Array, strata: Array | None) -> Array:
    """For sorted rows, whether each is the first at its time in its stratum."""
    previous = shifted(time, jnp.nan)  # nothing is tied with NaN, so the first row opens a group
    opens = ~_tied(previous, time)
    if strata is None:
        return opens
    return opens | (strata != shifted(strata, 0))


def group_index(time: Array, strata: Array | None) -> Array:
    """For sorted rows, the index of each one's distinct time, counted from 0."""
    return jnp.cumsum(opens_group(time, strata), dtype=jnp.int32) - 1


def in_original_order(values: Array, order: Array) -> Array:
    """Undo a sort: ``values`` belong to the rows as ``order`` arranged them."""
    blank = jnp.zeros_like(values)
    return blank.at[..., order].set(values, mode="promise_in_bounds", unique_indices=True)


def usable_rows(time: Array, event: Array, weights: Array | None, entry: Array | None) -> Array:
    """Whether each row's time is finite, its event 0 or 1, and its weight and entry in range."""
    good = jnp.isfinite(time) & ((event == 0) | (event == 1))
    if weights is not None:
        good &= (weights >= 0) & (weights < jnp.inf)
    if entry is not None:
        good &= time - entry > tie_width(entry)
    return good


def usable(time: Array, event: Array, weights: Array | None, entry: Array | None) -> Array:
    """Whether every row is usable."""
    return jnp.all(usable_rows(time, event, weights, entry))


def checked_weights(time: Array, event: Array, weights: Array | None, entry: Array | None) -> Array:
    """The weights, which are 1 by default. All are NaN if any row is unusable.

    Traced code cannot raise an error about its data. Every estimate is made from the weights, so
    this is how bad data are kept from giving a number.
    """
    unchecked = jnp.ones_like(time) if weights is None else weights
    return jnp.where(usable(time, event, weights, entry), unchecked, jnp.nan)


class Slots(NamedTuple):
    """The distinct times, and where each row falls among them."""

    time: Array  # ascending, and infinite in the unused slots: (n,), or (2 n,) with entries
    exit: Array  # the slot of each row's time, (n,)
    entry: Array | None  # the slot of each row's entry, (n,)
    order: Array  # that sorts the times, followed by any entries
    in_order: Array  # the slot of each of those, once they are sorted


def _by_slot(sorted_slot: Array, values: Array, combine: Callable[[Array], Array]) -> Array:
    """``combine(values)`` puts sorted rows' values in their slots. Without ties, they are there."""
    any_tied = sorted_slot[-1] < sorted_slot.shape[0] - 1
    return lax.cond(any_tied, combine, lambda values: values, values)


def find_slots(time: Array, entry: Array | None = None, order: Array | None = None) -> Slots:
    """Find the distinct times of exit and of entry.

    ``order``, if it is known, is the argsort of the times followed by the entries.
    """
    n = time.shape[0]
    if entry is not None:
        time = jnp.concatenate([time, entry])
    order = argsort_times(time) if order is None else given_order(order, time.shape[0])
    sorted_time = take(time, order)
    sorted_slot = group_index(lax.stop_gradient(sorted_time), None)
    slot = in_original_order(sorted_slot, order)

    def least_of_ties(time: Array) -> Array:
        return jnp.full_like(time, jnp.inf).at[sorted_slot].min(time, mode="promise_in_bounds")

    distinct = _by_slot(sorted_slot, sorted_time, least_of_ties)
    return Slots(distinct, slot[:n], None if entry is None else slot[n:], order, sorted_slot)


def at_risk_with_entries(
    net_exits: Array, leaving: Array, weights: Array, strata: Array | None
) -> Array:
    """The weight at risk: all exits from a time on, less all entries from that time on.

    Fractional weights do not cancel exactly. If those who stay beyond a time weigh no more than
    that rounding error, the risk set is taken to be just those ``leaving``, so that a curve can
    fall exactly to 0.
    """
    at_risk = running_sum(net_exits, reverse=True, segments=strata)
    rounding = 4 * jnp.finfo(weights.dtype).eps * jnp.sum(weights)
    return tidied(at_risk, jnp.where(at_risk - leaving <= rounding, leaving, at_risk))


def _tally_sorted_rows(slots: Slots, event: Array, weights: Array) -> Array:
    """The weight that has the event at each slot and the weight that is censored, as (2, n)."""
    died, weights = take(event, slots.order) != 0, take(weights, slots.order)

    def total_of_ties(values: Array) -> Array:
        return jnp.zeros_like(values).at[:, slots.in_order].add(values, mode="promise_in_bounds")

    by_row = jnp.stack([jnp.where(died, weights, 0.0), jnp.where(died, 0.0, weights)])
    return _by_slot(slots.in_order, by_row, total_of_ties)


def tally(slots: Slots, event: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The weight that is at risk, that has the event, and that is censored, at each slot."""
    size = slots.time.shape[0]

    def total_by(index: Array, tables: int) -> Array:
        empty = jnp.zeros(tables * size, weights.dtype)
        return empty.at[index].add(weights, mode="promise_in_bounds").reshape(tables, size)

    if slots.entry is None:
        events, censored = _tally_sorted_rows(slots, event, weights)
        return running_sum(events + censored, reverse=True), events, censored
    # One pass over the rows fills two tables, of which the second is for censored rows.
    events, censored = total_by(slots.exit + size * (event == 0).astype(jnp.int32), tables=2)
    leaving = events + censored
    entering = total_by(slots.entry, tables=1)[0]
    return at_risk_with_entries(leaving - entering, leaving, weights, None), events, censored


class GroupCounts(NamedTuple):
    """Each group's counts at each sorted row. With entries there are 2 n rows."""

    at_risk: Array  # (groups, rows); it is the risk set only in the first row of a time
    events: Array  # (groups, rows); all the events at a time are counted in its first row
    strata: Array | None  # of the sorted rows
    time: Array  # likewise


def tally_by_row(
    time: Array,
    event: Array,
    weights: Array,
    group: Array,
    groups: int,
    entry: Array | None,
    strata: Array | None,
    order: Array | None,
    equal_weights: bool = False,
) -> GroupCounts:
    """Count each group's risk set and events at every time, for a rank test.

    A test only adds over the times. So it can leave the counts beside the sorted rows, and is
    spared the making of a table of distinct times. ``equal_weights`` promises that all the weights
    are the same, so that they need no sorting.
    """
    # The group and the event share one integer, so that there is one column less to put in order.
    code = 2 * group + (event != 0)
    signed_weights = weights
    if entry is not None:
        time = jnp.concatenate([time, entry])
        signed_weights = jnp.concatenate([weights, -weights])
        code = jnp.concatenate([code, 2 * group])
        strata = None if strata is None else jnp.tile(strata, 2)
    time = lax.stop_gradient(time)
    is_plain = equal_weights and entry is None and strata is None
    if is_plain and order is None and time.dtype == jnp.float64:
        exact_time = jnp.sort(time)  # which is computed only if a user's weight asks for it
        time, code = sort_with_labels(time, code, 2 * groups)
    else:
        order = sort_order(time, strata) if order is None else given_order(order, time.shape[0])
        time, code, signed_weights, strata = jax.tree.map(
            lambda column: take(column, order), (time, code, signed_weights, strata)
        )
        exact_time = time

    death_codes = 2 * jnp.arange(groups)[:, None] + 1
    in_group = (code[None, :] | 1) == death_codes
    # 0 times a weight, unlike a plain 0, carries the NaN of bad data into every group.
    net_exits = jnp.where(in_group, signed_weights[None, :], 0 * signed_weights[None, :])
    is_first_at_time = opens_group(time, strata)[None, :]

    def total_of_ties(values: Array) -> Array:
        return running_sum(values, reverse=True, segments=group_index(time, strata))

    dying = jnp.where(code[None, :] == death_codes, net_exits, 0 * signed_weights[None, :])
    events = jnp.where(is_first_at_time, total_of_ties(dying), 0.0)
    if entry is None:
        at_risk = running_sum(net_exits, reverse=True, segments=strata)
    else:
        leaving = total_of_ties(jnp.maximum(net_exits, 0.0))
        at_risk = at_risk_with_entries(net_exits, leaving, weights, strata)
    return GroupCounts(at_risk, events, strata, exact_time)

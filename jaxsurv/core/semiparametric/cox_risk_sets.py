"""Cox's denominators as one linear map of the rows' risk scores.

With rows sorted by stratum and time, deaths first, a reverse running sum gives every risk set.

Ties are handled by moving the scores before they are summed. Under Efron's (1977) rule each of d
tied deaths gets their mean score, so the kth of them, counting from 0, has lost k/d of their total.
Under Breslow's (1974) the last gets their whole score, so they all have the same denominator.

A delayed entry is a second copy of the row, at its time of entry and with its weight negated. For
any death up to that time, the two copies cancel.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.nonparametric.risk_sets import (
    given_order,
    group_index,
    in_original_order,
    opens_group,
    sort_order,
)
from jaxsurv.core.numerics.derivatives import needs_blocks
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import argsort_times, shifted, take
from jaxsurv.core.semiparametric.interval_sums import covering_sums
from jaxsurv.core.semiparametric.subdistribution import Carried, still_at_risk
from jaxsurv.core.weight_derivatives import moves, no_change_in, zeros_stay


class Ties(NamedTuple):
    """Deaths at one time form a block, and every other row is a block of its own."""

    block: Array  # each sorted row's block
    closing: Array  # one over the block's size in its last row, and 0 in the others
    whole: Array | None  # 1 in its last row and 0 in the others; None under Efron's rule


class RiskSets(NamedTuple):
    """The rows in order of stratum and time, deaths first. With entries, each row is here twice."""

    order: Array  # Where each row came from. The entries are numbered after all the exits.
    time: Array
    x: Array  # (p, n)
    weight: Array | None  # It is negative for an entry.
    offset: Array | None
    strata: Array | None
    event: Array
    share: Array | None  # the weight on the row's log denominator, if it died
    ties: Ties | None  # None if no two deaths share a time
    entered: Array | None  # the place of each exit's entry; an entry gives its own place
    carried: Carried | None = None  # competing events, for Fine and Gray's model

    def death_weight(self) -> Array:
        """Each row's weight if it died, and otherwise 0."""
        weight = 1.0 if self.weight is None else self.weight
        return jnp.where(self.event, weight, 0.0).astype(self.x.dtype)


def _deaths_first(time: Array, event: Array, strata: Array | None) -> Array:
    """The order by stratum and time, in which deaths come before other rows at the same time."""
    # The first sort already puts deaths first, unless there are strata or ties by rounding.
    order = argsort_times(time, later=~event) if strata is None else sort_order(time, strata)
    sorted_strata = None if strata is None else take(strata, order)
    sorted_time, died = take(time, order), take(event, order)

    def is_unsorted(state: tuple[Array, Array]) -> Array:
        unsorted, _ = state
        return unsorted

    def sort_again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        unsorted, order = state
        group = group_index(take(time, order), sorted_strata)
        key = 2 * group + (~take(event, order)).astype(jnp.int32)
        # Only float64 holds every key exactly, and can be sorted the fast way.
        if time.dtype == jnp.float64:
            moves = argsort_times(key.astype(time.dtype))
        else:
            moves = jnp.argsort(key)
        return jnp.zeros_like(unsorted), take(order, moves)

    # This loop runs once or not at all. Under vmap a cond would always sort again, whereas a loop
    # does so only if some replicate needs it.
    is_late = died & ~shifted(died, True) & ~opens_group(sorted_time, sorted_strata)
    _, order = lax.while_loop(is_unsorted, sort_again, (jnp.any(is_late), order))
    return order


def _ties(time: Array, event: Array, strata: Array | None, efron: bool) -> Ties:
    """The blocks of tied deaths among sorted rows."""
    opens_block = opens_group(time, strata) | ~event
    block = jnp.cumsum(opens_block, dtype=jnp.int32)
    is_last = shifted(opens_block, True, left=True).astype(time.dtype)
    rows_so_far = running_sum(jnp.ones_like(time), segments=block)
    return Ties(block, closing=is_last / rows_so_far, whole=None if efron else is_last)


def _at_block_ends(ties: Ties, values: Array, factor: Array) -> Array:
    """Each block's total times ``factor``, which is 0 in all but the block's last row."""
    return running_sum(values, segments=ties.block) * jnp.broadcast_to(factor, values.shape)


def mean_over_tied_deaths(sets: RiskSets, values: Array) -> Array:
    """For each death, the plain mean of ``values`` (..., n) over the deaths at its time."""
    if sets.ties is None:
        return values
    means_in_last_rows = _at_block_ends(sets.ties, values, sets.ties.closing)
    return running_sum(means_in_last_rows, reverse=True, segments=sets.ties.block)


def _places_of_entries(order: Array, n: int) -> Array:
    """``RiskSets.entered``, from the order of n exits and then their n entries."""
    place = jnp.arange(order.shape[0], dtype=jnp.int32)
    place_of_row = jnp.zeros_like(place).at[order].set(place)
    entry_row = jnp.where(order < n, order + n, order)
    return take(place_of_row, entry_row)


# The times of exit, and any times of entry and strata.
_Places: TypeAlias = tuple[Array, Array | None, Array | None]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _counted_deaths(efron: bool, event: Array, weight: Array, places: _Places) -> Array:
    """The deaths that have a term in the partial likelihood: those whose weight is above 0."""
    return event & (weight > 0)


@partial(_counted_deaths.defjvp, symbolic_zeros=True)
def _counted_deaths_jvp(
    efron: bool, primals: tuple[Array, Array, _Places], tangents: tuple[Array, Array, _Places]
) -> tuple[Array, Array]:
    """A derivative in the weights needs the terms of the weightless deaths too, which are 0.

    Two kinds are still left out. One with nobody else at risk has a denominator of 0. And Efron's
    rule counts tied deaths whatever their weights, so a weightless one would change the others'.
    """
    event, weight, (time, entry, strata) = primals
    has_weight = weight > 0
    if not moves(tangents[1]):
        return event & has_weight, no_change_in(event)

    n, present, died = time.shape[0], has_weight.astype(time.dtype), event & has_weight
    if entry is not None:
        time = jnp.concatenate([time, entry])
        present = jnp.concatenate([present, -present])
        died = jnp.concatenate([died, jnp.zeros_like(died)])
        strata = None if strata is None else jnp.concatenate([strata, strata])
    order = sort_order(time, strata)
    time, present, died, strata = jax.tree.map(
        partial(take, index=order), (time, present, died.astype(time.dtype), strata)
    )
    group = group_index(time, strata)

    def with_earlier_ties(from_here_on: Array, values: Array) -> Array:
        return from_here_on + running_sum(values, segments=group) - values

    may_count = with_earlier_ties(running_sum(present, reverse=True, segments=strata), present) > 0
    if efron:
        may_count &= with_earlier_ties(running_sum(died, reverse=True, segments=group), died) == 0
    return event & (has_weight | in_original_order(may_count, order)[:n]), no_change_in(event)


def arrange(
    time: Array,
    event: Array,
    x: Array,
    weight: Array | None,
    offset: Array | None,
    strata: Array | None,
    entry: Array | None,
    efron: bool,
    order: Array | None = None,
    tied: bool = True,
) -> RiskSets:
    """Sort the rows into risk sets. This is done once for a fit, whatever its coefficients.

    Args:
        time: The times of exit, as (n,).
        event: Whether each row died. A death of no weight is not counted.
        x: The covariates, as (p, n).
        weight: The rows' weights, if any.
        offset: Their offsets, if any.
        strata: Their strata, if any.
        entry: Their times of entry, if any.
        efron: Whether ties follow Efron's rule, and not Breslow's.
        order: The ``order`` of the result, if the caller has sorted the rows already.
        tied: False promises that no two deaths share a time, which saves the work for ties.
    """
    time = lax.stop_gradient(time)  # The partial likelihood depends only on the times' order.
    event = event != 0
    if weight is not None and (order is not None or zeros_stay.value):
        event &= weight > 0
    elif weight is not None:
        event = _counted_deaths(efron, event, weight, (time, entry, strata))
    if entry is not None:
        weight = jnp.ones_like(time) if weight is None else weight
        time = jnp.concatenate([time, entry])
        weight = jnp.concatenate([weight, -weight])
        event = jnp.concatenate([event, jnp.zeros_like(event)])
        x, offset, strata = jax.tree.map(lambda a: jnp.concatenate([a, a], -1), (x, offset, strata))

    order = (
        _deaths_first(time, event, strata) if order is None else given_order(order, time.shape[0])
    )
    in_order = partial(take, index=order)
    time, weight, offset, strata, event = jax.tree.map(
        in_order, (time, weight, offset, strata, event)
    )
    # In a large table, one covariate at a time is likelier to stay in cache as it is reordered.
    x = lax.map(in_order, x) if needs_blocks(order.shape[0]) else in_order(x)

    ties = _ties(time, event, strata, efron) if tied else None
    entered = None if entry is None else _places_of_entries(order, entry.shape[0])
    sets = RiskSets(order, time, x, weight, offset, strata, event, weight, ties, entered)
    if efron and weight is not None:
        # The order of tied deaths is arbitrary, so each denominator gets their mean weight.
        return sets._replace(share=mean_over_tied_deaths(sets, weight))
    return sets


def _between_block_ends(ties: Ties, strata: Array | None, sums: Array) -> Array:
    """Correct reverse running sums for ties, after they are taken.

    Breslow's denominator is the sum at the block's first row. Efron's go in equal steps from there
    towards the sum just past its last row. For a large table, XLA takes these two gathers much
    faster than two more running sums.
    """
    n = ties.block.shape[0]
    place = jnp.arange(n, dtype=jnp.int32)
    first = take(jnp.full(n + 1, n, jnp.int32).at[ties.block].min(place), ties.block)
    if ties.whole is not None:
        return take(sums, first)
    after = take(jnp.zeros(n + 1, jnp.int32).at[ties.block].max(place + 1), ties.block)
    share_gone = (place - first).astype(sums.dtype) / (after - first).astype(sums.dtype)
    # Past the end of the table or of the stratum, nobody is at risk.
    any_remain = after < n
    after = jnp.minimum(after, n - 1)
    if strata is not None:
        any_remain &= take(strata, after) == strata
    factors = (1 - share_gone, share_gone * any_remain)
    on_first, on_after = (jnp.broadcast_to(factor, sums.shape) for factor in factors)
    return on_first * take(sums, first) + on_after * take(sums, after)


def _moved_within_ties(sets: RiskSets, values: Array) -> Array:
    """Move the values of tied deaths so that a reverse running sum follows the rule for ties."""
    if sets.ties is not None and sets.ties.whole is not None:
        return _at_block_ends(sets.ties, values, sets.ties.whole)
    return mean_over_tied_deaths(sets, values)


def _by_running_sum(sets: RiskSets, values: Array) -> Array:
    """The denominators from one running sum, in which each entry takes its row out again."""
    if sets.ties is not None and needs_blocks(values.shape[-1]):
        sums = running_sum(values, reverse=True, segments=sets.strata)
        return _between_block_ends(sets.ties, sets.strata, sums)
    return running_sum(_moved_within_ties(sets, values), reverse=True, segments=sets.strata)


def _by_additions_alone(sets: RiskSets, values: Array) -> Array:
    """The denominators for data with entries, with no subtraction to lose digits in.

    A row is wholly at risk from the place of its entry to the place before its own block. Within
    that block, the rule for ties decides.
    """
    assert sets.ties is not None
    assert sets.entered is not None
    block = sets.ties.block
    place = jnp.arange(sets.order.shape[0], dtype=jnp.int32)
    before_block = lax.cummax(jnp.where(block != shifted(block, 0), place - 1, 0))
    # An entry's own interval begins and ends at its place, so it is empty.
    from_later_blocks = covering_sums(values, sets.entered, jnp.maximum(before_block, sets.entered))
    from_own_block = running_sum(_moved_within_ties(sets, values), reverse=True, segments=block)
    return from_later_blocks + from_own_block


def denominators(sets: RiskSets, values: Array, drowned: Array | None = None) -> Array:
    """Sums of ``values`` (..., n) over each death's risk set, with the correction for ties.

    Only the deaths' places in the result have a meaning. If ``drowned``, from ``is_drowned``, is
    true, then entries are not subtracted, which takes some twenty times as long.
    """
    if sets.carried is not None:
        return _by_running_sum(sets, values) + still_at_risk(sets.carried, values, sets.strata)
    if drowned is None:
        return _by_running_sum(sets, values)
    return lax.cond(
        drowned, lambda: _by_additions_alone(sets, values), lambda: _by_running_sum(sets, values)
    )


def is_drowned(sets: RiskSets, weighted_risk: Array) -> Array | None:
    """Whether risk that has come and gone is so large that subtracting it spoils a denominator.

    A denominator counts as spoilt once it has lost a third of its digits. Without entries nothing
    is subtracted, and the result is None.
    """
    if sets.entered is None:
        return None
    risk = lax.stop_gradient(weighted_risk)
    gross = running_sum(jnp.abs(risk), reverse=True, segments=sets.strata)
    net = running_sum(risk, reverse=True, segments=sets.strata)
    return jnp.any(sets.event & (net < jnp.finfo(risk.dtype).eps ** 0.33 * gross))

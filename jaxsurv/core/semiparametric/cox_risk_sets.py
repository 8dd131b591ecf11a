"""Cox's denominators as one linear map of the rows' risk scores.

With rows sorted by stratum and time, deaths first, a reverse running sum gives every risk set.
Efron's rule first gives each of several tied deaths their mean score, so that the sum loses an
equal part at each of them. Breslow's gives their whole score to the last.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.nonparametric.risk_sets import group_index, opens_group, sort_order
from jaxsurv.core.numerics.derivatives import needs_blocks
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import argsort_times, shifted, take
from jaxsurv.core.semiparametric.interval_sums import covering_sums
from jaxsurv.core.semiparametric.subdistribution import Carried, still_at_risk


class Ties(NamedTuple):
    """Deaths at one time form a block, and every other row is a block of its own."""

    block: Array
    closing: Array  # one over the block's size in its last row, and 0 in the others
    whole: Array | None  # 1 in its last row, for Breslow's rule


class RiskSets(NamedTuple):
    """Sorted rows. An entry is a row of negative weight."""

    order: Array
    time: Array
    x: Array  # (p, n)
    weight: Array | None
    offset: Array | None
    strata: Array | None
    event: Array
    share: Array | None  # the weight on the row's log denominator, if it died
    ties: Ties | None
    entered: Array | None  # where each exit's entry is; an entry gives its own place
    carried: Carried | None = None  # competing events, for Fine and Gray's model

    def death_weight(self) -> Array:
        """Each row's weight if it died, else 0."""
        return jnp.where(self.event, 1.0 if self.weight is None else self.weight, 0.0).astype(
            self.x.dtype
        )


def _deaths_first(time: Array, event: Array, strata: Array | None) -> Array:
    order = sort_order(time, strata)
    group = group_index(take(time, order), None if strata is None else take(strata, order))
    key = 2 * group + (~take(event, order)).astype(jnp.int32)

    def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        exact = time.dtype == jnp.float64
        moves = argsort_times(key.astype(time.dtype)) if exact else jnp.argsort(key)
        return jnp.zeros_like(state[0]), take(state[1], moves)

    # Under vmap a cond would always sort again. This loop does so only if some replicate needs it.
    return lax.while_loop(lambda state: state[0], again, (jnp.any(key < shifted(key, 0)), order))[1]


def _ties(time: Array, event: Array, strata: Array | None, efron: bool) -> Ties:
    opens = opens_group(time, strata) | ~event
    block, last = jnp.cumsum(opens, dtype=jnp.int32), shifted(opens, True, left=True)
    whole = last.astype(time.dtype)
    closing = whole / running_sum(jnp.ones_like(time), segments=block)
    return Ties(block, closing, None if efron else whole)


def _at_block_ends(ties: Ties, values: Array, factor: Array) -> Array:
    return running_sum(values, segments=ties.block) * jnp.broadcast_to(factor, values.shape)


def mean_over_tied_deaths(sets: RiskSets, values: Array) -> Array:
    """For each death, the plain mean of ``values`` (..., n) over the deaths at its time."""
    if sets.ties is None:
        return values
    means = _at_block_ends(sets.ties, values, sets.ties.closing)
    return running_sum(means, reverse=True, segments=sets.ties.block)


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
    """Sort the rows, unless ``order`` does. ``tied=False`` promises no two deaths share a time."""
    time = lax.stop_gradient(time)
    event = event != 0 if weight is None else (event != 0) & (weight > 0)
    if entry is not None:
        weight = jnp.ones_like(time) if weight is None else weight
        time, weight = jnp.concatenate([time, entry]), jnp.concatenate([weight, -weight])
        event = jnp.concatenate([event, jnp.zeros_like(event)])
        x, offset, strata = jax.tree.map(lambda a: jnp.concatenate([a, a], -1), (x, offset, strata))
    order = _deaths_first(time, event, strata) if order is None else order
    ordered = partial(take, index=order)
    time, weight, offset, strata, event = jax.tree.map(
        ordered, (time, weight, offset, strata, event)
    )
    x = lax.map(ordered, x) if needs_blocks(order.shape[0]) else ordered(x)
    ties = _ties(time, event, strata, efron) if tied else None
    entered = None
    if entry is not None:
        n, place = entry.shape[0], jnp.arange(order.shape[0], dtype=jnp.int32)
        entered = take(
            jnp.zeros_like(place).at[order].set(place), jnp.where(order < n, order + n, order)
        )
    sets = RiskSets(order, time, x, weight, offset, strata, event, weight, ties, entered)
    if efron and weight is not None:
        return sets._replace(share=mean_over_tied_deaths(sets, weight))
    return sets


def _between_block_ends(ties: Ties, strata: Array | None, sums: Array) -> Array:
    """Correct running sums for ties, from their values at a block's first row and past its last.

    For a large table, XLA takes these two gathers much faster than two more running sums.
    """
    n = ties.block.shape[0]
    place = jnp.arange(n, dtype=jnp.int32)
    first = take(jnp.full(n + 1, n, jnp.int32).at[ties.block].min(place), ties.block)
    if ties.whole is not None:
        return take(sums, first)
    after = take(jnp.zeros(n + 1, jnp.int32).at[ties.block].max(place + 1), ties.block)
    gone = (place - first).astype(sums.dtype) / (after - first).astype(sums.dtype)
    remains, after = after < n, jnp.minimum(after, n - 1)
    if strata is not None:
        remains &= take(strata, after) == strata
    on_first, on_after = (jnp.broadcast_to(a, sums.shape) for a in (1 - gone, gone * remains))
    return on_first * take(sums, first) + on_after * take(sums, after)


def denominators(sets: RiskSets, values: Array, drowned: Array | None = None) -> Array:
    """Sums of ``values`` (..., n) over each death's risk set, with the correction for ties.

    If ``drowned`` is true, entries are not subtracted, which takes some twenty times as long.
    """

    def shared() -> Array:
        if sets.ties is not None and sets.ties.whole is not None:
            return _at_block_ends(sets.ties, values, sets.ties.whole)
        return mean_over_tied_deaths(sets, values)

    def subtracting() -> Array:
        if sets.ties is not None and needs_blocks(values.shape[-1]):
            sums = running_sum(values, reverse=True, segments=sets.strata)
            return _between_block_ends(sets.ties, sets.strata, sums)
        return running_sum(shared(), reverse=True, segments=sets.strata)

    def adding() -> Array:
        assert sets.ties is not None
        assert sets.entered is not None
        block, place = sets.ties.block, jnp.arange(sets.order.shape[0], dtype=jnp.int32)
        before = lax.cummax(jnp.where(block != shifted(block, 0), place - 1, 0))
        earlier = covering_sums(values, sets.entered, jnp.maximum(before, sets.entered))
        return earlier + running_sum(shared(), reverse=True, segments=block)

    if sets.carried is not None:
        return subtracting() + still_at_risk(sets.carried, values, sets.strata)
    return subtracting() if drowned is None else lax.cond(drowned, adding, subtracting)


def is_drowned(sets: RiskSets, weighted_risk: Array) -> Array | None:
    """Whether risk that has come and gone is so large that subtracting it spoils a denominator."""
    if sets.entered is None:
        return None
    risk = lax.stop_gradient(weighted_risk)
    passed, left = (
        running_sum(a, reverse=True, segments=sets.strata) for a in (jnp.abs(risk), risk)
    )
    return jnp.any(sets.event & (left < jnp.finfo(risk.dtype).eps ** 0.33 * passed))

"""Cox's denominators as one linear map of the rows' risk scores.

With rows sorted by stratum and time, deaths first, a reverse running sum R gives every risk set.
The k-th of m tied deaths has Efron's denominator (1 - k/m) R[first] + (k/m) R[first + m].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.derivatives import BLOCK
from jaxsurv.core.risk_sets import group_index, ratio, sort_order
from jaxsurv.core.scans import argsort_times, running_sum, take


class Ties(NamedTuple):
    """For each row, the two running sums that make its denominator, and their coefficients."""

    first: Array
    after: Array
    on_first: Array
    on_after: Array
    deaths: Array  # at the row's time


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

    def death_weight(self) -> Array:
        """Each row's weight if it died, else 0."""
        return jnp.where(self.event, 1.0 if self.weight is None else self.weight, 0.0).astype(
            self.x.dtype
        )


def _deaths_first(time: Array, event: Array, strata: Array | None) -> Array:
    order = sort_order(time, strata)
    group = group_index(take(time, order), None if strata is None else take(strata, order))
    key = 2 * group + (~take(event, order)).astype(jnp.int32)
    exact = time.dtype == jnp.float64
    return take(order, argsort_times(key.astype(time.dtype)) if exact else jnp.argsort(key))


def _ties(time: Array, event: Array, strata: Array | None, efron: bool) -> Ties:
    n, group = time.shape[0], group_index(time, strata)
    index = jnp.arange(n, dtype=jnp.int32)
    first = take(jnp.full_like(index, n).at[group].min(index, mode="promise_in_bounds"), group)
    deaths = take(jax.ops.segment_sum(event.astype(jnp.int32), group, n), group)
    after = jnp.minimum(first + deaths, n - 1)
    fraction = ratio((index - first).astype(time.dtype), deaths.astype(time.dtype))
    fraction = jnp.where(event & efron, fraction, 0.0)
    remains = first + deaths < n
    if strata is not None:
        remains &= take(strata, after) == strata
    return Ties(first, after, 1 - fraction, jnp.where(remains, fraction, 0.0), deaths)


def mean_over_tied_deaths(sets: RiskSets, values: Array) -> Array:
    """For each death, the plain mean of ``values`` (..., n) over the deaths at its time."""
    if sets.ties is None:
        return values
    shares = jnp.where(jnp.broadcast_to(sets.event, values.shape), values, 0.0)
    totals = jnp.zeros_like(shares).at[..., sets.ties.first].add(shares, mode="promise_in_bounds")
    deaths = jnp.maximum(sets.ties.deaths, 1).astype(values.dtype)
    return take(totals, sets.ties.first) / jnp.broadcast_to(deaths, values.shape)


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
    time, weight, offset, strata, event = jax.tree.map(
        lambda a: take(a, order), (time, weight, offset, strata, event)
    )
    # One covariate at a time, when only one would stay in cache.
    x = lax.map(lambda a: take(a, order), x) if len(order) > 4 * BLOCK else take(x, order)
    ties = _ties(time, event, strata, efron) if tied else None
    sets = RiskSets(order, time, x, weight, offset, strata, event, weight, ties)
    if efron and weight is not None:
        return sets._replace(share=mean_over_tied_deaths(sets, weight))
    return sets


def with_ties(sums: Array, ties: Ties | None) -> Array:
    """Running sums (..., n) at the deaths that ``ties`` describes, corrected for ties."""
    if ties is None:
        return sums
    first, after = take(sums, ties.first), take(sums, ties.after)
    on_first, on_after = (jnp.broadcast_to(a, first.shape) for a in (ties.on_first, ties.on_after))
    return on_first * first + on_after * after


def denominators(sets: RiskSets, values: Array) -> Array:
    """Sums of ``values`` (..., n) over each death's risk set, with the correction for ties."""
    return with_ties(running_sum(values, reverse=True, segments=sets.strata), sets.ties)

"""What competing events add to Cox's risk sets, which makes them Fine and Gray's (1999).

One who had another cause at s stays at risk at t with weight G(t-)/G(s-), where G is the stratum's
Kaplan-Meier estimate for censoring. That is a product, so one more running sum gives each risk set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.nonparametric.risk_sets import group_index, opens_group, ratio
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import shifted


class Carried(NamedTuple):
    """One value for each sorted row."""

    uncensored: Array  # G(t-)
    factor: Array  # 1/G(t-) after a competing event, and otherwise 0
    censored: Array
    at_risk: Array  # the weight with a time at least this one
    group: Array  # of tied times
    first: Array  # in that group


def _at_first(values: Array, first: Array, group: Array) -> Array:
    """Each row gets the value of the first at its time."""
    return running_sum(jnp.where(first, values, 0.0), segments=group)


def carried(
    time: Array, event: Array, competing: Array, weight: Array, strata: Array | None
) -> Carried:
    """From rows in order of stratum and time."""
    first = opens_group(time, strata)
    group = group_index(time, strata)
    censored = ~event & ~competing
    at_risk = _at_first(running_sum(weight, reverse=True, segments=strata), first, group)
    lost = ratio(running_sum(jnp.where(censored, weight, 0.0), segments=group), at_risk)
    step = jnp.log1p(-jnp.where(shifted(first, True, left=True) & (lost < 1), lost, 0.0))
    uncensored = jnp.exp(running_sum(step, segments=strata) - step)
    return Carried(
        uncensored, jnp.where(competing, 1 / uncensored, 0.0), censored, at_risk, group, first
    )


def still_at_risk(own: Carried, values: Array, strata: Array | None) -> Array:
    """The weighted sum of ``values`` (..., n) over the earlier competing events."""
    sums = running_sum(values * jnp.broadcast_to(own.factor, values.shape), segments=strata)
    return sums * jnp.broadcast_to(own.uncensored, values.shape)


def censoring_scores(
    own: Carried,
    strata: Array | None,
    weight: Array,
    x: Array,
    risk: Array,
    hazard: Array,
    means: Array,
) -> Array:
    """Fine and Gray's psi, as (p, n): each row's effect on the score through G.

    ``risk`` is w exp(eta), and ``hazard`` and ``means`` are those of each death.
    """

    def from_now(values: Array) -> Array:
        return _at_first(running_sum(values, reverse=True, segments=strata), own.first, own.group)

    def so_far(values: Array) -> Array:
        return _at_first(running_sum(values, segments=strata) - values, own.first, own.group)

    kept, steps = (own.factor * risk)[None, :], (own.uncensored * hazard)[None, :]
    q = so_far(kept * x) * from_now(steps) - so_far(kept) * from_now(steps * means)
    jumps = jnp.where(own.censored[None, :], ratio(q, own.at_risk[None, :]), 0.0)
    drift = jumps * ratio(weight, own.at_risk)[None, :]
    tied_later = running_sum(drift, reverse=True, segments=own.group) - drift
    return weight[None, :] * (jumps - running_sum(drift, segments=strata) - tied_later)

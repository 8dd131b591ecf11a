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
    """What carries the competing events on into later risk sets, for each sorted row."""

    uncensored: Array  # G(t-)
    factor: Array  # 1/G(t-) for a competing event, and otherwise 0
    censored: Array  # whether the row is censored
    at_risk: Array  # the stratum's weight with a time at least this one
    group: Array  # a label that tied times share
    first: Array  # whether the row is the first of that group


def _at_first(values: Array, first: Array, group: Array) -> Array:
    """Give each row the value of the first row at its time."""
    return running_sum(jnp.where(first, values, 0.0), segments=group)


def carried(
    time: Array, event: Array, competing: Array, weight: Array, strata: Array | None
) -> Carried:
    """Estimate G from rows in order of stratum and time.

    ``event`` marks the cause of interest and ``competing`` the other causes. The rest are censored.
    """
    first = opens_group(time, strata)
    group = group_index(time, strata)
    censored = ~event & ~competing
    at_risk = _at_first(running_sum(weight, reverse=True, segments=strata), first, group)
    # In a group's last row, this is the share of those at risk who are censored at that time.
    lost = ratio(running_sum(jnp.where(censored, weight, 0.0), segments=group), at_risk)
    last = shifted(first, True, left=True)
    # Where all are lost, no later row needs G, and ln 0 would make the subtraction below NaN.
    log_step = jnp.log1p(-jnp.where(last & (lost < 1), lost, 0.0))
    uncensored = jnp.exp(running_sum(log_step, segments=strata) - log_step)
    factor = jnp.where(competing, 1 / uncensored, 0.0)
    return Carried(uncensored, factor, censored, at_risk, group, first)


def still_at_risk(carry: Carried, values: Array, strata: Array | None) -> Array:
    """At each death's time t, the sum of ``values`` (..., n) over the competing events before it.

    One that came at s has the weight G(t-)/G(s-).
    """
    sums = running_sum(values * jnp.broadcast_to(carry.factor, values.shape), segments=strata)
    return sums * jnp.broadcast_to(carry.uncensored, values.shape)


def censoring_scores(
    carry: Carried,
    strata: Array | None,
    weight: Array,
    x: Array,
    risk: Array,
    hazard: Array,
    means: Array,
) -> Array:
    """Fine and Gray's psi, as (p, n): each row's effect on the score through the estimate of G.

    It is the integral of q(u)/at_risk(u) against the row's martingale for censoring. Here q(u) is
    the sum, over competing events i before u and deaths j from u on, of
    (x_i - mean_j) risk_i hazard_j G(t_j-)/G(t_i-). That is a difference of two products of running
    sums.

    Args:
        carry: The estimate of G, from ``carried``.
        strata: The sorted rows' strata, if there are any.
        weight: The rows' weights w, as (n,).
        x: The covariates, as (p, n).
        risk: w exp(eta), as (n,).
        hazard: The baseline hazard's step at each death, and 0 in the other rows.
        means: The covariates' mean over each death's risk set, as (p, n).
    """

    def from_now_on(values: Array) -> Array:
        sums = running_sum(values, reverse=True, segments=strata)
        return _at_first(sums, carry.first, carry.group)

    def before_now(values: Array) -> Array:
        sums = running_sum(values, segments=strata) - values
        return _at_first(sums, carry.first, carry.group)

    of_competing = (carry.factor * risk)[None, :]
    of_deaths = (carry.uncensored * hazard)[None, :]
    with_x = before_now(of_competing * x) * from_now_on(of_deaths)
    with_means = before_now(of_competing) * from_now_on(of_deaths * means)
    q = with_x - with_means

    # The martingale jumps at the row's own censoring. Its compensator takes a step at every
    # censoring up to the row's time, which includes tied ones that are sorted after it.
    jumps = jnp.where(carry.censored[None, :], ratio(q, carry.at_risk[None, :]), 0.0)
    steps = jumps * ratio(weight, carry.at_risk)[None, :]
    tied_later = running_sum(steps, reverse=True, segments=carry.group) - steps
    return weight[None, :] * (jumps - running_sum(steps, segments=strata) - tied_later)

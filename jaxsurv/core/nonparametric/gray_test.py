"""Gray's (1988) test that groups have the same cumulative incidence of one cause.

In group k, let r_k be the weight at risk, S_k the survival free of every cause, and F_k the
incidence of the cause. Then h_k = r_k/S_k(t-) is the group's *size*: how many of it would be under
observation at t if no event ended follow-up. Of those, R_k = h_k (1 - F_k(t-)) have yet to have
the cause, and they are its risk set. Under the hypothesis the groups share one incidence F, which
rises by d/sum h_k at a time with d events of the cause.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import per_row
from jaxsurv.core.nonparametric.cumulative_incidence import own_and_other
from jaxsurv.core.nonparametric.logrank import (
    RankData,
    RankTest,
    checked_groups,
    chi_square_test,
    factors_by_group,
)
from jaxsurv.core.nonparametric.risk_sets import ratio, sort_order, tally_by_row
from jaxsurv.core.numerics.linalg import gram
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import routine
from jaxsurv.core.weighting import Robust, are_fractional, either, score_covariance


class _Groups(NamedTuple):
    """Each group's counts and estimates at each sorted row, as (groups, rows)."""

    at_risk: Array  # r_k
    events: Array  # of the cause
    competing: Array  # the events of other causes
    staying: Array  # the share of those at risk who have no event of any cause at that time
    survival_before: Array  # S_k(t-)
    risk_set: Array  # R_k
    strata: Array | None  # of the sorted rows, (rows,)

    def expected(self) -> Array:
        """The events under the hypothesis, which shares them out in proportion to R_k."""
        hazard = ratio(jnp.sum(self.events, axis=0), jnp.sum(self.risk_set, axis=0))
        return hazard[None, :] * self.risk_set


class _Pooled(NamedTuple):
    """The estimates under the hypothesis, at each sorted row."""

    sizes: Array  # h_k, as (groups, rows)
    inverse_sizes: Array  # 1/h_k, and 0 where nobody is at risk
    size: Array  # h, their sum over the groups
    events: Array  # d
    rise: Array  # dF = d/h
    free_before: Array  # 1 - F(t-)


def _sum_of_earlier(values: Array, strata: Array | None) -> Array:
    """At each sorted row, the sum over the rows before it in its stratum."""
    return running_sum(values, segments=strata) - values


def _estimates_by_group(data: RankData, cause: ArrayLike, groups: int) -> _Groups:
    time = as_float(data.time)
    status, label, weights = per_row(
        time, status=data.event, group=data.group, weights=data.weights
    )
    this_cause, other_cause = own_and_other(status, cause)
    label, weights = checked_groups(time, this_cause, label, groups, weights, None)
    order = sort_order(time, data.strata) if data.order is None else data.order
    at_risk, events, strata, _ = tally_by_row(
        time, this_cause, weights, label, groups, None, data.strata, order
    )
    competing = tally_by_row(
        time, other_cause, weights, label, groups, None, data.strata, order
    ).events

    staying = jnp.where(at_risk > 0, 1 - ratio(events + competing, at_risk), 1.0)
    # Once a group has died out nobody is at risk in it, so its step to 0 can be left out of S.
    log_steps = jnp.log(jnp.where(staying > 0, staying, 1.0))
    survival_before = jnp.exp(_sum_of_earlier(log_steps, strata))
    sizes = at_risk / survival_before
    incidence_before = _sum_of_earlier(ratio(survival_before, at_risk) * events, strata)
    risk_set = sizes * (1 - incidence_before)
    return _Groups(at_risk, events, competing, staying, survival_before, risk_set, strata)


def _pool(table: _Groups) -> _Pooled:
    sizes = table.at_risk / table.survival_before
    inverse_sizes = ratio(table.survival_before, table.at_risk)
    size = jnp.sum(sizes, axis=0)
    events = jnp.sum(table.events, axis=0)
    rise = ratio(events, size)
    free_before = 1 - _sum_of_earlier(rise, table.strata)
    return _Pooled(sizes, inverse_sizes, size, events, rise, free_before)


def _free_where_it_counts(pooled: _Pooled) -> Array:
    """1 - F(t-), or 1 at a time with no event by which it has reached 0, so that it can divide."""
    return jnp.where((pooled.events > 0) | (pooled.free_before > 0), pooled.free_before, 1.0)


def _gray_variance(table: _Groups, pooled: _Pooled, time_weight: Array) -> Array:
    """Gray's equation (2.10), with the usual factors for tied events.

    An event in group k at t moves the statistic of each group g. Write

        now_g = W h_k (1[g = k] - h_g/h)             for its effect at t,
        later_g = sum after t of now_g dF/(1 - F)    for that through the later risk sets, and
        q = (1 - F(t))/S_k(t).

    An event of the cause has the effect a = now + (1 - q) later, and a competing one b = q later,
    both divided by h_k. V adds a a' dF/h_k + b b' (competing events)/h_k^2 over times and groups.
    """
    groups = len(table.at_risk)
    variance = jnp.zeros((groups, groups), time_weight.dtype)
    for k in range(groups):
        now = (time_weight * pooled.sizes[k])[None, :] * (
            (jnp.arange(groups) == k)[:, None] - ratio(pooled.sizes, pooled.size[None, :])
        )
        hazard = pooled.rise / _free_where_it_counts(pooled)
        steps = now * hazard[None, :]
        later = running_sum(steps, reverse=True, segments=table.strata) - steps
        q = ratio(pooled.free_before - pooled.rise, table.survival_before[k] * table.staying[k])

        others = jnp.where(pooled.events > 1, pooled.size * table.survival_before[k] - 1, 1.0)
        for_ties = jnp.where(pooled.events > 1, 1 - (pooled.events - 1) / others, 1.0)
        variance += gram(
            now + (1 - q)[None, :] * later,
            jnp.where(table.at_risk[k] > 0, for_ties * pooled.inverse_sizes[k] * pooled.rise, 0.0),
        )

        for_ties = 1 - ratio(jnp.maximum(table.competing[k] - 1, 0.0), table.at_risk[k] - 1)
        variance += gram(
            q[None, :] * later, for_ties * pooled.inverse_sizes[k] ** 2 * table.competing[k]
        )
    return variance


def compare_incidences(
    data: RankData, cause: ArrayLike, groups: int, rho: ArrayLike, robust: Robust
) -> RankTest:
    """``gray_test`` for a caller that has decided whether the variance is robust.

    ``data.event`` holds the status.
    """
    table = _estimates_by_group(data, cause, groups)
    pooled = _pool(table)
    time_weight = _free_where_it_counts(pooled) ** rho
    observed = jnp.sum(time_weight[None, :] * table.events, axis=1)
    expected = jnp.sum(time_weight[None, :] * table.expected(), axis=1)
    model_variance = _gray_variance(table, pooled, time_weight)

    def excess(weights: Array) -> Array:
        reweighted = _estimates_by_group(data._replace(weights=weights), cause, groups)
        return reweighted.events - reweighted.expected()

    def robust_variance() -> Array:
        (weights,) = per_row(as_float(data.time), weights=data.weights)
        factors = factors_by_group(time_weight, groups)
        return score_covariance(excess, weights, data.cluster, factors)

    return chi_square_test(observed, expected, either(robust, robust_variance, model_variance))


@routine("groups")
def gray_test(
    time: ArrayLike,
    status: ArrayLike,
    group: ArrayLike,
    cause: ArrayLike = 1,
    *,
    groups: int = 2,
    strata: Array | None = None,
    weights: ArrayLike | None = None,
    rho: ArrayLike = 0.0,
    order: Array | None = None,
) -> RankTest:
    """Test that several groups have the same cumulative incidence of one cause (Gray, 1988).

    It is a log-rank test of the subdistribution hazard. In group g, let r_g be at risk, S_g be the
    survival free of every cause, and F_g the incidence. Its risk set is taken as
    R_g = r_g (1 - F_g(t-))/S_g(t-), which keeps those who had another cause. At a time with d
    events of the cause, d_g of them in group g,

        O_g = sum W d_g
        E_g = sum W d R_g/R

    where R adds the groups' risk sets, W = (1 - F(t-))^rho, and F is the pooled incidence. The
    statistic is (O - E)' V^- (O - E). V is Gray's (2.10), with the usual factor for tied events.

    Args:
        time: When each row had its first event or was censored, (n,).
        status: 0 for a censoring, and otherwise the number of the cause, (n,).
        group: Each row's group, from 0 to ``groups`` - 1, (n,).
        cause: The number of the cause to compare.
        groups: The number of groups.
        strata: Each row's stratum as an integer, (n,). Rows are compared only within a stratum. By
            default there is one.
        weights: Case weights, (n,); by default 1. Whole weights count repeated rows. If any is
            fractional, V is robust and takes each row as one subject.
        rho: The exponent of the weight. Above 0 it stresses early differences.
        order: The order that sorts the rows by stratum and then by time, if it is already known.

    Returns:
        The ``statistic``, ``df`` and ``p_value``, with O, E and V. With two groups, ``z`` is
        negative if group 1 has less of the cause, which is the alternative of ``p_longer``. The
        test is NaN if nobody has the cause while two groups are at risk, or if any value is missing
        or out of range.

    >>> status, group = jnp.array([1, 2, 1, 1, 0, 1]), jnp.array([0, 1, 0, 1, 0, 1])
    >>> round(float(gray_test(jnp.arange(1.0, 7), status, group).p_value), 2)
    0.33
    """
    data = RankData(time, status, group, strata, weights, order=order)
    return compare_incidences(data, cause, groups, rho, are_fractional(weights))

"""Gray's (1988) test that groups have the same cumulative incidence of one cause."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import per_row
from jaxsurv.core.nonparametric.cumulative_incidence import own_and_other
from jaxsurv.core.nonparametric.logrank import (
    RankData,
    RankTest,
    chi_square_test,
    group_labels,
    of_each_group,
)
from jaxsurv.core.nonparametric.risk_sets import ratio, sort_order, tally_by_row
from jaxsurv.core.numerics.linalg import gram
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import routine
from jaxsurv.core.weighting import Robust, are_fractional, either, score_covariance


class _Table(NamedTuple):
    """Each group's counts and estimates at each sorted row, as (groups, rows)."""

    at_risk: Array
    events: Array
    rivals: Array  # the events of other causes
    staying: Array  # the share of those at risk who have no event of any cause
    before: Array  # S(t-)
    waiting: Array  # those yet to have the cause, as if nobody were censored
    segments: Array | None  # the sorted rows' strata

    def expected(self) -> Array:
        """The events under the hypothesis."""
        rate = ratio(jnp.sum(self.events, axis=0), jnp.sum(self.waiting, axis=0))
        return rate[None, :] * self.waiting


def _earlier(values: Array, segments: Array | None) -> Array:
    return running_sum(values, segments=segments) - values


def _table(data: RankData, cause: ArrayLike, groups: int) -> _Table:
    time, strata = as_float(data.time), data.strata
    status, label, mass = per_row(time, status=data.event, group=data.group, weights=data.weights)
    own, other = own_and_other(status, cause)
    label, mass = group_labels(time, own, label, groups, mass, None)
    order = sort_order(time, strata) if data.order is None else data.order
    at_risk, events, segments = tally_by_row(time, own, mass, label, groups, None, strata, order)
    rivals = tally_by_row(time, other, mass, label, groups, None, strata, order)[1]
    staying = jnp.where(at_risk > 0, 1 - ratio(events + rivals, at_risk), 1.0)
    before = jnp.exp(_earlier(jnp.log(jnp.where(staying > 0, staying, 1.0)), segments))
    waiting = at_risk / before * (1 - _earlier(ratio(before, at_risk) * events, segments))
    return _Table(at_risk, events, rivals, staying, before, waiting, segments)


def compare_incidences(
    data: RankData, cause: ArrayLike, groups: int, rho: ArrayLike, robust: Robust
) -> RankTest:
    """``gray_test`` for a caller that has decided whether the variance is robust.

    ``data.event`` holds the status.
    """
    table = _table(data, cause, groups)
    at_risk, events, rivals, staying, before, _, segments = table
    sizes, each = at_risk / before, ratio(before, at_risk)  # as if nobody were censored
    size, deaths = jnp.sum(sizes, axis=0), jnp.sum(events, axis=0)
    step = ratio(deaths, size)  # in the pooled incidence
    free = 1 - _earlier(step, segments)
    weight = jnp.where(deaths > 0, free, 1.0) ** rho
    observed = jnp.sum(weight[None, :] * events, axis=1)
    expected = jnp.sum(weight[None, :] * table.expected(), axis=1)

    variance = jnp.zeros((groups, groups), weight.dtype)
    for k in range(groups):
        now = (weight * sizes[k])[None, :] * (
            (jnp.arange(groups) == k)[:, None] - ratio(sizes, size[None, :])
        )
        steps = now * jnp.where(deaths > 0, step / free, 0.0)[None, :]
        later = running_sum(steps, reverse=True, segments=segments) - steps
        odds = ratio(free - step, before[k] * staying[k])
        tied = jnp.where(deaths > 1, 1 - (deaths - 1) / (size * before[k] - 1), 1.0)
        variance += gram(
            now + (1 - odds)[None, :] * later, jnp.where(at_risk[k] > 0, tied * each[k] * step, 0.0)
        )
        tied = 1 - ratio(jnp.maximum(rivals[k] - 1, 0.0), at_risk[k] - 1)
        variance += gram(odds[None, :] * later, tied * each[k] ** 2 * rivals[k])

    def excess(weights: Array) -> Array:
        reweighted = _table(data._replace(weights=weights), cause, groups)
        return reweighted.events - reweighted.expected()

    def robust_variance() -> Array:
        (weights,) = per_row(as_float(data.time), weights=data.weights)
        return score_covariance(excess, weights, data.cluster, of_each_group(weight, groups))

    return chi_square_test(observed, expected, either(robust, robust_variance, variance))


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
    """Compare subdistribution hazards, weighting each time by (1 - F(t-))^rho.

    ``status`` is as for ``cumulative_incidence``, and the rest as for ``logrank``. The variance is
    Gray's (2.10), with the usual factor for tied events, or a robust one if a weight is fractional.
    ``z`` is negative if group 1 has less of the cause, which is the alternative of ``p_longer``.

    >>> status, group = jnp.array([1, 2, 1, 1, 0, 1]), jnp.array([0, 1, 0, 1, 0, 1])
    >>> round(float(gray_test(jnp.arange(1.0, 7), status, group).p_value), 2)
    0.33
    """
    data = RankData(time, status, group, strata, weights, order=order)
    return compare_incidences(data, cause, groups, rho, are_fractional(weights))

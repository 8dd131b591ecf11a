"""Gray's (1988) test that groups have the same cumulative incidence of one cause."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import per_row
from jaxsurv.core.nonparametric.cumulative_incidence import own_and_other
from jaxsurv.core.nonparametric.logrank import RankTest, chi_square_test, group_labels
from jaxsurv.core.nonparametric.risk_sets import ratio, sort_order, tally_by_row
from jaxsurv.core.numerics.linalg import gram
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import routine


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
    Gray's (2.10), with the usual factor for tied events. ``z`` is negative if group 1 has less
    of the cause, which is the alternative of ``p_longer``.

    >>> status, group = jnp.array([1, 2, 1, 1, 0, 1]), jnp.array([0, 1, 0, 1, 0, 1])
    >>> round(float(gray_test(jnp.arange(1.0, 7), status, group).p_value), 2)
    0.33
    """
    time = as_float(time)
    status, label, mass = per_row(time, status=status, group=group, weights=weights)
    own, other = own_and_other(status, cause)
    label, mass = group_labels(time, own, label, groups, mass, None)
    order = sort_order(time, strata) if order is None else order
    at_risk, events, segments = tally_by_row(time, own, mass, label, groups, None, strata, order)
    rivals = tally_by_row(time, other, mass, label, groups, None, strata, order)[1]

    def earlier(values: Array) -> Array:
        return running_sum(values, segments=segments) - values

    staying = jnp.where(at_risk > 0, 1 - ratio(events + rivals, at_risk), 1.0)
    before = jnp.exp(earlier(jnp.log(jnp.where(staying > 0, staying, 1.0))))  # S(t-), by group
    sizes, each = at_risk / before, ratio(before, at_risk)  # as if nobody were censored
    size, deaths = jnp.sum(sizes, axis=0), jnp.sum(events, axis=0)
    step = ratio(deaths, size)  # in the pooled incidence
    free = 1 - earlier(step)
    weight = jnp.where(deaths > 0, free, 1.0) ** rho
    waiting = sizes * (1 - earlier(each * events))
    observed = jnp.sum(weight[None, :] * events, axis=1)
    expected = jnp.sum(
        (weight * ratio(deaths, jnp.sum(waiting, axis=0)))[None, :] * waiting, axis=1
    )

    variance = jnp.zeros((groups, groups), time.dtype)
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
    return chi_square_test(observed, expected, variance)

"""The log-rank test, with strata and Fleming-Harrington weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.mle import per_row
from jaxsurv.core.product_limit import checked_weights
from jaxsurv.core.risk_sets import find_slots, ratio, tally
from jaxsurv.core.routines import routine
from jaxsurv.core.scans import running_sum
from jaxsurv.core.special import as_float


class RankTest(NamedTuple):
    """A chi-square test, and its weighted counts by group. It is NaN when ``df`` is 0."""

    statistic: Array
    df: Array
    p_value: Array
    observed: Array
    expected: Array
    variance: Array


def _quadratic_form(difference: Array, variance: Array) -> tuple[Array, Array, Array]:
    """d' V^- d, the rank of V, and the chi-square tail probability."""
    if difference.shape[0] == 2:
        statistic, df = ratio(difference[0] ** 2, variance[0, 0]), variance[0, 0] > 0
        return statistic, df.astype(jnp.int32), jax.scipy.special.erfc(jnp.sqrt(statistic / 2))
    values, vectors = jnp.linalg.eigh(variance)
    kept = values > jnp.finfo(values.dtype).eps ** 0.75 * jnp.max(values)
    projected = jnp.sum(vectors * difference[:, None], axis=0)
    statistic = jnp.sum(ratio(projected**2, jnp.where(kept, values, 0.0)))
    df = jnp.sum(kept, dtype=jnp.int32)
    return statistic, df, jax.scipy.special.gammaincc(df.astype(values.dtype) / 2, statistic / 2)


@routine("groups")
def logrank(
    time: ArrayLike,
    event: ArrayLike,
    group: ArrayLike,
    *,
    groups: int = 2,
    strata: Array | None = None,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    rho: ArrayLike | None = None,
    gamma: ArrayLike | None = None,
    order: Array | None = None,
) -> RankTest:
    """Compare the groups labelled 0 to ``groups`` - 1.

    At a time with q deaths among r at risk, r_g of them in group g, the deaths in g have mean
    q r_g/r and variance q (r_g/r)(1 - r_g/r)(r - q)/(r - 1). Each time is weighted by
    S^rho (1 - S)^gamma, with S the stratum's pooled Kaplan-Meier estimate just before it.
    Weights count as repeated rows. ``order`` is as for ``kaplan_meier``, by stratum first.

    >>> test = logrank(jnp.arange(1.0, 5), jnp.ones(4), jnp.array([0, 0, 1, 1]))
    >>> round(float(test.statistic), 3)
    2.882
    """
    time = as_float(time)
    event, label, mass, start = per_row(
        time, event=event, group=group, weights=weights, entry=entry
    )
    known = (label >= 0) & (label < groups) & (label == jnp.floor(label))
    mass = jnp.where(jnp.all(known), checked_weights(time, event, mass, start), jnp.nan)
    slots = find_slots(time, start, strata, order)
    at_risk, events, _ = tally(slots, event, mass, jnp.where(known, label, 0), groups)
    r, q = jnp.sum(at_risk, axis=0), jnp.sum(events, axis=0)

    weight = jnp.ones_like(r)
    if rho is not None or gamma is not None:
        drop = jnp.maximum(jnp.log1p(-ratio(q, r)), -800.0)
        deaths_before = running_sum(q, segments=slots.strata) - q
        log_before = running_sum(drop, segments=slots.strata) - drop
        log_before = jnp.where(deaths_before > 0, jnp.minimum(log_before, 0.0), 0.0)
        weight = jnp.exp(log_before) ** (0 if rho is None else rho)
        weight *= (-jnp.expm1(log_before)) ** (0 if gamma is None else gamma)

    share = ratio(at_risk, r[None, :])
    observed = jnp.sum(weight[None, :] * events, axis=1)
    expected = jnp.sum((weight * q)[None, :] * share, axis=1)
    spread = weight**2 * q * ratio(r - q, r - 1)
    between = jnp.sum(spread[None, None, :] * share[:, None, :] * share[None, :, :], axis=2)
    between = jnp.where(jnp.eye(groups, dtype=bool), 0.0, between)
    variance = jnp.diag(jnp.sum(between, axis=1)) - between
    statistic, df, p_value = _quadratic_form(observed - expected, variance)
    statistic, p_value = (jnp.where(df > 0, value, jnp.nan) for value in (statistic, p_value))
    return RankTest(statistic, df, p_value, observed, expected, variance)

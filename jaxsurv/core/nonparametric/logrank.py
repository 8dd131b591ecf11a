"""The log-rank test, with strata and Fleming-Harrington weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import per_row
from jaxsurv.core.nonparametric.kaplan_meier import checked_weights
from jaxsurv.core.nonparametric.risk_sets import ratio, tally_by_row
from jaxsurv.core.numerics.scans import running_sum
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import routine
from jaxsurv.storage.pickles import pickled


@pickled
class RankTest(NamedTuple):
    """A chi-square test, and its weighted counts by group. It is NaN when ``df`` is 0."""

    statistic: Array
    df: Array
    p_value: Array
    observed: Array
    expected: Array
    variance: Array


def _quadratic_form(difference: Array, variance: Array) -> tuple[Array, Array]:
    """d' V^- d and the rank of V, by eliminating one group at a time. The last adds nothing."""
    floor = jnp.finfo(variance.dtype).eps ** 0.75 * jnp.max(variance)

    def eliminate(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        d, v, statistic, rank = state
        pivot = jnp.where(v[k, k] > floor, v[k, k], 0.0)
        factor = ratio(v[k], pivot)
        reduced = d - factor * d[k], v - factor[:, None] * v[k][None, :]
        return *reduced, statistic + ratio(d[k] ** 2, pivot), rank + (pivot > 0)

    first, steps = (difference, variance, jnp.zeros_like(floor), jnp.int32(0)), len(variance) - 1
    return lax.fori_loop(0, steps, eliminate, first, unroll=steps < 3)[2:]  # type: ignore[no-any-return]


def _chi_square_tail(statistic: Array, df: Array, most: int) -> Array:
    """P(chi-square > statistic) for a whole df up to ``most``, by its finite series."""
    half, odd = statistic / 2, df % 2 == 1
    tail = jnp.where(odd, jax.scipy.special.erfc(jnp.sqrt(half)), jnp.exp(-half))
    if most <= 2:
        return tail
    power = (jnp.arange(1, (most + 1) // 2) - 0.5 * odd).astype(half.dtype)
    terms = jnp.exp(power * jnp.log(half) - half - lax.lgamma(power + 1))
    return tail + jnp.sum(jnp.where(power < df / 2, terms, 0.0))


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
    label = jnp.where(known, label, 0).astype(jnp.int32)
    at_risk, events, strata = tally_by_row(time, event, mass, label, groups, start, strata, order)
    r, q = jnp.sum(at_risk, axis=0), jnp.sum(events, axis=0)

    weight = jnp.ones_like(r)
    if rho is not None or gamma is not None:
        drop = jnp.maximum(jnp.log1p(-ratio(q, r)), -800.0)
        deaths_before = running_sum(q, segments=strata) - q
        log_before = running_sum(drop, segments=strata) - drop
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
    statistic, df = _quadratic_form(observed - expected, variance)
    p_value = _chi_square_tail(statistic, df, groups - 1)
    statistic, p_value = (jnp.where(df > 0, value, jnp.nan) for value in (statistic, p_value))
    return RankTest(statistic, df, p_value, observed, expected, variance)

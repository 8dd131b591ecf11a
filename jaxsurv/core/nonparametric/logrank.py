"""The log-rank test, with strata and Fleming-Harrington weights."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import per_row
from jaxsurv.core.nonparametric.kaplan_meier import checked_weights
from jaxsurv.core.nonparametric.risk_sets import ratio, tally_by_row
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.special import as_float, chi_square_tail, normal_tail
from jaxsurv.core.routines import routine
from jaxsurv.core.weighting import Robust, are_fractional, either, score_covariance
from jaxsurv.errors import InputError


class RankTest(NamedTuple):
    """A chi-square test, and its weighted counts by group. It is NaN when ``df`` is 0."""

    statistic: Array
    df: Array
    p_value: Array
    observed: Array
    expected: Array
    variance: Array

    @property
    def z(self) -> Array:
        """(O - E)/sd in group 1 of two. Like a log hazard ratio, it is negative for longer life."""
        if self.observed.shape[-1] != 2:
            raise InputError("A signed or one-sided test compares two groups.")
        excess = self.observed[..., 1] - self.expected[..., 1]
        return jnp.sign(excess) * jnp.sqrt(self.statistic)

    @property
    def p_longer(self) -> Array:
        """The one-sided p-value for group 1 living longer than group 0."""
        return normal_tail(-self.z)

    @property
    def p_shorter(self) -> Array:
        """The one-sided p-value for group 1 dying sooner."""
        return normal_tail(self.z)

    def _failure(self) -> tuple[Array, dict[int, str]]:
        return rank_failure(self.expected[..., 0], self.statistic, self.expected.shape[-1])


def _quadratic_form(difference: Array, variance: Array) -> tuple[Array, Array]:
    """d' V^- d and the rank of V, by eliminating one group at a time. The last adds nothing."""
    floor = jnp.finfo(variance.dtype).eps ** 0.75 * jnp.max(variance)

    def eliminate(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        d, v, statistic, rank = state
        pivot = jnp.where(v[k, k] > floor, v[k, k], 0.0)
        factor = ratio(v[k], pivot)
        reduced = d - factor * d[k], v - factor[:, None] * v[k][None, :]
        return *reduced, statistic + ratio(d[k] ** 2, pivot), rank + (pivot > 0)

    first = difference, variance, jnp.zeros_like(floor), jnp.zeros_like(floor, jnp.int32)
    steps = len(variance) - 1
    return lax.fori_loop(0, steps, eliminate, first, unroll=steps < 3)[2:]  # type: ignore[no-any-return]


class Table(NamedTuple):
    """What each sorted row adds to a rank test. A time's deaths are counted in its first row."""

    events: Array  # (groups, rows)
    share: Array  # of those at risk, as (groups, rows)
    deaths: Array
    spread: Array  # q (r - q)/(r - 1)
    log_before: Array  # ln S just before that time

    def excess(self) -> Array:
        """The observed less the expected deaths, as (groups, rows)."""
        return self.events - self.deaths[None, :] * self.share

    def weight(self, rho: Any, gamma: Any) -> Array:
        """S^rho (1 - S)^gamma. An exponent that is None is 0."""
        weight = jnp.ones_like(self.deaths)
        if rho is not None:
            weight *= jnp.exp(self.log_before) ** rho
        return weight if gamma is None else weight * (-jnp.expm1(self.log_before)) ** gamma


def group_labels(
    time: Array, event: Array, label: Array, groups: int, weights: Any, entry: Any
) -> tuple[Array, Array]:
    """Whole labels, and weights that are NaN if any row is unusable."""
    known = (label >= 0) & (label < groups) & (label == jnp.floor(label))
    mass = jnp.where(jnp.all(known), checked_weights(time, event, weights, entry), jnp.nan)
    return jnp.where(known, label, 0).astype(jnp.int32), mass


def chi_square_test(observed: Array, expected: Array, variance: Array) -> RankTest:
    """The test of a difference whose parts add up to 0."""
    statistic, df = _quadratic_form(observed - expected, variance)
    p_value = chi_square_tail(statistic, df, len(observed) - 1)
    statistic, p_value = (jnp.where(df > 0, value, jnp.nan) for value in (statistic, p_value))
    return RankTest(statistic, df, p_value, observed, expected, variance)


class RankData(NamedTuple):
    """The rows of a rank test, as ``logrank`` takes them, and whose they are."""

    time: ArrayLike
    event: ArrayLike
    group: ArrayLike
    strata: Array | None = None
    weights: ArrayLike | None = None
    entry: ArrayLike | None = None
    order: Array | None = None
    cluster: Array | None = None  # for a robust variance, where a subject has several rows


def rank_table(data: RankData, groups: int) -> Table:
    """It is NaN if any row is unusable."""
    time = as_float(data.time)
    event, label, mass, start = per_row(
        time, event=data.event, group=data.group, weights=data.weights, entry=data.entry
    )
    label, mass = group_labels(time, event, label, groups, mass, start)
    at_risk, events, strata = tally_by_row(
        time, event, mass, label, groups, start, data.strata, data.order
    )
    r, q = jnp.sum(at_risk, axis=0), jnp.sum(events, axis=0)

    drop = jnp.maximum(jnp.log1p(-ratio(q, r)), -800.0)
    deaths_before = running_sum(q, segments=strata) - q
    log_before = running_sum(drop, segments=strata) - drop
    log_before = jnp.where(deaths_before > 0, jnp.minimum(log_before, 0.0), 0.0)
    return Table(events, ratio(at_risk, r[None, :]), q, q * ratio(r - q, r - 1), log_before)


def robust_covariance(data: RankData, groups: int, factors: Array) -> Array:
    """That of k sums of the table's excess deaths, whose ``factors`` are (k, groups, rows)."""

    def excess(weights: Array) -> Array:
        return rank_table(data._replace(weights=weights), groups).excess()

    (weights,) = per_row(as_float(data.time), weights=data.weights)
    return score_covariance(excess, weights, data.cluster, factors)


def of_each_group(weight: Array, groups: int) -> Array:
    """The factors that pick out each group's own excess, with that weight at each time."""
    return jnp.eye(groups, dtype=weight.dtype)[:, :, None] * weight[None, None, :]


def rank_failure(total: Array, p_value: Array, groups: int) -> tuple[Array, dict[int, str]]:
    """Why a rank test has no p-value, as a code with the meanings of the codes."""
    unusable = f"a group is not numbered from 0 to {groups - 1}, or a time, event or weight is "
    unusable += "missing or out of range"
    reasons = {1: unusable, 2: "there are no events while two groups are at risk"}
    return jnp.where(jnp.isnan(total), 1, 2 * jnp.isnan(p_value)), reasons


def rank_test(
    data: RankData, groups: int, rho: ArrayLike | None, gamma: ArrayLike | None, robust: Robust
) -> RankTest:
    """``logrank`` for a caller that has decided whether the variance is robust."""
    table = rank_table(data, groups)
    weight, share = table.weight(rho, gamma), table.share
    observed = jnp.sum(weight[None, :] * table.events, axis=1)
    expected = jnp.sum((weight * table.deaths)[None, :] * share, axis=1)
    spread = weight**2 * table.spread
    between = jnp.sum(spread[None, None, :] * share[:, None, :] * share[None, :, :], axis=2)
    between = jnp.where(jnp.eye(groups, dtype=bool), 0.0, between)
    variance = either(
        robust,
        lambda: robust_covariance(data, groups, of_each_group(weight, groups)),
        jnp.diag(jnp.sum(between, axis=1)) - between,
    )
    return chi_square_test(observed, expected, variance)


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
    ``order`` is as for ``kaplan_meier``, by stratum first.

    Whole ``weights`` count repeated rows. If any is fractional, as propensity weights are, the
    variance is robust and takes each row as one subject. The test is then the robust score test of
    Cox's model with Breslow's ties.

    >>> test = logrank(jnp.arange(1.0, 5), jnp.ones(4), jnp.array([0, 0, 1, 1]))
    >>> round(float(test.statistic), 3)
    2.882
    """
    data = RankData(time, event, group, strata, weights, entry, order)
    return rank_test(data, groups, rho, gamma, are_fractional(weights))

"""The log-rank test, with strata, and with Fleming and Harrington's weights or the user's.

``rank_table`` counts what each time adds to a test, and ``rank_test`` adds that up. The max-combo
test and Gray's test are built from the same pieces.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import codes_per_row, per_row
from jaxsurv.core.nonparametric.risk_sets import checked_weights, ratio, tally_by_row, tie_width
from jaxsurv.core.nonparametric.time_weight import TimeWeight, WeightFunction, checked_time_weight
from jaxsurv.core.numerics.edges import flat_where, power, tidied
from jaxsurv.core.numerics.numpy_or_jax import Values, library_of, upper_p_value
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.special import as_float, chi_square_tail
from jaxsurv.core.routines import routine
from jaxsurv.core.weight_derivatives import zeros_stay
from jaxsurv.core.weighting import Robust, are_fractional, either, score_covariance
from jaxsurv.errors import InputError

# This stands for ln 0. Its exponential is exactly 0, but unlike -inf it can be taken from a sum.
_LOG_OF_ZERO = -800.0


def signed_z(statistic: Values, observed: Values, expected: Values) -> Values:
    """(O - E)/sd in the second of two groups: the chi-square's root, with the sign of O - E."""
    if observed.shape[-1] != 2:
        raise InputError("A signed or one-sided test compares two groups.")
    xp = library_of(statistic, observed, expected)
    excess = observed[..., 1] - expected[..., 1]
    return xp.sign(excess) * xp.sqrt(statistic)


def rank_failure(total: Array, statistic: Array, groups: int) -> tuple[Array, dict[int, str]]:
    """For a study's report: why a rank test has no p-value, as a code, and what the codes mean.

    ``total`` is a count of events, which is NaN only if the data are unusable. The code is 0 for a
    sound test.
    """
    reasons = {
        1: f"a group is not numbered from 0 to {groups - 1}, or a time, event or weight is "
        "missing or out of range",
        2: "there are no events while two groups are at risk",
    }
    return jnp.where(jnp.isnan(total), 1, 2 * jnp.isnan(statistic)), reasons


class RankTest(NamedTuple):
    """A chi-square test that several groups are alike.

    Attributes:
        statistic: (O - E)' V^- (O - E). It is NaN when ``df`` is 0.
        df: The rank of V, which is usually one less than the number of groups.
        p_value: The chance of a larger chi-square. It is NaN when ``df`` is 0.
        observed: O, each group's events, multiplied by the weights of their times, (groups,).
        expected: E, the mean of O under the hypothesis, (groups,).
        variance: V, the covariance of O - E, (groups, groups).
    """

    statistic: Array
    df: Array
    p_value: Array
    observed: Array
    expected: Array
    variance: Array

    @property
    def z(self) -> Array:
        """(O - E)/sd in group 1 of two. Like a log hazard ratio, it is negative for longer life."""
        return signed_z(self.statistic, self.observed, self.expected)

    @property
    def p_longer(self) -> Array:
        """The one-sided p-value for group 1 living longer than group 0."""
        return upper_p_value(-self.z)

    @property
    def p_shorter(self) -> Array:
        """The one-sided p-value for group 1 dying sooner."""
        return upper_p_value(self.z)

    def _failure(self) -> tuple[Array, dict[int, str]]:
        return rank_failure(self.expected[..., 0], self.statistic, self.expected.shape[-1])


class RankData(NamedTuple):
    """The rows of a rank test, as ``logrank`` describes them, and whose they are."""

    time: ArrayLike
    event: ArrayLike
    group: ArrayLike
    strata: Array | None = None
    weights: ArrayLike | None = None
    entry: ArrayLike | None = None
    order: Array | None = None
    cluster: Array | None = None  # for a robust variance, where a subject has several rows


class RankTable(NamedTuple):
    """What each sorted row adds to a rank test. A time's deaths are counted in its first row."""

    events: Array  # d_g, each group's deaths, as (groups, rows)
    share: Array  # r_g/r, each group's share of those at risk, as (groups, rows)
    deaths: Array  # d, the deaths in all groups
    spread: Array  # d (r - d)/(r - 1), the factor of the hypergeometric variance that all share
    log_survival_before: Array  # ln S(t-), with the groups pooled
    log_steps: Array  # ln S(t) - ln S(t-)
    time: Array
    strata: Array | None

    def excess(self) -> Array:
        """The observed less the expected deaths, as (groups, rows)."""
        return self.events - self.deaths[None, :] * self.share

    def weight(self, rho: ArrayLike | None, gamma: ArrayLike | None) -> Array:
        """S(t-)^rho (1 - S(t-))^gamma at each row. An exponent of None is 0, and costs nothing."""
        weight = jnp.ones_like(self.deaths)
        if rho is not None:
            weight *= power(jnp.exp(self.log_survival_before), rho)
        if gamma is not None:
            weight *= power(-jnp.expm1(self.log_survival_before), gamma)
        return weight

    def survival_at(self, when: ArrayLike) -> Array:
        """The pooled curve of each row's stratum at one time, after any deaths there."""
        steps = jnp.where(self.time - tie_width(self.time) <= when, self.log_steps, 0.0)
        if self.strata is None:
            return jnp.broadcast_to(jnp.exp(jnp.sum(steps)), steps.shape)
        up_to_row = running_sum(steps, segments=self.strata)
        from_row_on = running_sum(steps, reverse=True, segments=self.strata)
        return jnp.exp(up_to_row + from_row_on - steps)

    def users_weight(self, time_weight: TimeWeight) -> Array:
        """The user's weight at each row. It need be finite only where there are deaths."""
        survival = jnp.exp(self.log_survival_before)
        # Its slope may be infinite at the curve's ends. Only a weightless death can move it off 1.
        is_at_an_end = (survival == 0) | ((survival == 1) & zeros_stay.value)
        weight = flat_where(
            is_at_an_end, lambda s: time_weight.at(s, self.time, self.survival_at), survival
        )
        return jnp.where(jnp.isfinite(weight), weight, jnp.where(self.deaths == 0, 0.0, jnp.nan))


def checked_groups(
    time: Array, event: Array, label: Array, groups: int, weights: Array | None, entry: Array | None
) -> tuple[Array, Array]:
    """The groups' labels as integers, and weights that are all NaN if any row is unusable."""
    is_group = (label >= 0) & (label < groups) & (label == jnp.floor(label))
    weights = jnp.where(jnp.all(is_group), checked_weights(time, event, weights, entry), jnp.nan)
    return jnp.where(is_group, label, 0).astype(int), weights


def rank_table(data: RankData, groups: int) -> RankTable:
    """Sort the rows, and count the deaths and the risk sets. They are NaN if a row is unusable."""
    time = as_float(data.time)
    event, label = codes_per_row(time, event=data.event, group=data.group)
    weights, entry = per_row(time, weights=data.weights, entry=data.entry)
    label, weights = checked_groups(time, event, label, groups, weights, entry)
    counts = tally_by_row(
        time,
        event,
        weights,
        label,
        groups,
        entry,
        data.strata,
        data.order,
        equal_weights=data.weights is None,
    )
    at_risk = jnp.sum(counts.at_risk, axis=0)
    deaths = jnp.sum(counts.events, axis=0)

    # The pooled curve is a sum of logarithms, because a running sum can restart in each stratum.
    hazard = ratio(deaths, at_risk)
    log_steps = jnp.maximum(flat_where(hazard >= 1, jnp.log1p, -hazard), _LOG_OF_ZERO)
    deaths_before = running_sum(deaths, segments=counts.strata) - deaths
    log_before = running_sum(log_steps, segments=counts.strata) - log_steps
    # Rounding must not move S(t-) above 1, nor off 1 at the first death, where 1 - S is a weight.
    log_before = tidied(log_before, jnp.where(deaths_before > 0, jnp.minimum(log_before, 0.0), 0.0))
    return RankTable(
        events=counts.events,
        share=ratio(counts.at_risk, at_risk[None, :]),
        deaths=deaths,
        spread=deaths * ratio(at_risk - deaths, at_risk - 1),
        log_survival_before=log_before,
        log_steps=log_steps,
        time=counts.time,
        strata=counts.strata,
    )


class _Elimination(NamedTuple):
    """Gaussian elimination after some of the groups."""

    excess: Array  # what the eliminated groups leave unexplained of O - E
    variance: Array  # and its covariance
    statistic: Array
    rank: Array


def _quadratic_form(excess: Array, variance: Array) -> tuple[Array, Array]:
    """x' V^- x and the rank of V, by eliminating one group at a time.

    The excesses add up to 0, so the last group adds nothing. Nor does one that is never at risk
    beside another at a death: its pivot is only rounding error, and it is passed over.
    """
    least_pivot = jnp.finfo(variance.dtype).eps ** 0.75 * jnp.max(variance)

    def eliminate(k: Array, state: _Elimination) -> _Elimination:
        x, v = state.excess, state.variance
        pivot = jnp.where(v[k, k] > least_pivot, v[k, k], 0.0)
        regression = ratio(v[k], pivot)
        return _Elimination(
            excess=x - regression * x[k],
            variance=v - regression[:, None] * v[k][None, :],
            statistic=state.statistic + ratio(x[k] ** 2, pivot),
            rank=state.rank + (pivot > 0),
        )

    start = _Elimination(
        excess, variance, jnp.zeros_like(least_pivot), jnp.zeros_like(least_pivot, jnp.int32)
    )
    steps = len(variance) - 1
    end = lax.fori_loop(0, steps, eliminate, start, unroll=steps < 3)
    return end.statistic, end.rank


def chi_square_test(observed: Array, expected: Array, variance: Array) -> RankTest:
    """Test the groups' observed less expected events, which add up to 0 and have that variance."""
    statistic, df = _quadratic_form(observed - expected, variance)
    p_value = chi_square_tail(statistic, df, len(observed) - 1)
    statistic = jnp.where(df > 0, statistic, jnp.nan)
    p_value = jnp.where(df > 0, p_value, jnp.nan)
    return RankTest(statistic, df, p_value, observed, expected, variance)


def robust_covariance(data: RankData, groups: int, factors: Array) -> Array:
    """The robust covariance of k sums of the excess deaths. ``factors`` is (k, groups, rows)."""

    def excess(weights: Array) -> Array:
        return rank_table(data._replace(weights=weights), groups).excess()

    (weights,) = per_row(as_float(data.time), weights=data.weights)
    return score_covariance(excess, weights, data.cluster, factors)


def factors_by_group(time_weight: Array, groups: int) -> Array:
    """The factors (groups, groups, rows) with which statistic g adds up group g's excess alone."""
    return jnp.eye(groups, dtype=time_weight.dtype)[:, :, None] * time_weight[None, None, :]


def rank_test(
    data: RankData,
    groups: int,
    rho: ArrayLike | None,
    gamma: ArrayLike | None,
    robust: Robust,
    users_weight: TimeWeight | None = None,
) -> RankTest:
    """``logrank`` for a caller that has decided whether the variance is robust."""
    table = rank_table(data, groups)
    time_weight = table.weight(rho, gamma)
    if users_weight is not None:
        time_weight *= table.users_weight(users_weight)
    share = table.share
    observed = jnp.sum(time_weight[None, :] * table.events, axis=1)
    expected = jnp.sum((time_weight * table.deaths)[None, :] * share, axis=1)

    # Two groups' covariance is minus the sum of spread p_g p_h. Each row of V adds up to 0, which
    # gives the diagonal without the cancellation in p_g (1 - p_g) when one group is nearly alone.
    spread = time_weight**2 * table.spread
    between = jnp.sum(spread[None, None, :] * share[:, None, :] * share[None, :, :], axis=2)
    between = jnp.where(jnp.eye(groups, dtype=bool), 0.0, between)
    model_variance = jnp.diag(jnp.sum(between, axis=1)) - between

    def robust_variance() -> Array:
        return robust_covariance(data, groups, factors_by_group(time_weight, groups))

    return chi_square_test(observed, expected, either(robust, robust_variance, model_variance))


@routine("groups", "time_weight")
def _logrank(
    data: RankData,
    rho: ArrayLike | None,
    gamma: ArrayLike | None,
    groups: int,
    time_weight: TimeWeight | None,
) -> RankTest:
    return rank_test(data, groups, rho, gamma, are_fractional(data.weights), time_weight)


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
    time_weight: WeightFunction | None = None,
) -> RankTest:
    """Test that several groups share one survival curve, by the log-rank test (Mantel, 1966).

    At a time with d deaths among r at risk, let group g have d_g of the deaths and the share p_g
    of those at risk. Adding over the times and the strata,

        O_g = sum W d_g
        E_g = sum W d p_g
        V_gh = sum W^2 p_g (1[g = h] - p_h) d (r - d)/(r - 1)

    and the statistic is (O - E)' V^- (O - E). The weight is W = S(t-)^rho (1 - S(t-))^gamma, where
    S is the stratum's pooled Kaplan-Meier curve (Fleming and Harrington, 1991).

    Each subject may have one event at most. For recurrent events V can be far too small, whatever
    the weights, so test those by ``cox`` with ``cluster``.

    Args:
        time: When each row died or was censored, (n,).
        event: 1 for a death and 0 for a censoring, (n,).
        group: Each row's group, from 0 to ``groups`` - 1, (n,).
        groups: The number of groups.
        strata: Each row's stratum as an integer, (n,). Rows are compared only within a stratum. By
            default there is one.
        weights: Case weights, (n,); by default 1. Whole weights count repeated rows. If any is
            fractional, as propensity weights are, V is robust and takes each row as one subject.
            The test is then the robust score test of Cox's model with Breslow's ties.
        entry: When each row came under observation, (n,); by default from the start.
        rho: The exponent that stresses early differences; by default 0.
        gamma: The exponent that stresses late differences; by default 0.
        order: The order that sorts the times (followed by the entries) by stratum and then by time,
            if it is already known.
        time_weight: Your own factor in each time's weight, written with ``jax.numpy``. It is a
            function of ``(s)``, ``(s, t)`` or ``(s, t, curve)``, where s is S(t-) and ``curve(u)``
            is S at a time u. ``lambda s, t, curve: 1 / jnp.maximum(s, curve(12))`` gives the
            modestly weighted test (Magirr and Burman, 2019). By default there is none.

    Returns:
        The ``statistic``, ``df`` and ``p_value``, with O, E and V. Two groups also have ``z``,
        ``p_longer`` and ``p_shorter``. The test is NaN if nobody dies while two groups are at risk,
        or if any value is missing or out of range.

    >>> test = logrank(jnp.arange(1.0, 5), jnp.ones(4), jnp.array([0, 0, 1, 1]))
    >>> round(float(test.statistic), 3)
    2.882
    """
    data = RankData(time, event, group, strata, weights, entry, order)
    return _logrank(data, rho, gamma, groups=groups, time_weight=checked_time_weight(time_weight))

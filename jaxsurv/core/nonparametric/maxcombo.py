"""The max-combo test: the largest of several Fleming-Harrington statistics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.nonparametric.logrank import RankData, rank_failure, rank_table, robust_covariance
from jaxsurv.core.nonparametric.time_weight import TimeWeight, WeightFunction, checked_time_weight
from jaxsurv.core.numerics.normal_maximum import maximum_tail
from jaxsurv.core.options import known_number
from jaxsurv.core.routines import routine
from jaxsurv.core.weighting import Robust, are_fractional, either
from jaxsurv.errors import InputError

# Each test adds a dimension to the integral for the p-value, whose lattice has a fixed size.
_MOST_TESTS = 8

# The rho and the gamma of each test. It is a tuple because compiled code is looked up by it.
ExponentPairs = tuple[tuple[float, float], ...]


class MaxCombo(NamedTuple):
    """k weighted log-rank tests of two groups, and the p-values of the most extreme.

    Attributes:
        z: Each test's (O - E)/sd in group 1, (k,). It is negative if that group lives longer.
        correlation: The correlation of the z's under the hypothesis, (k, k).
        p_value: The two-sided p-value, of the largest |z|.
        p_longer: The one-sided p-value for group 1 living longer than group 0, of the least z.
        p_shorter: The one-sided p-value for group 1 dying sooner, of the largest z.
        events: The deaths in both groups.
    """

    z: Array
    correlation: Array
    p_value: Array
    p_longer: Array
    p_shorter: Array
    events: Array

    def _failure(self) -> tuple[Array, dict[int, str]]:
        return rank_failure(self.events, jnp.sum(self.z, axis=-1), 2)


def _exponent(name: str, value: object) -> float:
    """A checked exponent. A whole one is an int, for which a power is only a few products."""
    exponent = known_number(name, value, positive=True, zero=True)
    return int(exponent) if exponent.is_integer() else exponent


def exponent_pairs(rho: Sequence[float], gamma: Sequence[float]) -> ExponentPairs:
    """Check the user's lists of exponents, and pair them."""
    try:
        pairs = list(zip(rho, gamma, strict=True))
    except (TypeError, ValueError):  # one is not a list, or their lengths differ
        pairs = []
    if not 0 < len(pairs) <= _MOST_TESTS:
        raise InputError(f"rho and gamma must be lists of one length, from 1 to {_MOST_TESTS}.")
    return tuple(
        (_exponent(f"rho[{i}]", early), _exponent(f"gamma[{i}]", late))
        for i, (early, late) in enumerate(pairs)
    )


def own_tests(
    time_weight: WeightFunction | Sequence[WeightFunction] | None, pairs: ExponentPairs
) -> tuple[TimeWeight, ...]:
    """Check the user's own weights, each of which adds a test to those of the ``pairs``."""
    functions = time_weight if isinstance(time_weight, Sequence) else [time_weight]
    checked = tuple(filter(None, map(checked_time_weight, functions)))
    if len(pairs) + len(checked) > _MOST_TESTS:
        raise InputError(f"rho and time_weight may give at most {_MOST_TESTS} tests in all.")
    return checked


def most_extreme(
    data: RankData, pairs: ExponentPairs, robust: Robust, own: tuple[TimeWeight, ...] = ()
) -> MaxCombo:
    """``maxcombo`` for a caller that has decided whether the covariance is robust."""
    table = rank_table(data, 2)
    # An exponent of 0 is passed as None, so that its power is not computed.
    by_test = [table.weight(rho or None, gamma or None) for rho, gamma in pairs]
    for users_weight in map(table.users_weight, own):
        # The integral for the p-value holds only for tests that are positively correlated.
        by_test.append(jnp.where(users_weight < 0, jnp.nan, users_weight))
    weight = jnp.stack(by_test)  # (tests, rows)
    excess = table.events[1] - table.deaths * table.share[1]
    scores = jnp.sum(weight * excess[None, :], axis=1)

    variance = table.spread * table.share[0] * table.share[1]
    model_cov = jnp.sum(weight[:, None, :] * weight[None, :, :] * variance[None, None, :], axis=2)
    factors_of_group_1 = jnp.stack([jnp.zeros_like(weight), weight], axis=1)
    cov = either(robust, lambda: robust_covariance(data, 2, factors_of_group_1), model_cov)

    sd = jnp.sqrt(jnp.where(jnp.diagonal(cov) > 0, jnp.diagonal(cov), jnp.nan))
    z = scores / sd
    correlation = cov / (sd[:, None] * sd[None, :])
    return MaxCombo(
        z,
        correlation,
        p_value=maximum_tail(jnp.max(jnp.abs(z)), correlation, two_sided=True),
        p_longer=maximum_tail(jnp.max(-z), correlation, two_sided=False),
        p_shorter=maximum_tail(jnp.max(z), correlation, two_sided=False),
        # The expected deaths add up to the observed, and are NaN for bad data even if nobody died.
        events=jnp.sum(table.deaths * table.share[0]) + jnp.sum(table.deaths * table.share[1]),
    )


@routine("pairs", "own")
def _maxcombo(data: RankData, pairs: ExponentPairs, own: tuple[TimeWeight, ...]) -> MaxCombo:
    return most_extreme(data, pairs, are_fractional(data.weights), own)


def maxcombo(
    time: ArrayLike,
    event: ArrayLike,
    group: ArrayLike,
    *,
    rho: Sequence[float] = (0, 0, 1, 1),
    gamma: Sequence[float] = (0, 1, 0, 1),
    strata: Array | None = None,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    order: Array | None = None,
    time_weight: WeightFunction | Sequence[WeightFunction] | None = None,
) -> MaxCombo:
    """Compare two groups by the most extreme of several weighted log-rank tests.

    Test i gives each time the weight W_i = S(t-)^rho[i] (1 - S(t-))^gamma[i], where S is the pooled
    Kaplan-Meier curve. At a time with d deaths among r at risk, let group 1 have d_1 of the deaths
    and the share p of those at risk. Then

        U_i = sum W_i (d_1 - d p)
        cov(U_i, U_j) = sum W_i W_j p (1 - p) d (r - d)/(r - 1)

    and z_i = U_i/sd(U_i). The p-value is the chance that normal variables with the z's correlation
    have so extreme a maximum (Lee, 1996; Karrison, 2016).

    Args:
        time: When each row died or was censored, (n,).
        event: 1 for a death and 0 for a censoring, (n,).
        group: Each row's group, 0 or 1, (n,).
        rho: Each test's exponent for early differences: up to 8 plain numbers, each 0 or more.
        gamma: Each test's exponent for late differences, in a list as long as ``rho``. The defaults
            are the log-rank test and tests for late, early and middle differences.
        strata: Each row's stratum as an integer, (n,). Rows are compared only within a stratum. By
            default there is one.
        weights: Case weights, (n,); by default 1. Whole weights count repeated rows. If any is
            fractional, the covariance is robust and takes each row as one subject.
        entry: When each row came under observation, (n,); by default from the start.
        order: The order that sorts the times (followed by the entries) by stratum and then by time,
            if it is already known.
        time_weight: A weight of your own, as ``logrank`` takes it, or a list of them. Each adds a
            test after those of ``rho`` and ``gamma``, up to 8 in all, and must not be negative.

    Returns:
        Each test's ``z``, their ``correlation``, the two-sided ``p_value``, and the one-sided
        ``p_longer`` and ``p_shorter``. The p-values are NaN if any of the tests has no variance, or
        if any value is missing or out of range.

    >>> test = maxcombo(jnp.arange(1.0, 9), jnp.ones(8), jnp.array([0, 0, 0, 1, 0, 1, 1, 1]))
    >>> round(float(test.z[0]), 2), round(float(test.p_longer), 2)
    (-2.22, 0.03)
    """
    pairs = exponent_pairs(rho, gamma)
    data = RankData(time, event, group, strata, weights, entry, order)
    return _maxcombo(data, pairs=pairs, own=own_tests(time_weight, pairs))

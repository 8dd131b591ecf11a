"""The max-combo test: the largest of several Fleming-Harrington statistics."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.nonparametric.logrank import RankData, rank_failure, rank_table, robust_covariance
from jaxsurv.core.numerics.normal_maximum import maximum_tail
from jaxsurv.core.routines import routine
from jaxsurv.core.weighting import Robust, are_fractional, either
from jaxsurv.errors import InputError

_MOST_WEIGHTS = 8


class MaxCombo(NamedTuple):
    """Each weighted log-rank z, their correlation, and the p-values of the most extreme."""

    z: Array
    correlation: Array
    p_value: Array
    p_longer: Array  # one-sided, for group 1 living longer than group 0
    p_shorter: Array
    events: Array

    def _failure(self) -> tuple[Array, dict[int, str]]:
        return rank_failure(self.events, jnp.sum(self.z, axis=-1), 2)


def exponent_pairs(rho: Sequence[float], gamma: Sequence[float]) -> tuple[tuple[Any, Any], ...]:
    """Checked, and with whole exponents as ints, whose powers are quick."""
    try:
        pairs = list(zip(rho, gamma, strict=True))
    except (TypeError, ValueError):
        pairs = []
    sound = all(isinstance(a, Real) and 0 <= float(a) < jnp.inf for pair in pairs for a in pair)
    if not sound or not 0 < len(pairs) <= _MOST_WEIGHTS:
        raise InputError(
            f"rho and gamma must be lists of one length, up to {_MOST_WEIGHTS}, of numbers from 0."
        )
    return tuple(tuple(int(a) if a == int(a) else float(a) for a in pair) for pair in pairs)  # type: ignore[misc]


def most_extreme(data: RankData, pairs: Sequence[tuple[float, float]], robust: Robust) -> MaxCombo:
    """``maxcombo`` for a caller that has decided whether the covariance is robust."""
    table = rank_table(data, 2)
    weight = jnp.stack([table.weight(rho or None, gamma or None) for rho, gamma in pairs])
    excess = jnp.sum(weight * (table.events[1] - table.deaths * table.share[1])[None, :], axis=1)
    variance = table.spread * table.share[0] * table.share[1]
    cov = jnp.sum(weight[:, None, :] * weight[None, :, :] * variance[None, None, :], axis=2)
    of_group_1 = jnp.stack([jnp.zeros_like(weight), weight], axis=1)
    cov = either(robust, lambda: robust_covariance(data, 2, of_group_1), cov)
    sd = jnp.sqrt(jnp.where(jnp.diagonal(cov) > 0, jnp.diagonal(cov), jnp.nan))
    z, correlation = excess / sd, cov / (sd[:, None] * sd[None, :])
    return MaxCombo(
        z,
        correlation,
        maximum_tail(jnp.max(jnp.abs(z)), correlation, two_sided=True),
        maximum_tail(jnp.max(-z), correlation, two_sided=False),
        maximum_tail(jnp.max(z), correlation, two_sided=False),
        jnp.sum(table.deaths * table.share[0]) + jnp.sum(table.deaths * table.share[1]),
    )


@routine("pairs")
def _maxcombo(data: RankData, pairs: Sequence[tuple[float, float]]) -> MaxCombo:
    return most_extreme(data, pairs, are_fractional(data.weights))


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
) -> MaxCombo:
    """Compare groups 0 and 1 by the most extreme of the log-rank tests with those exponents.

    The p-values come from the statistics' joint normal law (Lee, 1996; Karrison, 2016). The other
    arguments are those of ``logrank``.

    >>> test = maxcombo(jnp.arange(1.0, 9), jnp.ones(8), jnp.array([0, 0, 0, 1, 0, 1, 1, 1]))
    >>> round(float(test.z[0]), 2), round(float(test.p_longer), 2)
    (-2.22, 0.03)
    """
    pairs = exponent_pairs(rho, gamma)
    return _maxcombo(RankData(time, event, group, strata, weights, entry, order), pairs=pairs)

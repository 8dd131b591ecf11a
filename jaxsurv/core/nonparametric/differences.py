"""Two groups' difference in restricted mean, or in survival at a time.

``difference_between`` and ``survival_at`` take NumPy arrays too, and serve ``js.kaplan_meier``'s
tables as well as the two estimators at the end.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import per_row
from jaxsurv.core.delta import Wald
from jaxsurv.core.nonparametric.kaplan_meier import ProductLimit, curve_at_slots, survival_se_at
from jaxsurv.core.nonparametric.risk_sets import (
    Slots,
    checked_weights,
    find_slots,
    ratio,
    tie_width,
)
from jaxsurv.core.numerics.numpy_or_jax import library_of, upper_p_value
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import take
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import routine, unless
from jaxsurv.core.weighting import are_fractional, either

_UNUSABLE = "a group is not numbered 0 or 1, or a time, event or weight is missing or out of range"
_ENDS_EARLY = "a group is not followed up to the time asked for"


class Difference(Wald):
    """Group 1's value less group 0's, so ``z`` is positive if group 1 lives longer.

    Attributes:
        estimate: The difference.
        se: Its standard error.
    """

    @property
    def p_longer(self) -> Array:
        """The one-sided p-value for group 1 living longer than group 0."""
        return upper_p_value(self.z)

    @property
    def p_shorter(self) -> Array:
        """The one-sided p-value for group 1 dying sooner."""
        return upper_p_value(-self.z)


def difference_between(reference: Wald, other: Wald) -> Difference:
    """``other`` less ``reference``. They are independent, so their variances add."""
    xp = library_of(reference, other)
    return Difference(other.estimate - reference.estimate, xp.hypot(reference.se, other.se))


def survival_at(curve: ProductLimit, times: ArrayLike) -> Wald:
    """S at those times, with its error. A curve that is at 0 adds no error to a difference."""
    survival = curve.at(times)
    xp = library_of(survival)
    return Wald(survival, xp.where(survival == 0, 0.0, survival_se_at(curve, survival, times)))


class _Reading(NamedTuple):
    """A number that is read from a curve."""

    value: Array
    se: Array  # from Greenwood's formula
    slopes: Array  # its derivative in the step of ln S at each slot


# Reads a number from a curve, at or up to a time.
_Measure = Callable[[ProductLimit, Array], _Reading]


def _survival(curve: ProductLimit, at: Array) -> _Reading:
    survival, se = survival_at(curve, at)
    return _Reading(survival, se, slopes=jnp.where(curve.time <= at + tie_width(at), survival, 0.0))


def _restricted_mean(curve: ProductLimit, tau: Array) -> _Reading:
    mean, se = curve.restricted_mean(tau)
    return _Reading(mean, se, slopes=curve.areas(tau))


def _robust_error(
    curve: ProductLimit, slopes: Array, slots: Slots, event: Array, weights: Array
) -> Array:
    """The infinitesimal jackknife: a row's influence is its death less its expected deaths.

    One number needs only one influence for each row, so this is less work than the robust variance
    of a whole curve.
    """
    effect_of_death = ratio(slopes, curve.at_risk - curve.events)
    expected = running_sum(effect_of_death * ratio(curve.events, curve.at_risk))
    influence = event * take(effect_of_death, slots.exit) - take(expected, slots.exit)
    if slots.entry is not None:  # no death was expected of a row before it entered
        influence += take(expected, slots.entry)
    return jnp.sqrt(jnp.sum((weights * influence) ** 2))


@routine("measure")
def _compare(
    time: Array,
    event: Array,
    group: Array,
    weights: Array | None,
    entry: Array | None,
    at: Array,
    fractional: Array | None,
    measure: _Measure,
) -> tuple[Array, Array, Array, Array]:
    """The difference and its error; whether the data are unusable; and whether they end too soon.

    ``fractional`` is None if the weights are known to be whole, as a plain False would be traced.
    """
    robust = False if fractional is None else fractional
    # The groups share one sort. In each one's curve, the other's rows have no weight.
    slots = find_slots(time, entry)
    weights = checked_weights(time, event, weights, entry)

    def read_group(label: int) -> tuple[Wald, Array]:
        group_weights = jnp.where(group == label, weights, 0.0)
        curve = curve_at_slots(slots, event, group_weights)
        ends_early = (at - tie_width(at) > curve.last_time()) & (curve.survival[-1] > 0)
        reading = measure(curve, at)
        robust_error = partial(_robust_error, curve, reading.slopes, slots, event, group_weights)
        return Wald(reading.value, either(robust, robust_error, reading.se)), ends_early

    first, first_ends_early = read_group(0)
    second, second_ends_early = read_group(1)
    unusable = jnp.any(((group != 0) & (group != 1)) | jnp.isnan(weights))
    estimate, se = difference_between(first, second)
    return estimate, se, unusable, first_ends_early | second_ends_early


def _difference(
    measure: _Measure,
    at: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    group: ArrayLike,
    weights: ArrayLike | None,
    entry: ArrayLike | None,
) -> Difference:
    """Compare the groups at one time or at each of several, and mark what cannot be known."""
    time = as_float(time)
    at = jnp.asarray(at, time.dtype)
    died, label, case_weights, entry_time = per_row(
        time, event=event, group=group, weights=weights, entry=entry
    )
    robust = are_fractional(weights)
    fractional = None if isinstance(robust, bool) else robust

    def compare(at: Array) -> Difference:
        estimate, se, unusable, ends_early = _compare(
            time, died, label, case_weights, entry_time, at, fractional, measure=measure
        )
        estimate = unless(unusable, _UNUSABLE, estimate)
        estimate = unless(ends_early, _ENDS_EARLY, estimate)
        return Difference(estimate, jnp.where(jnp.isnan(estimate), jnp.nan, se))

    return compare(at) if at.ndim == 0 else jax.vmap(compare)(at)


def restricted_mean_difference(
    time: ArrayLike,
    event: ArrayLike,
    group: ArrayLike,
    tau: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> Difference:
    """The area under group 1's Kaplan-Meier curve up to ``tau``, less group 0's.

    Each area estimates the mean of min(T, tau). Its variance is sum A^2 d/(r (r - d)), where d of r
    at risk die at a time and A is the area from then to ``tau`` (Kaplan and Meier, 1958). The
    variance of the difference is the sum of the two groups'.

    Args:
        time: When each row died or was censored, (n,).
        event: 1 for a death and 0 for a censoring, (n,).
        group: Each row's group, 0 or 1, (n,).
        tau: The horizon, or a list of horizons.
        weights: Case weights, (n,); by default 1. Whole weights count repeated rows. If any is
            fractional, as propensity weights are, the error is robust and takes each row as one
            subject.
        entry: When each row came under observation, (n,); by default from the start.

    Returns:
        The ``estimate`` and its ``se``, in the shape of ``tau``, with ``z``, ``interval()`` and the
        p-values. They are NaN if a group's follow-up ends before ``tau`` with survivors, or if any
        value is missing or out of range.

    >>> arm = jnp.array([0, 0, 1, 1])
    >>> float(restricted_mean_difference(jnp.arange(1.0, 5), jnp.ones(4), arm, 3.5).estimate)
    1.75
    """
    return _difference(_restricted_mean, tau, time, event, group, weights, entry)


def survival_difference(
    time: ArrayLike,
    event: ArrayLike,
    group: ArrayLike,
    at: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> Difference:
    """Group 1's Kaplan-Meier estimate at a time, less group 0's.

    Each estimate has the variance S^2 sum d/(r (r - d)), over the times so far at which d of r at
    risk die (Greenwood, 1926). The variance of the difference is the sum of the two groups'.

    Args:
        time: When each row died or was censored, (n,).
        event: 1 for a death and 0 for a censoring, (n,).
        group: Each row's group, 0 or 1, (n,).
        at: The time at which to compare the curves, or a list of times.
        weights: Case weights, (n,); by default 1. Whole weights count repeated rows. If any is
            fractional, as propensity weights are, the error is robust and takes each row as one
            subject.
        entry: When each row came under observation, (n,); by default from the start.

    Returns:
        The ``estimate`` and its ``se``, in the shape of ``at``, with ``z``, ``interval()`` and the
        p-values. They are NaN if a group's follow-up ends before ``at`` with survivors, or if any
        value is missing or out of range.
    """
    return _difference(_survival, at, time, event, group, weights, entry)

"""Two groups' difference in restricted mean, or in survival at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import per_row
from jaxsurv.core.delta import Wald
from jaxsurv.core.nonparametric.kaplan_meier import (
    ProductLimit,
    checked_weights,
    curve_at_slots,
    step_values,
)
from jaxsurv.core.nonparametric.risk_sets import Slots, find_slots, ratio, tie_width
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import take
from jaxsurv.core.numerics.special import as_float, normal_tail
from jaxsurv.core.routines import routine, unless
from jaxsurv.core.weighting import are_fractional, either


class Difference(Wald):
    """Group 1's value less group 0's, so ``z`` is positive if group 1 lives longer."""

    @property
    def p_longer(self) -> Array:
        """The one-sided p-value for group 1 living longer than group 0."""
        return normal_tail(self.z)

    @property
    def p_shorter(self) -> Array:
        """The one-sided p-value for group 1 dying sooner."""
        return normal_tail(-self.z)


class _Measure(NamedTuple):
    """A number that is read from a curve."""

    value: Array
    se: Array  # from Greenwood's formula
    slopes: Array  # its derivative in the step of ln S at each time


def _survival(curve: ProductLimit, at: Array) -> _Measure:
    s = curve.at(at)
    se = jnp.where(s == 0, 0.0, s * jnp.sqrt(step_values(curve.time, curve.greenwood, at, 0)))
    return _Measure(s, se, jnp.where(curve.time <= at + tie_width(at), s, 0.0))


def _restricted_mean(curve: ProductLimit, tau: Array) -> _Measure:
    return _Measure(*curve.restricted_mean(tau), curve.areas(tau))


def _robust_error(
    curve: ProductLimit, slopes: Array, slots: Slots, event: Array, weights: Array
) -> Array:
    """The infinitesimal jackknife: a row's influence is its death less its expected deaths."""
    of_a_death = ratio(slopes, curve.at_risk - curve.events)
    expected = running_sum(of_a_death * ratio(curve.events, curve.at_risk))
    influence = event * take(of_a_death, slots.exit) - take(expected, slots.exit)
    if slots.entry is not None:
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
    measure: Callable[[ProductLimit, Array], _Measure],
) -> tuple[Array, Array, Array, Array]:
    """The difference and its error; whether the data are unusable; whether they end too soon.

    ``fractional`` is None if the weights are known to be whole.
    """
    robust = False if fractional is None else fractional
    slots, mass = find_slots(time, entry), checked_weights(time, event, weights, entry)
    found = []
    for label in (0, 1):
        in_group = jnp.where(group == label, mass, 0.0)
        curve = curve_at_slots(slots, event, in_group)
        ended = (at - tie_width(at) > curve.last_time()) & (curve.survival[-1] > 0)
        value, se, slopes = measure(curve, at)
        se = either(robust, partial(_robust_error, curve, slopes, slots, event, in_group), se)
        found.append((value, se, ended))
    values, errors, early = zip(*found, strict=True)
    unusable = jnp.any((group != 0) & (group != 1) | jnp.isnan(mass))
    return values[1] - values[0], jnp.hypot(*errors), unusable, early[0] | early[1]


def _difference(measure: Any, at: Any, time: Any, **columns: Any) -> Difference:
    time = as_float(time)
    at, rows = jnp.asarray(at, time.dtype), per_row(time, **columns)
    robust = are_fractional(columns["weights"])
    fractional = None if robust is False else robust

    def compare(at: Array) -> Difference:
        estimate, se, unusable, early = _compare(time, *rows, at, fractional, measure=measure)  # type: ignore
        why = (
            "a group is not numbered 0 or 1, or a time, event or weight is missing or out of range"
        )
        estimate = unless(unusable, why, estimate)
        estimate = unless(early, "a group is not followed up to the time asked for", estimate)
        return Difference(estimate, jnp.where(jnp.isnan(estimate), jnp.nan, se))

    return jax.vmap(compare)(at) if at.ndim else compare(at)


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

    It is NaN if a group's follow-up ends before ``tau`` with survivors. ``tau`` may be a list.
    Whole ``weights`` count repeated rows. If any is fractional, as propensity weights are, the
    error is robust and takes each row as one subject. ``entry`` is when each came under
    observation.

    >>> arm = jnp.array([0, 0, 1, 1])
    >>> float(restricted_mean_difference(jnp.arange(1.0, 5), jnp.ones(4), arm, 3.5).estimate)
    1.75
    """
    columns = {"event": event, "group": group, "weights": weights, "entry": entry}
    return _difference(_restricted_mean, tau, time, **columns)


def survival_difference(
    time: ArrayLike,
    event: ArrayLike,
    group: ArrayLike,
    at: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> Difference:
    """Group 1's Kaplan-Meier estimate at a time less group 0's.

    The rest is as for ``restricted_mean_difference``.
    """
    columns = {"event": event, "group": group, "weights": weights, "entry": entry}
    return _difference(_survival, at, time, **columns)

"""Two groups' difference in restricted mean, or in survival at a time."""

from collections.abc import Callable
from typing import Any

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
from jaxsurv.core.nonparametric.risk_sets import find_slots, tie_width
from jaxsurv.core.numerics.special import as_float, normal_tail
from jaxsurv.core.routines import routine, unless
from jaxsurv.storage.pickles import pickled


@pickled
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


def _survival(curve: ProductLimit, at: Array) -> tuple[Array, Array]:
    s = curve.at(at)
    return s, jnp.where(s == 0, 0.0, s * jnp.sqrt(step_values(curve.time, curve.greenwood, at, 0)))


def _restricted_mean(curve: ProductLimit, tau: Array) -> tuple[Array, Array]:
    return curve.restricted_mean(tau)


@routine("measure")
def _compare(
    time: Array,
    event: Array,
    group: Array,
    weights: Array | None,
    entry: Array | None,
    at: Array,
    measure: Callable[..., tuple[Array, Array]],
) -> tuple[Array, Array, Array, Array]:
    """The difference and its error; whether the data are unusable; whether they end too soon."""
    slots, mass = find_slots(time, entry), checked_weights(time, event, weights, entry)
    found = []
    for label in (0, 1):
        curve = curve_at_slots(slots, event, jnp.where(group == label, mass, 0.0))
        ended = (at - tie_width(at) > curve.last_time()) & (curve.survival[-1] > 0)
        found.append((*measure(curve, at), ended))
    values, errors, early = zip(*found, strict=True)
    unusable = jnp.any((group != 0) & (group != 1) | jnp.isnan(mass))
    return values[1] - values[0], jnp.hypot(*errors), unusable, early[0] | early[1]


def _difference(measure: Any, at: Any, time: Any, **columns: Any) -> Difference:
    time = as_float(time)
    at, rows = jnp.asarray(at, time.dtype), per_row(time, **columns)

    def compare(at: Array) -> Difference:
        estimate, se, unusable, early = _compare(time, *rows, at, measure=measure)  # type: ignore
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

    It is NaN if a group's follow-up ends before ``tau`` with survivors. Weights count as repeated
    rows. ``tau`` may be a list.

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
    """Group 1's Kaplan-Meier estimate at a time less group 0's, with Greenwood's errors.

    The rest is as for ``restricted_mean_difference``.
    """
    columns = {"event": event, "group": group, "weights": weights, "entry": entry}
    return _difference(_survival, at, time, **columns)

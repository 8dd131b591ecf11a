"""The Kaplan-Meier and Nelson-Aalen estimators, with quantiles and the restricted mean."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import labels_per_row, per_row
from jaxsurv.core.nonparametric.risk_sets import Slots, find_slots, ratio, tally, tie_width, usable
from jaxsurv.core.nonparametric.robust import robust_variance
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import count_until, shifted, take
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import routine
from jaxsurv.errors import InputError
from jaxsurv.storage.pickles import pickled


def step_values(times: Array, values: Array, at: ArrayLike, before: float) -> Array:
    """A right-continuous step function at ``at``. It is ``before`` ahead of the first step."""
    at = jnp.asarray(at, times.dtype)
    reach = jnp.where(jnp.isinf(at), at, at + tie_width(at))
    index = count_until(times, reach)
    found = jnp.where(index > 0, values[jnp.maximum(index - 1, 0)], before)
    return jnp.where(jnp.isnan(at) | jnp.isnan(values[0]), jnp.nan, found)


def crossing(times: Array, survival: Array, last: Array, probability: ArrayLike) -> Array:
    """When a curve first reaches 1 - probability: the middle of a flat stretch at that level."""
    level, slack = 1 - jnp.asarray(probability, times.dtype), jnp.finfo(times.dtype).eps ** 0.5
    reaches = jnp.min(jnp.where(survival <= level + slack, times, jnp.inf))
    leaves = jnp.min(jnp.where(survival < level - slack, times, jnp.inf))
    middle = 0.5 * (reaches + jnp.where(level > 0, jnp.minimum(leaves, last), reaches))
    return jnp.where(reaches < jnp.inf, middle, jnp.nan)


@pickled
class ProductLimit(NamedTuple):
    """Estimates at each distinct time. Unused slots at the end have infinite time."""

    time: Array
    at_risk: Array
    events: Array
    censored: Array
    survival: Array
    greenwood: Array  # the variance of ln S; infinite once S is 0
    cumulative_hazard: Array  # Nelson-Aalen
    hazard_variance: Array

    def at(self, times: ArrayLike) -> Array:
        """S at any times. It stays at its last value beyond the data."""
        return step_values(self.time, self.survival, times, 1.0)

    def jumps(self) -> Array:
        """The probability that the estimate puts on each time."""
        return shifted(self.survival, 1.0) * ratio(self.events, self.at_risk)

    def last_time(self) -> Array:
        """The largest observed time."""
        return jnp.max(jnp.where(self.events + self.censored > 0, self.time, -jnp.inf))

    def quantile(self, probability: ArrayLike = 0.5) -> Array:
        """The time by which that share has died; NaN if the curve never falls so far."""
        return crossing(self.time, self.survival, self.last_time(), probability)

    def areas(self, tau: ArrayLike) -> Array:
        """The area under S from each time to ``tau``."""
        ends = jnp.minimum(shifted(self.time, jnp.inf, left=True), tau)
        return running_sum(self.survival * (ends - jnp.minimum(self.time, tau)), reverse=True)

    def restricted_mean(self, tau: ArrayLike) -> tuple[Array, Array]:
        """E min(T, tau) and its standard error."""
        areas = self.areas(tau)
        variance = ratio(self.events, self.at_risk * (self.at_risk - self.events))
        return jnp.minimum(self.time[0], tau) + areas[0], jnp.sqrt(jnp.sum(areas**2 * variance))

    def _failure(self) -> tuple[Array, dict[int, str]]:
        return jnp.isnan(self.survival[..., 0]), {1: Status.INVALID_DATA.message}


def from_counts(time: Array, at_risk: Array, events: Array, censored: Array) -> ProductLimit:
    """S = prod (1 - d/r), var ln S = sum d/(r (r - d)), H = sum d/r, var H = sum d/r^2."""
    hazard = ratio(events, at_risk)
    survival = jnp.cumprod(1 - jnp.minimum(hazard, 1.0))
    greenwood = jnp.where(survival == 0, jnp.inf, running_sum(ratio(hazard, at_risk - events)))
    cumulative, variance = running_sum(hazard), running_sum(ratio(hazard, at_risk))
    return ProductLimit(time, at_risk, events, censored, survival, greenwood, cumulative, variance)


def reversed_roles(curve: ProductLimit) -> ProductLimit:
    """The censoring distribution's estimate. Deaths come before censorings at the same time."""
    return from_counts(curve.time, curve.at_risk - curve.events, curve.censored, curve.events)


def checked_weights(time: Array, event: Array, weights: Array | None, entry: Array | None) -> Array:
    """The weights, or NaN if any row is unusable, so that bad data cannot give a number."""
    given = jnp.ones_like(time) if weights is None else weights
    return jnp.where(usable(time, event, weights, entry), given, jnp.nan)


def curve_at_slots(slots: Slots, event: Array, weights: Array) -> ProductLimit:
    """The estimate from rows whose slots are known."""
    return from_counts(slots.time, *tally(slots, event, weights))


def robust(
    curve: ProductLimit, slots: Slots, event: Array, weights: Array, cluster: Any, factor: Array
) -> Array:
    """The robust variance of a sum of ``factor`` times the errors in the deaths, at each time."""
    part = event * take(factor, slots.exit), factor * ratio(curve.events, curve.at_risk), 1.0
    return robust_variance(slots, weights, cluster, [part])


@routine("censoring")
def kaplan_meier(
    time: ArrayLike,
    event: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    censoring: bool = False,
    order: Array | None = None,
    cluster: ArrayLike | None = None,
) -> ProductLimit:
    """Kaplan and Meier's survival curve, with Nelson and Aalen's cumulative hazard.

    With ``censoring`` the curve is that of the censoring times. Weights count as repeated rows.
    ``order`` is the argsort of the times (followed by the entries), if it is already known. With
    ``cluster``, labels such as a subject's, the variances are the infinitesimal jackknife's.

    >>> float(kaplan_meier(jnp.arange(1.0, 7), jnp.ones(6)).quantile(0.5))
    3.5
    """
    time = as_float(time)
    event, mass, start = per_row(time, event=event, weights=weights, entry=entry)
    slots = find_slots(time, start, order=order)
    curve = curve_at_slots(slots, event, mass := checked_weights(time, event, mass, start))
    if cluster is None:
        return reversed_roles(curve) if censoring else curve
    if censoring:
        raise InputError("censoring=True takes neither clusters nor fractional weights.")
    labels = labels_per_row(time, cluster)
    of_log, of_hazard = (
        robust(curve, slots, event, mass, labels, ratio(jnp.ones_like(size), size))
        for size in (curve.at_risk - curve.events, curve.at_risk)
    )
    return curve._replace(
        greenwood=jnp.where(curve.survival == 0, jnp.inf, of_log), hazard_variance=of_hazard
    )

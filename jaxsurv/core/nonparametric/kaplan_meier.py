"""The Kaplan-Meier and Nelson-Aalen estimators, with quantiles and the restricted mean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import labels_per_row, per_row
from jaxsurv.core.nonparametric.risk_sets import Slots, find_slots, ratio, tally, tie_width, usable
from jaxsurv.core.nonparametric.robust import Influences
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import count_until, shifted, take
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import routine
from jaxsurv.core.weighting import Robust, are_fractional, either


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


@jax.tree_util.register_pytree_node_class
class RobustCurve(ProductLimit):
    """A curve whose variances may be robust, with what the error of its area then needs.

    Let U be the error in -ln S, and B the same with each step multiplied by the area up to it. If A
    is the area up to tau, its error is B - A U. ``moments`` holds var U, cov(U, B) and var B at
    each time. It is not an item of the tuple, which unpacks as any other curve does.
    """

    moments: Array

    def __new__(cls, curve: ProductLimit, moments: Array) -> "RobustCurve":
        self = tuple.__new__(cls, curve)
        self.moments = moments
        return self

    def restricted_mean(self, tau: ArrayLike) -> tuple[Array, Array]:
        """E min(T, tau) and its standard error."""
        area = self.areas(tau)[0]
        variances = area**2 * self.moments[0] - 2 * area * self.moments[1] + self.moments[2]
        variance = jnp.maximum(step_values(jnp.asarray(self.time), variances, tau, 0.0), 0.0)
        return jnp.minimum(self.time[0], tau) + area, jnp.sqrt(variance)

    def _replace(self, **changes: Array) -> "RobustCurve":  # type: ignore[override, misc]
        return RobustCurve(ProductLimit(*self)._replace(**changes), self.moments)

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        """For JAX, which maps over the moments too."""
        return (*self, self.moments), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Array, ...]) -> "RobustCurve":
        """The inverse of ``tree_flatten``."""
        return cls(ProductLimit(*leaves[:-1]), leaves[-1])

    def _to_stored(self) -> dict[str, object]:
        return {"curve": ProductLimit(*self), "moments": self.moments}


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


def _areas_so_far(curve: ProductLimit) -> Array:
    """The area under S from the first time to each time."""
    used = curve.time < jnp.inf
    time = jnp.where(used, curve.time - curve.time[0], 0.0)
    widths = jnp.where(used, time - shifted(time, 0.0), 0.0)
    return running_sum(shifted(curve.survival, 1.0) * widths)


def _with_robust_variances(
    curve: ProductLimit,
    slots: Slots,
    jumps: Array,
    weights: Array,
    cluster: Array | None,
    robust: Robust,
) -> RobustCurve:
    """``jumps`` is what each row adds to the events, less those expected, as it leaves."""
    hazard, area = ratio(curve.events, curve.at_risk), _areas_so_far(curve)
    ones = jnp.ones_like(hazard)
    # What one more event at a time adds to -ln S, to B, and to the cumulative hazard.
    of_log = ratio(ones, curve.at_risk - curve.events)
    factors = of_log, area * of_log, ratio(ones, curve.at_risk)
    parts = [(jumps * take(factor, slots.exit), factor * hazard) for factor in factors]
    influences = Influences(slots, weights, cluster, parts)
    # Each names one of the three parts, with a coefficient of 1: U, B, and the cumulative hazard.
    u, b, h = {0: 1.0}, {1: 1.0}, {2: 1.0}

    def robust_moments() -> Array:
        return jnp.stack(
            [influences.variance(u), influences.covariance(u, b), influences.variance(b)]
        )

    greenwood = hazard * of_log
    model_moments = running_sum(jnp.stack([greenwood, greenwood * area, greenwood * area**2]))
    moments = either(robust, robust_moments, model_moments)
    curve = curve._replace(
        greenwood=jnp.where(curve.survival == 0, jnp.inf, moments[0]),
        hazard_variance=either(robust, lambda: influences.variance(h), curve.hazard_variance),
    )
    return RobustCurve(curve, moments)


def estimate_curve(
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    order: Array | None = None,
    *,
    censoring: bool,
    robust: Robust,
) -> ProductLimit:
    """``kaplan_meier`` for a caller that has decided whether the variances are robust."""
    time = as_float(time)
    died, mass, start = per_row(time, event=event, weights=weights, entry=entry)
    slots, mass = find_slots(time, start, order=order), checked_weights(time, died, mass, start)
    curve = curve_at_slots(slots, died, mass)
    curve = reversed_roles(curve) if censoring else curve
    if robust is False:
        return curve
    jumps = died
    if censoring:  # one who dies is not at risk of censoring then, so that drift is given back
        jumps = 1 - died + died * take(ratio(curve.events, curve.at_risk), slots.exit)
    return _with_robust_variances(curve, slots, jumps, mass, labels_per_row(time, cluster), robust)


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

    With ``censoring`` the curve is that of the censoring times. ``order`` is the argsort of the
    times (followed by the entries), if it is already known. Whole ``weights`` count repeated rows.
    With a fractional weight, or with ``cluster`` (labels such as a subject's), the variances are
    the infinitesimal jackknife's, in which each row or cluster is one subject.

    >>> float(kaplan_meier(jnp.arange(1.0, 7), jnp.ones(6)).quantile(0.5))
    3.5
    """
    robust = True if cluster is not None else are_fractional(weights)
    columns = time, event, weights, entry, cluster, order
    return estimate_curve(*columns, censoring=censoring, robust=robust)

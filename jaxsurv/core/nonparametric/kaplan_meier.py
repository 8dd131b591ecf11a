"""The Kaplan-Meier and Nelson-Aalen estimators, with quantiles and the restricted mean.

``kaplan_meier``, at the end, is the way in. It finds the distinct times and the counts at each
(``risk_sets``), and ``from_counts`` holds the formulas.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import labels_per_row, per_row
from jaxsurv.core.nonparametric.risk_sets import Slots, checked_weights, find_slots, ratio, tally
from jaxsurv.core.nonparametric.robust import Influences, Part
from jaxsurv.core.nonparametric.steps import crossing, step_values
from jaxsurv.core.numerics.edges import clipped, running_product
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.numerics.numpy_or_jax import Values, library_of
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import shifted, take
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import routine
from jaxsurv.core.weight_derivatives import refusing_derivative
from jaxsurv.core.weighting import Robust, are_fractional, either


class ProductLimit(NamedTuple):
    """A survival curve. Each array has a slot for each row, or two with delayed entry.

    The distinct times come first. The unused slots after them have an infinite time and no counts,
    and repeat the last estimates.

    Attributes:
        time: The distinct times of exit and of entry, ascending.
        at_risk: r, the weight at risk at that time.
        events: d, the weight that dies then.
        censored: The weight that is censored then.
        survival: Kaplan and Meier's S.
        greenwood: The variance of ln S. It is infinite once S is 0.
        cumulative_hazard: Nelson and Aalen's H.
        hazard_variance: The variance of H.
    """

    time: Array
    at_risk: Array
    events: Array
    censored: Array
    survival: Array
    greenwood: Array
    cumulative_hazard: Array
    hazard_variance: Array

    def at(self, times: ArrayLike) -> Array:
        """Read the curve at any times.

        Args:
            times: A time, or an array of them.

        Returns:
            S, in the shape of ``times``. Beyond the data it stays at its last value.
        """
        return step_values(self.time, self.survival, times, 1.0)

    def jumps(self) -> Array:
        """The probability that the estimate puts on each slot's time: S(t-) d/r."""
        return shifted(self.survival, 1.0) * ratio(self.events, self.at_risk)

    def last_time(self) -> Array:
        """The largest time at which anyone died or was censored."""
        return jnp.max(jnp.where(self.events + self.censored > 0, self.time, -jnp.inf))

    def quantile(self, probability: ArrayLike = 0.5) -> Array:
        """The time by which a share of the subjects has died.

        Args:
            probability: That share, as one number. The default gives the median.

        Returns:
            The first time at which S reaches 1 - probability, or the middle of a flat stretch at
            that level. It is NaN if the curve never falls so far. It is a step function of the
            weights, so a derivative in them is refused.
        """
        survival = refusing_derivative("A quantile of a curve", self.survival, self.time)
        return crossing(self.time, survival, self.last_time(), probability)

    def areas(self, tau: ArrayLike) -> Array:
        """The area under S from each slot's time to a horizon.

        Args:
            tau: The horizon, as one number.

        Returns:
            An area for each slot. It is 0 from ``tau`` on.
        """
        step_ends = jnp.minimum(shifted(self.time, jnp.inf, left=True), tau)
        widths = step_ends - jnp.minimum(self.time, tau)
        return running_sum(self.survival * widths, reverse=True)

    def restricted_mean(self, tau: ArrayLike) -> tuple[Array, Array]:
        """The mean of min(T, tau), which is the area under S from 0 to ``tau``.

        Its variance is sum A^2 d/(r (r - d)), where A is the area from each time to ``tau``
        (Kaplan and Meier, 1958).

        Args:
            tau: The horizon, as one number.

        Returns:
            The mean and its standard error.
        """
        areas = self.areas(tau)
        greenwood_steps = ratio(self.events, self.at_risk * (self.at_risk - self.events))
        mean = jnp.minimum(self.time[0], tau) + areas[0]  # S is 1 until the first time
        return mean, jnp.sqrt(jnp.sum(areas**2 * greenwood_steps))

    def _failure(self) -> tuple[Array, dict[int, str]]:
        """For a study's report: a code that is 0 for a sound curve, and what other codes mean."""
        return jnp.isnan(self.survival[..., 0]), {1: Status.INVALID_DATA.message}


@jax.tree_util.register_pytree_node_class
class RobustCurve(ProductLimit):
    """A curve whose variances may be robust, with what the error of its area then needs.

    Let U be the error in -ln S, and B the same with each step multiplied by the area up to it. If A
    is the area up to tau, its error is B - A U. ``moments`` is (3, slots), and holds var U,
    cov(U, B) and var B. It is not an item of the tuple, which unpacks as any other curve does.
    """

    moments: Array

    def __new__(cls, curve: ProductLimit, moments: Array) -> RobustCurve:
        self = tuple.__new__(cls, curve)
        self.moments = moments
        return self

    def restricted_mean(self, tau: ArrayLike) -> tuple[Array, Array]:
        """The mean of min(T, tau), with the variance A^2 var U - 2 A cov(U, B) + var B.

        Args:
            tau: The horizon, as one number.

        Returns:
            The mean and its standard error.
        """
        area = self.areas(tau)[0]
        variances = area**2 * self.moments[0] - 2 * area * self.moments[1] + self.moments[2]
        variance = jnp.maximum(step_values(jnp.asarray(self.time), variances, tau, 0.0), 0.0)
        return jnp.minimum(self.time[0], tau) + area, jnp.sqrt(variance)

    def _replace(self, **changes: Array) -> RobustCurve:  # type: ignore[override, misc]
        return RobustCurve(ProductLimit(*self)._replace(**changes), self.moments)

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        """The arrays that JAX maps over, which include the moments."""
        return (*self, self.moments), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Array, ...]) -> RobustCurve:
        """The inverse of ``tree_flatten``."""
        *columns, moments = leaves
        return cls(ProductLimit(*columns), moments)

    def _to_stored(self) -> dict[str, object]:
        return {"curve": ProductLimit(*self), "moments": self.moments}


def from_counts(time: Array, at_risk: Array, events: Array, censored: Array) -> ProductLimit:
    """S = prod (1 - d/r), var ln S = sum d/(r (r - d)), H = sum d/r, and var H = sum d/r^2."""
    hazard = ratio(events, at_risk)
    survival = running_product(1 - clipped(hazard, high=1.0))
    greenwood = jnp.where(survival == 0, jnp.inf, running_sum(ratio(hazard, at_risk - events)))
    cumulative_hazard = running_sum(hazard)
    hazard_variance = running_sum(ratio(hazard, at_risk))
    return ProductLimit(
        time, at_risk, events, censored, survival, greenwood, cumulative_hazard, hazard_variance
    )


def survival_se(survival: Values, greenwood: Values) -> Values:
    """The standard error of S, which is S sqrt(var ln S). It is NaN where S is 0."""
    with np.errstate(invalid="ignore"):  # that NaN is 0 times an infinite variance
        return survival * library_of(survival, greenwood).sqrt(greenwood)


def survival_se_at(curve: ProductLimit, survival: Array, times: ArrayLike) -> Array:
    """The standard error of a curve at any ``times``, where its values are ``survival``."""
    return survival_se(survival, step_values(curve.time, curve.greenwood, times, 0))


def curve_at_slots(slots: Slots, event: Array, weights: Array) -> ProductLimit:
    """The curve, with the model's variances, of rows whose slots are known."""
    at_risk, events, censored = tally(slots, event, weights)
    return from_counts(slots.time, at_risk, events, censored)


def censoring_curve(curve: ProductLimit) -> ProductLimit:
    """G, the Kaplan-Meier curve of the censoring times in the same data.

    Deaths come before censorings at the same time, so those who die are not at risk of censoring.
    """
    at_risk = curve.at_risk - curve.events
    return from_counts(curve.time, at_risk, events=curve.censored, censored=curve.events)


def _areas_so_far(curve: ProductLimit) -> Array:
    """The area under S from the first time to each slot's time."""
    used = curve.time < jnp.inf
    elapsed = jnp.where(used, curve.time - curve.time[0], 0.0)
    widths = jnp.where(used, elapsed - shifted(elapsed, 0.0), 0.0)
    return running_sum(shifted(curve.survival, 1.0) * widths)


def _with_robust_variances(
    curve: ProductLimit,
    slots: Slots,
    counted_events: Array,
    weights: Array,
    cluster: Array | None,
    robust: Robust,
) -> RobustCurve:
    """Replace the curve's variances by the infinitesimal jackknife's, if ``robust`` holds.

    A row moves each estimate through its events less its expected events. ``counted_events`` is
    what it adds to them as it leaves, and it is expected to have d/r at each time at risk.
    """
    hazard = ratio(curve.events, curve.at_risk)
    area = _areas_so_far(curve)
    ones = jnp.ones_like(hazard)
    # What one more event at a time adds to U and B (see ``RobustCurve``), and to H.
    effect_on_u = ratio(ones, curve.at_risk - curve.events)
    effect_on_b = area * effect_on_u
    effect_on_h = ratio(ones, curve.at_risk)
    parts = [
        Part(jump=counted_events * take(effect, slots.exit), drift=effect * hazard)
        for effect in (effect_on_u, effect_on_b, effect_on_h)
    ]
    influences = Influences(slots, weights, cluster, parts)
    u, b, h = {0: 1.0}, {1: 1.0}, {2: 1.0}  # each is one of the parts alone

    def robust_moments() -> Array:
        return jnp.stack(
            [influences.variance(u), influences.covariance(u, b), influences.variance(b)]
        )

    greenwood_steps = hazard * effect_on_u
    model_moments = running_sum(
        jnp.stack([greenwood_steps, greenwood_steps * area, greenwood_steps * area**2])
    )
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
    died, case_weights, entry_time = per_row(time, event=event, weights=weights, entry=entry)
    slots = find_slots(time, entry_time, order=order)
    case_weights = checked_weights(time, died, case_weights, entry_time)
    curve = curve_at_slots(slots, died, case_weights)
    if censoring:
        curve = censoring_curve(curve)
    if robust is False:
        return curve

    counted_events = died
    if censoring:
        # One who dies is not at risk of censoring at that time, so its drift then is given back.
        counted_events = 1 - died + died * take(ratio(curve.events, curve.at_risk), slots.exit)
    labels = labels_per_row(time, cluster)
    return _with_robust_variances(curve, slots, counted_events, case_weights, labels, robust)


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
    """Estimate the survival curve and the cumulative hazard of one sample.

    With d deaths among r at risk at each time up to t,

        S(t) = prod (1 - d/r)              (Kaplan and Meier, 1958)
        var ln S(t) = sum d/(r (r - d))    (Greenwood, 1926)
        H(t) = sum d/r                     (Nelson, 1972; Aalen, 1978)
        var H(t) = sum d/r^2

    With a fractional weight or with ``cluster``, the variances are instead the infinitesimal
    jackknife's, in which each row or cluster is one subject.

    Args:
        time: When each row died or was censored, (n,).
        event: 1 for a death and 0 for a censoring, (n,).
        weights: Case weights, (n,); by default 1. Whole weights count repeated rows.
        entry: When each row came under observation, (n,); by default from the start. A row is at
            risk at t when entry < t <= time.
        censoring: Whether to estimate the curve of the censoring times instead. At a tie, deaths
            come first.
        order: The argsort of the times (followed by the entries), if it is already known.
        cluster: Numeric labels, (n,), that are equal in rows that are not independent, such as a
            subject's. By default each row stands alone.

    Returns:
        The counts and estimates at each distinct time, with the methods ``at``, ``quantile`` and
        ``restricted_mean``. The estimates are NaN if any value is missing or out of range.

    >>> float(kaplan_meier(jnp.arange(1.0, 7), jnp.ones(6)).quantile(0.5))
    3.5
    """
    robust = True if cluster is not None else are_fractional(weights)
    return estimate_curve(
        time, event, weights, entry, cluster, order, censoring=censoring, robust=robust
    )

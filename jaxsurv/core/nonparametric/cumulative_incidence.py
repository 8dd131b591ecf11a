"""Aalen and Johansen's cumulative incidence of one cause, among competing risks."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import labels_per_row, per_row
from jaxsurv.core.nonparametric.kaplan_meier import curve_at_slots
from jaxsurv.core.nonparametric.risk_sets import checked_weights, find_slots, ratio, tally
from jaxsurv.core.nonparametric.robust import Influences, Part
from jaxsurv.core.nonparametric.steps import step_values
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.numerics.numpy_or_jax import library_of
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import shifted, take
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import routine


class Incidence(NamedTuple):
    """One cause's curve. Each array has a slot for each row, or two with delayed entry.

    The distinct times come first, and the unused slots after them have an infinite time.

    Attributes:
        time: The distinct times of exit and of entry, ascending.
        at_risk: The weight that is under observation at that time, and has had no cause before it.
        events: The weight that has this cause then.
        incidence: F, the share who have had this cause so far.
        variance: The variance of F.
    """

    time: Array
    at_risk: Array
    events: Array
    incidence: Array
    variance: Array

    def at(self, times: ArrayLike) -> Array:
        """Read the curve at any times.

        Args:
            times: A time, or an array of them.

        Returns:
            The share who have had this cause by then, in the shape of ``times``.
        """
        return step_values(self.time, self.incidence, times, 0.0)

    def se_at(self, times: ArrayLike) -> Array:
        """Read the curve's error at any times.

        Args:
            times: A time, or an array of them.

        Returns:
            The standard error of ``at(times)``, in the same shape.
        """
        variance = step_values(self.time, self.variance, times, 0.0)
        return library_of(variance).sqrt(variance)

    def _failure(self) -> tuple[Array, dict[int, str]]:
        """For a study's report: a code that is 0 for a sound curve, and what other codes mean."""
        return jnp.isnan(self.incidence[..., 0]), {1: Status.INVALID_DATA.message}


def own_and_other(status: Array, cause: ArrayLike) -> tuple[Array, Array]:
    """Two columns of 0 and 1: whether each row had that cause, and whether it had another.

    The first is NaN, and so marks the data as unusable, where the status is not a whole number
    from 0 or the cause is not above 0.
    """
    is_code = (status >= 0) & (status == jnp.floor(status)) & (jnp.asarray(cause) > 0)
    this_cause = jnp.where(is_code, (status == cause).astype(status.dtype), jnp.nan)
    other_cause = ((status != cause) & (status != 0)).astype(status.dtype)
    return this_cause, other_cause


@routine()
def cumulative_incidence(
    time: ArrayLike,
    status: ArrayLike,
    cause: ArrayLike = 1,
    *,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    order: Array | None = None,
) -> Incidence:
    """Estimate the share who have had one cause by each time, when other causes compete with it.

        F(t) = sum S(s-) d/r    (Aalen and Johansen, 1978)

    The sum is over the times s up to t, at which d of r at risk have that cause. S is the
    Kaplan-Meier curve of survival free of every cause. The variance is the infinitesimal jackknife,
    in which each row, or each cluster, is one subject whatever its weight.

    Args:
        time: When each row had its first event or was censored, (n,).
        status: 0 for a censoring, and otherwise the number of the cause, (n,).
        cause: The number of the cause whose curve is wanted.
        weights: Case weights, (n,); by default 1.
        entry: When each row came under observation, (n,); by default from the start.
        cluster: Numeric labels, (n,), that are equal in rows that are not independent. By default
            each row stands alone.
        order: The argsort of the times (followed by the entries), if it is already known.

    Returns:
        The counts and estimates at each distinct time, with the methods ``at`` and ``se_at``. The
        estimates are NaN if any value is missing or out of range.

    >>> curve = cumulative_incidence(jnp.arange(1.0, 5), jnp.array([2, 0, 1, 1]))
    >>> float(curve.at(3))
    0.375
    """
    time = as_float(time)
    codes, case_weights, entry_time = per_row(time, status=status, weights=weights, entry=entry)
    this_cause, other_cause = own_and_other(codes, cause)
    case_weights = checked_weights(time, this_cause, case_weights, entry_time)
    slots = find_slots(time, entry_time, order=order)
    all_causes = curve_at_slots(slots, this_cause + other_cause, case_weights)
    at_risk = all_causes.at_risk
    _, events, _ = tally(slots, this_cause, case_weights)
    rise_per_event = ratio(shifted(all_causes.survival, 1.0), at_risk)  # S(s-)/r
    incidence = running_sum(rise_per_event * events)

    # A row moves F(t) in two ways. An event of this cause at s adds S(s-)/r. An event of any cause
    # at s lowers ln S by 1/(r - d), and so takes that share of the later rise, F(t) - F(s). The
    # term in F(t) is kept apart, so that each part is a running sum in s alone.
    effect_on_log = ratio(jnp.ones_like(rise_per_event), at_risk - all_causes.events)
    on_log_survival = Part(
        jump=(this_cause + other_cause) * take(effect_on_log, slots.exit),
        drift=effect_on_log * ratio(all_causes.events, at_risk),
    )
    on_the_rest = Part(
        jump=this_cause * take(rise_per_event, slots.exit)
        + on_log_survival.jump * take(incidence, slots.exit),
        drift=rise_per_event * ratio(events, at_risk) + on_log_survival.drift * incidence,
    )
    labels = labels_per_row(time, cluster)
    influences = Influences(slots, case_weights, labels, [on_the_rest, on_log_survival])
    variance = influences.variance({0: 1.0, 1: -incidence})
    return Incidence(all_causes.time, at_risk, events, incidence, variance)

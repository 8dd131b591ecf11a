"""Aalen and Johansen's cumulative incidence of one cause, among competing risks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import labels_per_row, per_row
from jaxsurv.core.nonparametric.kaplan_meier import checked_weights, curve_at_slots, step_values
from jaxsurv.core.nonparametric.risk_sets import find_slots, ratio, tally
from jaxsurv.core.nonparametric.robust import Influences
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import shifted, take
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import routine


class Incidence(NamedTuple):
    """Estimates at each distinct time. Unused slots at the end have infinite time."""

    time: Array
    at_risk: Array
    events: Array  # of this cause
    incidence: Array
    variance: Array

    def at(self, times: ArrayLike) -> Array:
        """The share who have had this cause by those times."""
        return step_values(self.time, self.incidence, times, 0.0)

    def se_at(self, times: ArrayLike) -> Array:
        """Its standard error."""
        return jnp.sqrt(step_values(self.time, self.variance, times, 0.0))

    def _failure(self) -> tuple[Array, dict[int, str]]:
        return jnp.isnan(self.incidence[..., 0]), {1: Status.INVALID_DATA.message}


def own_and_other(status: Array, cause: Any) -> tuple[Array, Array]:
    """Flags for that cause and for the others. The first is NaN for a status that is no code."""
    known = (status >= 0) & (status == jnp.floor(status)) & (jnp.asarray(cause) > 0)
    own = jnp.where(known, (status == cause).astype(status.dtype), jnp.nan)
    return own, ((status != cause) & (status != 0)).astype(status.dtype)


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
    """F = sum S(t-) d/r, with d the events of that cause and S the survival free of all.

    ``status`` is 0 for censoring, and otherwise a cause's number. The variance is the infinitesimal
    jackknife, in which each row, or each ``cluster``, is one subject whatever its weight.

    >>> curve = cumulative_incidence(jnp.arange(1.0, 5), jnp.array([2, 0, 1, 1]))
    >>> float(curve.at(3))
    0.375
    """
    time = as_float(time)
    status, mass, start = per_row(time, status=status, weights=weights, entry=entry)
    own, other = own_and_other(status, cause)
    mass, slots = checked_weights(time, own, mass, start), find_slots(time, start, order=order)
    every = curve_at_slots(slots, own + other, mass)
    events = tally(slots, own, mass)[1]
    each = ratio(shifted(every.survival, 1.0), every.at_risk)
    incidence = running_sum(each * events)

    # A row moves F(t) through its own cause's hazard, and by F(t) - F(s) through S at each time s.
    through = ratio(jnp.ones_like(each), every.at_risk - every.events)
    jump = (own + other) * take(through, slots.exit)
    drift = through * ratio(every.events, every.at_risk)
    direct = own * take(each, slots.exit) + jump * take(incidence, slots.exit)
    parts = [(direct, each * ratio(events, every.at_risk) + drift * incidence), (jump, drift)]
    influences = Influences(slots, mass, labels_per_row(time, cluster), parts)
    variance = influences.variance({0: 1.0, 1: -incidence})
    return Incidence(every.time, every.at_risk, events, incidence, variance)

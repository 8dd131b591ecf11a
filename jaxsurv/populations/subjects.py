"""A trial's subjects, and their data as they stood on any date.

The whole history of each subject is drawn once. A look changes nothing but the date, and the data
that could be seen on that date are computed from the history when they are asked for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.core.options import Scalar, is_known, number
from jaxsurv.errors import InputError
from jaxsurv.populations.accrual import whole_events
from jaxsurv.populations.reporting import fails_if_nan, nan_where
from jaxsurv.populations.settings import is_list, listed

# A traced number of events is rounded up, unless it is this little above a whole number.
_ROUNDING_IN_EVENTS = 1e-3


class Subjects(NamedTuple):
    """What ``recruit`` returns. ``time`` and ``event`` are the data as they stand on ``date``.

    Every array but ``date`` has shape (n,).

    Attributes:
        arm: Each subject's arm, from 0.
        entry: The date of entry, counted from the start of the trial.
        lifetime: The time from entry to the event, whether or not it is seen.
        loss: The time from entry to censoring for any reason but the analysis.
        date: The date of the analysis, which is infinite if there is none.
        event_dates: The dates of all the events that would ever be seen, in increasing order. The
            rest of the array is infinite.
        cause: The cause that ends each lifetime if risks compete, and otherwise None.
    """

    arm: Array
    entry: Array
    lifetime: Array
    loss: Array
    date: Array
    event_dates: Array
    cause: Array | None = None

    @property
    def enrolled(self) -> Array:
        """Who has entered. The others are censored at time 0."""
        return self.entry <= self.date

    @property
    def event(self) -> Array:
        """Who has been seen to have the event."""
        event_date = _event_date(self.entry, self.lifetime, self.loss)
        # The event that sets the date of a look must count in it, however the two were rounded.
        return (event_date <= self.date + tie_width(self.date)) & (event_date < jnp.inf)

    @property
    def status(self) -> Array:
        """0 for censoring, and otherwise the number of the cause that was seen."""
        return self.event * (1 if self.cause is None else self.cause)

    @property
    def time(self) -> Array:
        """The time from entry to the event or to censoring."""
        return jnp.where(self.event, self.lifetime, jnp.minimum(self.lifetime, self._follow_up()))

    def _follow_up(self) -> Array:
        """How long each subject has been followed, or would have been but for the event."""
        return jnp.minimum(self.loss, jnp.maximum(self.date - self.entry, 0.0))

    def look(self, date: Scalar | None = None, *, events: Scalar | None = None) -> "Subjects":
        """The trial at an interim analysis. Give a date, a number of events, or both.

        Args:
            date: The date of the look, counted from the start of entry.
            events: Look as soon as this many events have been seen, or on ``date`` if that comes
                first. It is a whole number from 1 to n.

        Returns:
            The same subjects, with ``date``, ``time``, ``event``, ``status`` and ``enrolled`` as
            they stood then. A look is never later than the one that it is taken from. If the
            events never come and there is no date to stop at, the date and the times are NaN, and
            a study counts the replicate as failed.
        """
        if date is None and events is None:
            raise InputError("A look needs a date, or events=.")
        when = self.date
        if date is not None:
            when = jnp.minimum(when, number("date", date, positive=True, infinite=True))
        if events is not None:
            events = whole_events(events)
            n = len(self.entry)
            if is_known(events) and events > n:
                raise InputError(f"{n} subjects cannot have {events:g} events.")
            index = jnp.ceil(events - _ROUNDING_IN_EVENTS).astype(jnp.int32) - 1
            reached = jnp.where(index < n, self.event_dates[jnp.clip(index, 0, n - 1)], jnp.inf)
            when = jnp.minimum(when, reached)
            when = nan_where((when == jnp.inf) | (index < 0), "the events were never reached", when)
        if events is not None or not is_known(date):
            when = fails_if_nan("the date of a look is NaN", when)
        return self._replace(date=when)

    def intervals(self, visits: Scalar | Sequence[Scalar]) -> tuple[Array, Array]:
        """Interval-censored data, if an event is found only at the next visit.

        A subject attends every visit until it is lost or the trial is analysed. An event after the
        last of those is not found.

        Args:
            visits: The time between visits, or a list of their times from entry. All are positive.

        Returns:
            ``(left, right)``, each of shape (n,). ``left`` is the last visit at which the subject
            was well, or 0. ``right`` is the visit that found the event, and is infinite if none
            did. Fit them with ``js.core.fit(left, 0, upper=right)``.
        """
        follow_up = self._follow_up()
        # A visit on the very last day counts, even if rounding has put it a little later.
        follow_up += 64 * jnp.finfo(follow_up.dtype).eps * follow_up
        if is_list(visits):
            left, right = _between_listed_visits(self.lifetime, follow_up, listed("visits", visits))
        else:
            gap = number("visits", visits, positive=True)
            left, right = _between_regular_visits(self.lifetime, follow_up, gap)
        # A failed draw must stay NaN, and not look like one who was censored.
        return jnp.where(jnp.isnan(self.lifetime) | jnp.isnan(follow_up), jnp.nan, left), right


def _between_listed_visits(
    lifetime: Array, follow_up: Array, visits: Sequence[Scalar]
) -> tuple[Array, Array]:
    """The attended visits on either side of each lifetime. The list may be in any order."""
    left = jnp.zeros_like(follow_up)
    right = jnp.full_like(follow_up, jnp.inf)
    for visit in visits:
        attended = number("visits", visit, positive=True) <= follow_up
        left = jnp.where(attended & (visit < lifetime), jnp.maximum(left, visit), left)
        right = jnp.where(attended & (visit >= lifetime), jnp.minimum(right, visit), right)
    return left, right


def _between_regular_visits(lifetime: Array, follow_up: Array, gap: Scalar) -> tuple[Array, Array]:
    """The attended visits on either side of each lifetime, where visit k is at the time k gap."""
    last_attended = jnp.floor(follow_up / gap)
    first_after_event = jnp.maximum(jnp.ceil(lifetime / gap), 1)
    left = gap * jnp.minimum(last_attended, first_after_event - 1)
    right = gap * first_after_event
    return left, jnp.where(first_after_event <= last_attended, right, jnp.inf)


def _event_date(entry: Array, lifetime: Array, loss: Array) -> Array:
    """The date of each event, or infinity if the subject is lost before it."""
    return jnp.where(lifetime <= loss, entry + jnp.maximum(lifetime, 0.0), jnp.inf)


def followed_to_the_end(
    arm: Array, entry: Array, lifetime: Array, loss: Array, cause: Array | None = None
) -> Subjects:
    """The subjects with no date of analysis."""
    dates = lax.stop_gradient(_event_date(entry, lifetime, loss))
    # Read as integers, floats that are not negative keep their order, and are faster to sort.
    bits = dates.view(f"int{8 * dates.dtype.itemsize}")
    in_order = lax.sort(bits, is_stable=False).view(dates.dtype)
    return Subjects(arm, entry, lifetime, loss, jnp.array(jnp.inf, dates.dtype), in_order, cause)

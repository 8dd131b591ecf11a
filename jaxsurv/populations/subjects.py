"""A trial's subjects, and their data as they stood on any date."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.core.options import is_known, number
from jaxsurv.errors import InputError
from jaxsurv.populations.accrual import whole_events
from jaxsurv.populations.reporting import nan_where
from jaxsurv.populations.settings import is_list, listed


class Subjects(NamedTuple):
    """What ``recruit`` returns. ``time`` and ``event`` are the data as they stand on ``date``."""

    arm: Array
    entry: Array  # a date
    lifetime: Array  # from entry, whether or not it is seen
    loss: Array  # from entry to censoring for any reason but the analysis
    date: Array
    event_dates: Array  # of all that would ever be seen, in order, and then infinite
    cause: Array | None = None  # of each lifetime's end, if risks compete

    @property
    def enrolled(self) -> Array:
        """Who has entered. The others are censored at time 0."""
        return self.entry <= self.date

    @property
    def event(self) -> Array:
        """Who has been seen to have the event."""
        on = _event_date(self.entry, self.lifetime, self.loss)
        return (on <= self.date + tie_width(self.date)) & (on < jnp.inf)

    @property
    def status(self) -> Array:
        """0 for censoring, and otherwise the number of the cause that was seen."""
        return self.event * (1 if self.cause is None else self.cause)

    @property
    def time(self) -> Array:
        """From entry to the event or to censoring."""
        return jnp.where(self.event, self.lifetime, jnp.minimum(self.lifetime, self._followed()))

    def _followed(self) -> Array:
        return jnp.minimum(self.loss, jnp.maximum(self.date - self.entry, 0.0))

    def look(self, date: Any = None, *, events: Any = None) -> "Subjects":
        """The trial on that date, or at that number of events, whichever comes first.

        A look is never later than this one. If the events never come and there is no date to
        stop at, the date and the times are NaN, and a study counts the replicate as failed.
        """
        if date is None and events is None:
            raise InputError("A look needs a date, or events=.")
        when = self.date
        if date is not None:
            when = jnp.minimum(when, number("date", date, positive=True, infinite=True))
        if events is not None:
            events, n = whole_events(events), len(self.entry)
            if is_known(events) and events > n:
                raise InputError(f"{n} subjects cannot have {events:g} events.")
            index = jnp.ceil(events - 1e-3).astype(jnp.int32) - 1
            reached = jnp.where(index < n, self.event_dates[jnp.clip(index, 0, n - 1)], jnp.inf)
            when = jnp.minimum(when, reached)
            when = nan_where((when == jnp.inf) | (index < 0), "the events were never reached", when)
        return self._replace(date=when)

    def intervals(self, visits: Any) -> tuple[Array, Array]:
        """``(left, right)``, if an event is found only at the next visit that the subject attends.

        ``visits`` is the time between them, or a list of their times from entry. ``right`` is
        infinite for one who was well at the last visit. Fit with ``fit(left, 0, upper=right)``.
        """
        followed = self._followed()
        followed += 64 * jnp.finfo(followed.dtype).eps * followed  # a visit on the last day counts
        if is_list(visits):
            left, right = jnp.zeros_like(followed), jnp.full_like(followed, jnp.inf)
            for visit in listed("visits", visits):
                made = number("visits", visit, positive=True) <= followed
                left = jnp.where(made & (visit < self.lifetime), jnp.maximum(left, visit), left)
                right = jnp.where(made & (visit >= self.lifetime), jnp.minimum(right, visit), right)
        else:
            gap = number("visits", visits, positive=True)
            made, first = jnp.floor(followed / gap), jnp.maximum(jnp.ceil(self.lifetime / gap), 1)
            left, right = gap * jnp.minimum(made, first - 1), gap * first
            right = jnp.where(first <= made, right, jnp.inf)
        return jnp.where(jnp.isnan(self.lifetime) | jnp.isnan(followed), jnp.nan, left), right


def _event_date(entry: Array, lifetime: Array, loss: Array) -> Array:
    return jnp.where(lifetime <= loss, entry + jnp.maximum(lifetime, 0.0), jnp.inf)


def followed_to_the_end(
    arm: Array, entry: Array, lifetime: Array, loss: Array, cause: Any = None
) -> Subjects:
    """The subjects with no date of analysis."""
    dates = lax.stop_gradient(_event_date(entry, lifetime, loss))
    bits = dates.view(f"int{8 * dates.dtype.itemsize}")  # in the same order, and faster to sort
    ordered = lax.sort(bits, is_stable=False).view(dates.dtype)
    return Subjects(arm, entry, lifetime, loss, jnp.array(jnp.inf, dates.dtype), ordered, cause)

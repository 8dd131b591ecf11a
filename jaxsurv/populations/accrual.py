"""A trial's calendar: subjects enter over time, may drop out, and are analysed together."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.special import as_float, log
from jaxsurv.core.options import is_known, number
from jaxsurv.errors import InputError
from jaxsurv.populations.censoring import Censoring, Cohorts
from jaxsurv.populations.inversion import invert
from jaxsurv.populations.law import Law, require_law, standard_exponential
from jaxsurv.populations.reporting import nan_where
from jaxsurv.populations.settings import is_list, listed, settings


@settings
class Accrual(Censoring):
    """Subjects enter between dates 0 and ``duration``, and are all analysed on one date.

    One who has not entered by then is censored at time 0, and adds nothing to a fit or a test.

    Args:
        duration: How long entry lasts.
        end: The date of the analysis, counted from the start of entry.
        dropout: The distribution of the time from entry to loss, or a list with one for each arm.
        ramp: By default entry is uniform. A number is how long its rate takes to rise from 0, in a
            line. A list gives the relative rates in equal parts of ``duration``.
        events: Analyse as soon as there are this many, or at ``end`` if that comes first.

    >>> import jaxsurv as js
    >>> _, event = js.sample(jax.random.key(1), 200, js.Exponential(0.1), Accrual(12, events=90))
    >>> int(event.sum())
    90
    """

    duration: Any
    end: Any = math.inf
    dropout: Any = None
    ramp: Any = None
    events: Any = None

    def __post_init__(self) -> None:
        own = vars(self)
        own["duration"] = number("duration", self.duration, positive=True, zero=True)
        own["end"] = number("end", self.end, positive=True, infinite=True)
        if isinstance(self.dropout, list | tuple):
            own["dropout"] = tuple(self.dropout)
        for law in self.dropout if isinstance(self.dropout, tuple) else [self.dropout]:
            if law is not None:
                require_law("dropout", law)
        if is_list(self.ramp):
            rates = listed("ramp", self.ramp)
            own["ramp"] = tuple(number("ramp", a, positive=True, zero=True) for a in rates)
            number("The total of ramp", sum(self.ramp), positive=True)
        elif self.ramp is not None:
            own["ramp"] = number("ramp", self.ramp, positive=True, zero=True)
            if is_known(self.ramp, self.duration) and self.ramp > self.duration:
                raise InputError(f"ramp is {self.ramp}, but entry lasts only {self.duration}.")
        if self.events is not None:
            own["events"] = whole_events(self.events)

    def _rising(self) -> Any:
        """The share of the duration over which the rate rises."""
        if self.ramp is None:
            return 0.0
        return jnp.minimum(self.ramp / jnp.where(self.duration > 0, self.duration, 1.0), 1.0)

    def entered(self, date: ArrayLike) -> Array:
        """The share who have entered by that date."""
        date, at_once = as_float(date), self.duration == 0
        s = jnp.clip(date / jnp.where(at_once, 1.0, self.duration), 0.0, 1.0)
        if isinstance(self.ramp, tuple):
            parts = (a * jnp.clip(s * len(self.ramp) - k, 0, 1) for k, a in enumerate(self.ramp))
            share = sum(parts) / sum(self.ramp)
        else:
            r = self._rising()
            share = jnp.where(s < r, s * s / jnp.where(r > 0, 2 * r, 1.0), s - r / 2) / (1 - r / 2)
        return jnp.where(at_once, date >= 0, share)

    def _entry_dates(self, share: Array) -> Array:
        """The inverse of ``entered``."""
        if isinstance(self.ramp, tuple):
            s, before = jnp.zeros_like(share), 0.0
            for k, rate in enumerate(self.ramp):
                past = share * sum(self.ramp) - before
                within = (k + past / jnp.where(rate > 0, rate, jnp.inf)) / len(self.ramp)
                s, before = jnp.where(past >= 0, within, s), before + rate
        elif self.ramp is None:
            s = share
        else:
            r = self._rising()
            area = share * (1 - r / 2)
            s = jnp.where(area < r / 2, jnp.sqrt(2 * r * area), area + r / 2)
        if is_known(self):
            return self.duration * s
        wrong = jnp.any(jnp.stack(jax.tree.leaves((self.duration, self.end, self.ramp))) < 0)
        return nan_where(wrong, "Accrual's duration, end or ramp is negative", self.duration * s)

    def _changes(self) -> list[Any]:
        """The dates at which the rate of entry is not smooth."""
        if isinstance(self.ramp, tuple):
            return [self.duration * (k + 1) / len(self.ramp) for k in range(len(self.ramp))]
        return [self.duration, *([] if self.ramp is None else [self.ramp])]

    def _for_one_arm(self, purpose: str) -> None:
        if self.events is not None:
            raise InputError(
                f"{purpose} cannot use an Accrual with events=, whose date depends on the whole "
                "sample. Give it an end, which js.power can find for a number of events."
            )
        if isinstance(self.dropout, tuple):
            raise InputError(
                f"{purpose} needs a truth for each arm, as there is a dropout for each."
            )

    def cohorts(self) -> Cohorts:
        self._for_one_arm("An integral")
        return Cohorts([self.end], [1.0], _FollowUp(self))

    def stretched(self, factor: float) -> Censoring:
        """The calendar is stretched, and dropout stays as it is."""
        rising = self.ramp is not None and not isinstance(self.ramp, tuple)
        ramp = self.ramp * factor if rising else self.ramp
        return replace(self, duration=self.duration * factor, end=self.end * factor, ramp=ramp)  # type: ignore[type-var]

    def draw(self, key: Array, n: int) -> Array:
        self._for_one_arm("A list of designs")
        entry, (loss,) = self._draw_parts(key, n)
        return jnp.maximum(jnp.minimum(loss, self.end - entry), 0.0)

    def _draw_parts(self, key: Array, n: int) -> tuple[Array, list[Array]]:
        """Dates of entry, and times to dropout under each of its distributions."""
        for_entry, for_loss = jax.random.split(key)
        exponential = standard_exponential(for_loss, n)
        losses = [
            jnp.full(n, jnp.inf) if law is None else law.inverse_hazard(exponential)
            for law in (self.dropout if isinstance(self.dropout, tuple) else [self.dropout])
        ]
        return self._entry_dates(jax.random.uniform(for_entry, (n,))), losses


def whole_events(events: Any) -> Any:
    """A checked number of events."""
    events = number("events", events, positive=True)
    if is_known(events) and events != round(events):
        raise InputError(f"events must be a whole number, not {events}.")
    return events


@settings
class _FollowUp(Law):
    """The time from entry to dropout or, for one who entered after date 0, to the analysis."""

    design: Accrual

    def __post_init__(self) -> None:
        pass

    def _kinks(self, shift: Any = 0.0) -> list[Any]:
        design, dropout = self.design, self.design.dropout
        own = [] if dropout is None else dropout._kinks()
        return [*(design.end - date for date in design._changes()), *own]

    def _landmarks(
        self, levels: Array, shift: ArrayLike = 0.0, until: ArrayLike = jnp.inf
    ) -> Array:
        if self.design.dropout is None:
            return jnp.full_like(levels, jnp.inf)
        return self.design.dropout._landmarks(levels, until=until)  # type: ignore[no-any-return]

    def _present(self, t: Array) -> Array:
        return self.design.entered(jnp.where(self.design.end == jnp.inf, 1e30, self.design.end - t))

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        present, dropout = self._present(as_float(t)), self.design.dropout
        value = jnp.where(present > 0, log(jnp.where(present > 0, present, 1.0)), -jnp.inf)
        return value if dropout is None else value + dropout.log_survival(t)

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        t, dropout = as_float(t), self.design.dropout
        present, slope = jax.jvp(self._present, (t,), (jnp.ones_like(t),))
        density = -slope
        if dropout is not None:
            density = density * dropout.survival(t) + present * jnp.exp(dropout.log_density(t))
        return jnp.where(density > 0, log(jnp.where(density > 0, density, 1.0)), -jnp.inf)

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        return invert(self, as_float(cumulative), shift)

"""A trial's calendar: subjects enter over time, may drop out, and are analysed together.

A *date* is counted from the start of the trial, and a *time* from a subject's own entry.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import pairwise

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.special import as_float, log
from jaxsurv.core.options import Scalar, is_known, number, whole_number
from jaxsurv.errors import InputError
from jaxsurv.populations.censoring import Censoring, Cohorts
from jaxsurv.populations.inversion import invert
from jaxsurv.populations.law import Law, require_law, standard_exponential
from jaxsurv.populations.reporting import fails_if_nan, nan_where
from jaxsurv.populations.settings import is_list, listed, set_fields, settings

# A date by which everyone has entered. It is finite, so that derivatives there are 0 and not NaN.
_AFTER_ALL_ENTRY = 1e30


@settings
class Accrual(Censoring):
    """Subjects enter between dates 0 and ``duration``, and are all analysed on one date.

    Dates of entry are random and independent. A subject who enters on the date A, and would drop
    out after the time L, is censored at C = min(L, end - A). One who has not entered by the
    analysis is censored at time 0, and adds nothing to a fit or a test.

    Args:
        duration: How long entry lasts. With 0, everyone enters at once.
        end: The date of the analysis, counted from the start of entry. By default there is none.
        dropout: The distribution of the time from entry to loss, or a list with one for each arm.
            Covariates do not act on it. None, the default, means that no one is lost.
        ramp: By default entry is uniform. A number is how long its rate takes to rise from 0, in a
            line. A list gives the relative rates in successive periods.
        events: Analyse as soon as there are this many, or at ``end`` if that comes first. By
            default only ``end`` counts.
        breaks: The rising dates, within ``duration``, on which one rate of a ``ramp`` gives way to
            the next. There is one fewer than there are rates. By default the periods are equal.

    >>> import jaxsurv as js
    >>> _, event = js.sample(jax.random.key(1), 200, js.Exponential(0.1), Accrual(12, events=90))
    >>> int(event.sum())
    90
    """

    duration: Scalar
    end: Scalar = math.inf
    dropout: Law | Sequence[Law | None] | None = None
    ramp: Scalar | Sequence[Scalar] | None = None
    events: Scalar | None = None
    breaks: Sequence[Scalar] | None = None

    def __post_init__(self) -> None:
        set_fields(
            self,
            duration=number("duration", self.duration, positive=True, zero=True),
            end=number("end", self.end, positive=True, infinite=True),
        )
        if isinstance(self.dropout, list):
            set_fields(self, dropout=tuple(self.dropout))
        for law in self.dropout if isinstance(self.dropout, tuple) else [self.dropout]:
            if law is not None:
                require_law("dropout", law)
        if self.ramp is not None:
            set_fields(self, ramp=_checked_ramp(self.ramp, self.duration))
        if self.events is not None:
            set_fields(self, events=whole_events(self.events))
        if self.breaks is not None:
            set_fields(self, breaks=_checked_breaks(self.breaks, self.ramp, self.duration))

    def __repr__(self) -> str:
        # This text seeds a study's cell, so it must not change for a design that has no breaks.
        names = [f.name for f in fields(self) if f.name != "breaks" or self.breaks is not None]
        values = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__qualname__}({values})"

    def _periods(self) -> list[tuple[Scalar, Scalar, Scalar]]:
        """For a design with breaks: each period's first date, length, and share of the subjects."""
        assert self.breaks is not None
        assert isinstance(self.ramp, Sequence)
        starts = [0.0, *self.breaks]
        lengths = [end - start for start, end in pairwise([*starts, self.duration])]
        sizes = [rate * length for rate, length in zip(self.ramp, lengths, strict=True)]
        return list(zip(starts, lengths, [size / sum(sizes) for size in sizes], strict=True))

    def _rising_share(self, ramp: Scalar | None) -> Scalar:
        """The share of the duration over which the rate rises, for a ramp that is not a list."""
        if ramp is None:
            return 0.0
        return jnp.minimum(ramp / jnp.where(self.duration > 0, self.duration, 1.0), 1.0)

    def entered(self, date: ArrayLike) -> Array:
        """The distribution function of the date of entry.

        Args:
            date: Dates of any shape, counted from the start of entry.

        Returns:
            The share of the subjects who are expected to have entered by each date.
        """
        date = as_float(date)
        if self.breaks is not None:
            by_period = [
                share * jnp.clip((date - start) / length, 0, 1)
                for start, length, share in self._periods()
            ]
            return sum(by_period[1:], by_period[0])
        all_at_once = self.duration == 0
        elapsed = jnp.clip(date / jnp.where(all_at_once, 1.0, self.duration), 0.0, 1.0)
        if isinstance(self.ramp, Sequence):
            rates = self.ramp
            in_periods = (
                rate * jnp.clip(elapsed * len(rates) - period, 0, 1)
                for period, rate in enumerate(rates)
            )
            share = sum(in_periods) / sum(rates)
        else:
            # The area under a rate that rises from 0 to 1 and stays there, over the whole area.
            rising = self._rising_share(self.ramp)
            area = jnp.where(
                elapsed < rising,
                elapsed * elapsed / jnp.where(rising > 0, 2 * rising, 1.0),
                elapsed - rising / 2,
            )
            share = area / (1 - rising / 2)
        return jnp.where(all_at_once, date >= 0, share)

    def _entry_dates(self, share: Array) -> Array:
        """The date by which each ``share`` has entered, which is the inverse of ``entered``."""
        if self.breaks is not None:
            return self._entry_dates_between_breaks(share)
        if isinstance(self.ramp, Sequence):
            elapsed = _elapsed_at_rates(share, self.ramp)
        elif self.ramp is None:
            elapsed = share
        else:
            rising = self._rising_share(self.ramp)
            area = share * (1 - rising / 2)
            elapsed = jnp.where(area < rising / 2, jnp.sqrt(2 * rising * area), area + rising / 2)
        return self.duration * elapsed

    def _entry_dates_between_breaks(self, share: Array) -> Array:
        dates = jnp.zeros_like(share)
        in_earlier_periods: Scalar = 0.0
        for start, length, in_period in self._periods():
            into_period = (share - in_earlier_periods) / jnp.where(
                in_period > 0, in_period, jnp.inf
            )
            dates = jnp.where(share >= in_earlier_periods, start + length * into_period, dates)
            in_earlier_periods = in_earlier_periods + in_period
        return dates

    def _nan_if_unsound(self, dates: Array) -> Array:
        """The dates of entry, or NaN if a traced number would not have passed the constructor."""
        if is_known(self):
            return dates
        numbers = jnp.stack(jax.tree.leaves((self.duration, self.end, self.ramp)))
        dates = nan_where(
            jnp.any(numbers < 0), "Accrual's duration, end or ramp is negative", dates
        )
        if isinstance(self.ramp, Sequence) and not is_known(self.ramp):
            has_entry = jnp.asarray(sum(self.ramp) > 0)
            dates = nan_where(~has_entry, "Accrual's ramp has no positive total", dates)
        if self.breaks is not None:
            rise = jnp.all(jnp.stack([length for _, length, _ in self._periods()]) > 0)
            dates = nan_where(~rise, "Accrual's breaks do not rise within its duration", dates)
        return fails_if_nan("a date of entry is NaN, so a number in the Accrual is missing", dates)

    def _rate_changes(self) -> list[Scalar]:
        """The dates at which the rate of entry is not smooth."""
        if self.breaks is not None:
            return [*self.breaks, self.duration]
        if isinstance(self.ramp, Sequence):
            periods = len(self.ramp)
            return [self.duration * (k + 1) / periods for k in range(periods)]
        if self.ramp is None:
            return [self.duration]
        return [self.duration, self.ramp]

    def _single_dropout(self, purpose: str) -> Law | None:
        """The dropout, for a ``purpose`` that needs one law of censoring for each subject alone."""
        if self.events is not None:
            raise InputError(
                f"{purpose} cannot use an Accrual with events=, whose date depends on the whole "
                "sample. Give it an end, which js.power can find for a number of events."
            )
        if isinstance(self.dropout, Sequence):
            raise InputError(
                f"{purpose} needs a truth for each arm, as there is a dropout for each."
            )
        return self.dropout

    def cohorts(self) -> Cohorts:
        self._single_dropout("An integral")
        return Cohorts([self.end], [1.0], _FollowUp(self))

    def stretched(self, factor: float) -> Censoring:
        """Stretch the calendar, and leave dropout as it is.

        Args:
            factor: A positive number, which multiplies ``duration``, ``end``, ``breaks``, and a
                ``ramp`` that is a length of time.

        Returns:
            A new ``Accrual``.
        """
        ramp = self.ramp
        if ramp is not None and not isinstance(ramp, Sequence):
            ramp = ramp * factor
        breaks = None if self.breaks is None else [date * factor for date in self.breaks]
        return replace(
            self, duration=self.duration * factor, end=self.end * factor, ramp=ramp, breaks=breaks
        )

    def draw(self, key: Array, n: int) -> Array:
        self._single_dropout("A list of designs")
        entry, (loss,) = self._draw_entries_and_losses(key, n)
        return jnp.maximum(jnp.minimum(loss, self.end - entry), 0.0)

    def _draw_entries_and_losses(self, key: Array, n: int) -> tuple[Array, list[Array]]:
        """Dates of entry (n,), and times to dropout (n,) under each distribution of dropout."""
        for_entry, for_loss = jax.random.split(key)
        # One draw serves every arm, since a subject will be in only one of them.
        exponential = standard_exponential(for_loss, n)
        dropouts = self.dropout if isinstance(self.dropout, Sequence) else [self.dropout]
        losses = [
            jnp.full(n, jnp.inf) if law is None else law.inverse_hazard(exponential)
            for law in dropouts
        ]
        entry = self._entry_dates(jax.random.uniform(for_entry, (n,)))
        return self._nan_if_unsound(entry), losses


def _checked_ramp(ramp: object, duration: Scalar) -> Scalar | tuple[Scalar, ...]:
    """A tuple of relative rates, or the length of a rise that fits within the duration."""
    if is_list(ramp):
        rates = [number("ramp", rate, positive=True, zero=True) for rate in listed("ramp", ramp)]
        number("The total of ramp", sum(rates), positive=True)
        return tuple(rates)
    length = number("ramp", ramp, positive=True, zero=True)
    if is_known(length, duration) and length > duration:
        raise InputError(f"ramp is {length}, but entry lasts only {duration}.")
    return length


def _checked_breaks(breaks: object, ramp: object, duration: Scalar) -> tuple[Scalar, ...]:
    """A tuple of dates that cut the duration into a period for each of the ramp's rates."""
    dates = tuple(number("breaks", date, positive=True) for date in listed("breaks", breaks))
    if not isinstance(ramp, tuple) or len(ramp) != len(dates) + 1:
        raise InputError(
            f"breaks make {len(dates) + 1} periods, so ramp must be a list with a rate for each."
        )
    if is_known(dates, duration) and any(a >= b for a, b in pairwise([0.0, *dates, duration])):
        raise InputError(f"breaks must rise, and come before entry ends at {duration}: {dates}.")
    return dates


def _elapsed_at_rates(share: Array, rates: Sequence[Scalar]) -> Array:
    """How much of the duration has passed when each ``share`` has entered, in equal periods."""
    elapsed = jnp.zeros_like(share)
    in_earlier_periods: Scalar = 0.0
    for period, rate in enumerate(rates):
        left_to_enter = share * sum(rates) - in_earlier_periods
        into_period = left_to_enter / jnp.where(rate > 0, rate, jnp.inf)
        if_in_this_period = (period + into_period) / len(rates)
        elapsed = jnp.where(left_to_enter >= 0, if_in_this_period, elapsed)
        in_earlier_periods = in_earlier_periods + rate
    return elapsed


def whole_events(events: object) -> Scalar:
    """A checked number of events. It is kept as a float, so that JAX may also trace it."""
    if is_known(events):
        return float(whole_number("events", events))
    return number("events", events)


@settings
class _FollowUp(Law):
    """An ``Accrual``'s censoring time: from entry to dropout or to the analysis.

    Its survival function is P(entry by the date end - t) times P(no dropout by the time t).
    """

    design: Accrual

    def __post_init__(self) -> None:
        """The design has checked its own numbers."""

    @property
    def _dropout(self) -> Law | None:
        return self.design._single_dropout("An integral")

    def _kinks(self, shift: ArrayLike = 0.0) -> list[ArrayLike]:
        of_dropout = [] if self._dropout is None else self._dropout._kinks()
        of_entry = [self.design.end - date for date in self.design._rate_changes()]
        return [*of_entry, *of_dropout]

    def _landmarks(
        self, levels: Array, shift: ArrayLike = 0.0, until: ArrayLike = jnp.inf
    ) -> Array:
        # The calendar needs no landmarks, since its kinks and its end already show its scale.
        if self._dropout is None:
            return jnp.full_like(levels, jnp.inf)
        return self._dropout._landmarks(levels, until=until)

    def _early_enough(self, t: Array) -> Array:
        """The share who enter early enough to be followed for the time t."""
        end = self.design.end
        return self.design.entered(jnp.where(end == jnp.inf, _AFTER_ALL_ENTRY, end - t))

    def log_survival(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        log_share = _log_if_positive(self._early_enough(as_float(t)))
        return log_share if self._dropout is None else log_share + self._dropout.log_survival(t)

    def log_density(self, t: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        t = as_float(t)
        share, slope = jax.jvp(self._early_enough, (t,), (jnp.ones_like(t),))
        density = -slope
        if self._dropout is not None:
            by_analysis = density * self._dropout.survival(t)
            by_dropout = share * jnp.exp(self._dropout.log_density(t))
            density = by_analysis + by_dropout
        return _log_if_positive(density)

    def inverse_hazard(self, cumulative: Array, shift: ArrayLike = 0.0) -> Array:
        return invert(self, as_float(cumulative), shift)


def _log_if_positive(value: Array) -> Array:
    """The logarithm, or else minus infinity. The inner ``where`` keeps the derivative finite."""
    return jnp.where(value > 0, log(jnp.where(value > 0, value, 1.0)), -jnp.inf)

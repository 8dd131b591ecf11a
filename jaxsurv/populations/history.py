"""Subjects' whole histories, as (start, stop] rows that stood on some date.

As with ``Subjects``, the paths are drawn once, and a look changes nothing but the date. The columns
that could be seen on that date are computed when they are asked for.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import field, replace
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.arguments import default_names
from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.core.options import Scalar, is_known
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.accrual import whole_events
from jaxsurv.populations.multistate import Transition, final_states, require_entered, states_of
from jaxsurv.populations.reporting import nan_where_watched
from jaxsurv.populations.settings import STATIC, settings
from jaxsurv.populations.subjects import Subjects, followed_to_the_end

if TYPE_CHECKING:
    import pandas as pd

_NO_TRANSITION = "censor"  # what a table has for ``to`` in a row that ends in none
_NOT_A_PAIR = (
    "A history is not a pair (time, event), nor a table. Keep it whole, and read its attributes "
    "start, stop, event and weights, or call its time_to(...) or table()."
)


class Rows(NamedTuple):
    """The paths before any censoring, in arrays (rows, n). ``History`` explains the fields."""

    start: Array  # infinite in the rows after a history is over
    stop: Array
    state: Array
    to: Array
    entered: Array
    earlier: Array
    x: tuple[Array, ...]  # each column, which is (rows, n, q) if it is a block of several


def _instant(like: Array) -> float:
    """A positive time that is earlier than any event, and is the length of an unused row."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.5


def shortest_row(start: Array) -> Array:
    """The least length of a row that starts then, if no estimator is to see its ends as tied."""
    return 4 * tie_width(start) + 4 * _instant(start)


def _flat(values: Array) -> Array:
    """An array (rows, n, ...) with one axis for both, on which a subject's rows are together."""
    return jnp.swapaxes(values, 0, 1).reshape(-1, *values.shape[2:])


@settings
class History:
    """What ``sample`` and ``recruit`` give for a ``MultiState``, or if a covariate changes.

    Each subject has the same number of rows, which are together and in order of time. So every
    column has the length n times that number. A row covers (start, stop], in time since the
    subject's entry, and ends at a transition, a change of a covariate, or censoring.

    A row that is not needed has the weight 0, and no event. It covers a mere instant at time 0, so
    that every estimator accepts it and it is in no event's risk set.

    Attributes:
        date: The date of the analysis, which is infinite if there is none.
    """

    _rows: Rows
    _arm: Array | None  # (n,)
    _entry: Array  # (n,), the dates of entry
    _loss: Array  # (n,), the times from entry to censoring for any reason but the analysis
    _horizon: Array | None  # (n,), the times at which the rows run out; None if they never can
    date: Array
    _transitions: tuple[Transition, ...] = field(metadata=STATIC)
    _names: tuple[Hashable, ...] | None = field(metadata=STATIC)  # of the covariates
    _stays: int = field(metadata=STATIC)  # the truth's ``rows``

    def __repr__(self) -> str:
        *_, rows, n = jnp.shape(self._rows.stop)
        return f"<History of {n} subjects, with {rows} rows each, in the states {self.states}>"

    def __iter__(self) -> NoReturn:
        raise InputError(_NOT_A_PAIR)

    def __getitem__(self, index: object) -> NoReturn:
        raise InputError(_NOT_A_PAIR)

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names. State number k is ``states[k - 1]``."""
        return states_of(self._transitions)

    @property
    def id(self) -> Array:
        """The row's subject, from 0. Pass it as ``cluster`` for robust errors."""
        return self._for_each_row(jnp.arange(len(self._entry), dtype=jnp.int32))

    @property
    def arm(self) -> Array:
        """The subject's arm, from 0."""
        return self._for_each_row(self._arms())

    @property
    def start(self) -> Array:
        """The time at which the row begins. Pass it as an estimator's ``entry``."""
        return self._where_used(self._rows.start, 0.0)

    @property
    def stop(self) -> Array:
        """The time at which the row ends. Pass it as an estimator's ``time``."""
        date = self._checked_date()
        stop = jnp.where(self._has_ended(date), self._rows.stop, self._follow_up(date))
        return _flat(jnp.where(self._is_used(date), stop, _instant(stop)))

    @property
    def state(self) -> Array:
        """The number of the state that is held during the row, from 1."""
        return self._where_used(self._rows.state, 1)

    @property
    def to(self) -> Array:
        """The number of the state that is entered at the row's end, or 0 if none is."""
        return _flat(jnp.where(self._has_ended(self._checked_date()), self._rows.to, 0))

    @property
    def event(self) -> Array:
        """Whether the row ends in a transition of any kind. For one kind, use ``enters``."""
        return self.to > 0

    @property
    def weights(self) -> Array:
        """Whether the row is used."""
        return _flat(self._is_used(self._checked_date()))

    @property
    def entered(self) -> Array:
        """The time of the subject's last transition, or 0. A clock that resets starts there."""
        return self._where_used(self._rows.entered, 0.0)

    @property
    def earlier(self) -> Array:
        """The number of transitions that the subject made before the row."""
        return self._where_used(self._rows.earlier, 0)

    @property
    def x(self) -> Array | dict[Hashable, Array] | None:
        """The covariates during the row: a dict if they came with names, or else a matrix."""
        self._require_one()
        columns = [_flat(column) for column in self._rows.x]
        if self._names is not None:
            return dict(zip(self._names, columns, strict=True))
        return jnp.column_stack(columns) if columns else None

    def is_in(self, *states: str) -> Array:
        """The rows that are at risk of leaving some states, for an estimator's ``weights``.

        Args:
            states: One or more names.

        Returns:
            For each row, whether it is used and is spent in one of those states.
        """
        names = self._listed("is_in", states)
        for state in names:
            one_of("state in is_in", state, self.states)
            if state in final_states(self._transitions):
                raise InputError(f"No row is in {state!r}, which ends a history. Use enters().")
        return self.weights & self._is_among(self.state, names)

    def enters(self, *states: str) -> Array:
        """The rows that end in some states, for an estimator's ``event``.

        Args:
            states: One or more names.

        Returns:
            For each row, whether it ends in a transition to one of those states.
        """
        return self._is_among(self.to, self._entered_states("enters", states))

    def time_to(self, *states: str) -> Subjects:
        """An end point with one row for each subject: the first entry to any of some states.

        So ``time_to("progressed", "dead")`` is progression-free survival, and ``time_to("dead")``
        is overall survival. One whose history ends in another state is censored then.

        Args:
            states: One or more names.

        Returns:
            What ``recruit`` gives for a single event: ``time``, ``event`` and ``arm``, each of
            shape (n,), and the rest. Its ``status`` is 1 for the first of ``states``, 2 for the
            second and so on, or 0 for censoring, as ``fine_gray`` takes it.
        """
        subjects = self._first_entries(self._entered_states("time_to", states))
        return subjects._replace(date=self._checked_date(subjects.lifetime == jnp.inf))

    def look(
        self,
        date: Scalar | None = None,
        *,
        events: Scalar | None = None,
        of: str | Sequence[str] | None = None,
    ) -> History:
        """The histories at an interim analysis. Give a date, a number of events, or both.

        Args:
            date: The date of the look, counted from the start of entry.
            events: Look as soon as this many events have been seen, or on ``date`` if that comes
                first.
            of: A state or a list of states. An event is a subject's first entry to any of them, as
                in ``time_to``. By default they are the states that end a history, and if there
                are none, every transition is an event.

        Returns:
            The histories as they stood then. A look is never later than the one that it is taken
            from. If the events never come and there is no date to stop at, the date and the times
            are NaN, and a study counts the replicate as failed.
        """
        if of is None:
            of = final_states(self._transitions) or None
        elif events is None:
            raise InputError("of= says which events are counted, so it needs events=.")
        if of is None:
            counted = self._every_transition(events)
        else:
            counted = self._first_entries(self._entered_states("of=", [of]))
        return replace(self, date=counted.look(date, events=events).date)

    def table(self) -> pd.DataFrame:
        """The rows that are used, as a table for ``js.cox`` and ``js.multistate``.

        Returns:
            The columns ``id``, ``start``, ``stop``, ``event``, ``state``, ``to``, ``entered`` and
            ``earlier``; ``arm``, if there are arms; and the covariates, by name or as x0, x1, ...
            The states go by their names, and ``to`` is "censor" where there is no transition.
        """
        import pandas as pd

        if not is_known(self):
            raise InputError(
                "table() works only outside a trial, jit or vmap. In a trial, give the "
                "history's columns to js.core."
            )
        if _NO_TRANSITION in self.states:
            raise InputError(
                f"In a table {_NO_TRANSITION!r} means no transition. Rename the state."
            )
        columns = {"id": self.id} if self._arm is None else {"id": self.id, "arm": self.arm}
        columns |= {"start": self.start, "stop": self.stop, "event": self.event.astype(int)}
        columns |= {"state": self.state, "to": self.to}
        columns |= {"entered": self.entered, "earlier": self.earlier}
        for name, values in self._single_covariates():
            if name in columns and not np.array_equal(values, columns[name]):
                raise InputError(f"The table has a column {name!r} of its own. Rename that in x.")
            columns.setdefault(name, values)
        used = np.asarray(self.weights)
        table = pd.DataFrame({name: np.asarray(values)[used] for name, values in columns.items()})
        # A level that can never occur is left out, as it would give a formula a column of zeros.
        held, entered = zip(*self._transitions, strict=True)
        for name, possible in (("state", held), ("to", (_NO_TRANSITION, *entered))):
            labels = (_NO_TRANSITION, *self.states)
            levels = [label for label in labels if label in possible]
            table[name] = pd.Categorical(np.array(labels)[table[name]], categories=levels)
        return table

    def _columns(self) -> dict[str, Array | None]:
        """The columns that a study gives back, under the estimators' names for them."""
        x = [_flat(column) for column in self._rows.x]
        return {
            "time": self.stop,
            "event": self.event,
            "x": jnp.column_stack(x) if x else None,
            "weights": self.weights,
            "entry": self.start,
            "state": self.state,
            "to": self.to,
            "id": self.id,
            "arm": None if self._arm is None else self.arm,
        }

    def _single_covariates(self) -> Iterator[tuple[str, Array]]:
        """Each covariate's name and column. Those of a block z are z0, z1 and so on."""
        x = self.x
        if isinstance(x, dict):
            for name, block in x.items():
                if block.ndim == 1:
                    yield str(name), block
                else:
                    yield from ((f"{name}{j}", column) for j, column in enumerate(block.T))
        elif x is not None:
            yield from zip(default_names(x.shape[1]), x.T, strict=True)

    def _require_one(self) -> None:
        """A history that has come out of vmap has an axis more, which its columns would misread."""
        if self._entry.ndim > 1:
            raise InputError(
                "These are several histories, stacked by vmap. Read their columns inside the "
                "function that is mapped, and return those."
            )

    def _arms(self) -> Array:
        return jnp.zeros(len(self._entry), jnp.int32) if self._arm is None else self._arm

    def _for_each_row(self, by_subject: Array) -> Array:
        self._require_one()
        return _flat(jnp.broadcast_to(by_subject, self._rows.stop.shape))

    def _listed(self, argument: str, states: Sequence[str | Sequence[str]]) -> Sequence[str]:
        """The names that were given one by one, or in a single list."""
        if len(states) == 1 and isinstance(states[0], list | tuple):
            states = states[0]
        if not states:
            raise InputError(f"{argument} needs the name of a state, from {self.states}.")
        return states  # type: ignore[return-value]

    def _entered_states(self, argument: str, states: Sequence[str | Sequence[str]]) -> list[str]:
        """The names, once it is checked that some transition enters each."""
        names = list(self._listed(argument, states))
        for state in names:
            require_entered(argument, state, self._transitions)
        return names

    def _is_among(self, numbers: Array, states: Sequence[str]) -> Array:
        among = jnp.zeros(numbers.shape, bool)
        for state in states:
            among |= numbers == self.states.index(state) + 1
        return among

    def _follow_up(self, date: Array) -> Array:
        """How long each subject has been followed, or would have been if the history went on."""
        return jnp.minimum(self._loss, jnp.maximum(date - self._entry, 0.0))

    def _has_ended(self, date: Array) -> Array:
        """Whether each row's own end has been seen, (rows, n)."""
        stop = self._rows.stop
        end_date = jnp.where(stop <= self._loss, self._entry + stop, jnp.inf)
        # The event that sets the date of a look must count in it, however the two were rounded.
        # One comparison decides, so that a study sees every row rest on a date that is NaN.
        return end_date <= jnp.minimum(date + tie_width(date), jnp.finfo(date.dtype).max)

    def _is_used(self, date: Array) -> Array:
        """Whether enough of each row has been seen to tell its ends apart, (rows, n)."""
        start = self._rows.start
        # This is false for a date of NaN, so that such a row is used, and its NaN is not hidden.
        is_later = self._follow_up(date) <= start + shortest_row(start) / 2
        return (start < jnp.inf) & (self._has_ended(date) | ~is_later)

    def _where_used(self, values: Array, otherwise: float) -> Array:
        return _flat(jnp.where(self._is_used(self._checked_date()), values, otherwise))

    def _checked_date(self, matters: Array | bool = True) -> Array:
        """The date, if no subject who ``matters`` has been followed for longer than its rows last.

        Otherwise it is an error, or NaN if JAX is tracing.
        """
        self._require_one()
        if self._horizon is None:
            return self.date
        lasts_until = self._horizon + shortest_row(self._horizon) / 2
        # After a sum, a study follows comparisons with NaN. So even a mere count of events fails.
        outgrown = jnp.sum(matters & (self._follow_up(self.date) > lasts_until)) > 0
        reason = (
            f"a history has outgrown its rows={self._stays}: give js.MultiState more rows, or end "
            "follow-up sooner"
        )
        if not is_known(outgrown):
            return nan_where_watched({reason: outgrown}, self.date)
        if outgrown:
            raise InputError(f"A{reason[1:]}.")
        return self.date

    def _first_entries(self, states: Sequence[str]) -> Subjects:
        """``time_to``, with no check that the rows were enough."""
        self._require_one()

        def first_entry(to_any_of: Sequence[str]) -> Array:
            enters = self._is_among(self._rows.to, to_any_of)
            return jnp.min(jnp.where(enters, self._rows.stop, jnp.inf), axis=0)

        lifetime = first_entry(states)
        cause = jnp.zeros(len(lifetime), jnp.int32)
        for k, state in reversed(list(enumerate(states, start=1))):
            cause = jnp.where(first_entry([state]) == lifetime, k, cause)
        loss = self._loss
        if other_ends := [end for end in final_states(self._transitions) if end not in states]:
            loss = jnp.minimum(loss, first_entry(other_ends))
        subjects = followed_to_the_end(self._arms(), self._entry, lifetime, loss, cause)
        return subjects._replace(date=self.date)

    def _every_transition(self, events: Scalar | None) -> Subjects:
        """Each row as if it were a subject, whose event is its transition."""
        rows = self._rows
        if events is not None and is_known(events) and whole_events(events) > rows.stop.size:
            raise InputError(
                f"{rows.stop.size} rows cannot hold {events:g} events. Give js.MultiState more."
            )
        lifetime = _flat(jnp.where(rows.to > 0, rows.stop, jnp.inf))
        entry, loss = self._for_each_row(self._entry), self._for_each_row(self._loss)
        return followed_to_the_end(self.arm, entry, lifetime, loss)._replace(date=self.date)

"""Add events, and counts of earlier events, to a table of follow-up."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxsurv.analysis.cutting import (
    Censored,
    EventColumns,
    Timelines,
    cut,
    disagree,
    in_visits,
    refuse_taken_names,
    table_to_cut,
    with_level,
)
from jaxsurv.analysis.event_columns import remember
from jaxsurv.analysis.visit_times import Origin
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.columns import Table, every_column
from jaxsurv.formulas.types import is_text

# The kinds of new column, under the names that R's tmerge gives them.
_OUTCOMES = ("event", "cumevent")
_COVARIATES = ("tdc", "cumtdc")
_TOTALS = ("cumevent", "cumtdc")


def _check_request(add: Mapping[str, str], value: str | None, initial: Hashable) -> None:
    if not isinstance(add, Mapping) or not add:
        raise InputError(
            'add must give each new column\'s name and kind, as in add={"infection": "event", '
            f'"earlier": "cumtdc"}}, not {add!r}.'
        )
    for kind in add.values():
        one_of("kind of column in add", kind, [*_OUTCOMES, *_COVARIATES])
    if initial is not None and (value is None or "tdc" not in add.values()):
        raise InputError('initial= is for a column of the kind "tdc" that takes a value=.')


def _values(events: pd.DataFrame, value: str | None, totalled: bool) -> pd.Series:
    """What each event is worth. They must be numbers if they are to be ``totalled``."""
    if value is None:
        return pd.Series(1, events.index)
    values = checks.as_series(events[value], value)
    why = "an event that has a time needs a value."
    checks.refuse_rows(values.isna(), value, values, events.index, why)
    if totalled and values.dtype.kind not in "biu":
        return pd.Series(checks.numbers(values, value, events.index), events.index)
    return values


def _label_of_no_event(values: pd.Series) -> Hashable:
    """What a new column of events with those values holds where there is none."""
    if values.dtype == bool:
        return False
    # A categorical's labels may be numbers or text, so their own type decides.
    return "censored" if len(values) and is_text(pd.Series(values.unique().tolist())) else 0


def _at_visits(by_visit: pd.Series, visit: np.ndarray, otherwise: Hashable) -> pd.Series:
    """The value of each ``visit``, or ``otherwise`` where that is -1. None is a missing value."""
    if otherwise is None:
        return by_visit.reindex(visit).reset_index(drop=True)
    if isinstance(by_visit.dtype, pd.StringDtype) and not isinstance(otherwise, str):
        by_visit = by_visit.astype(object)  # pandas' columns of text refuse a number
    values = with_level(by_visit, otherwise).reindex(visit, fill_value=otherwise)
    return values.reset_index(drop=True)


def _warn_of_rows(lost: np.ndarray, times: pd.Series, fate: str) -> None:
    rows = times.index[lost]
    if len(rows):
        more = checks.and_more(len(rows) - 1)
        notices.warn(f"The event at {str(times.name)!r} in row {rows[0]}{more} {fate}.")


def with_events(
    subjects: Table,
    events: Table,
    at: str,
    time: str = "time",
    event: EventColumns = "status",
    *,
    add: Mapping[str, str],
    value: str | None = None,
    initial: Hashable = None,
    id: str = "id",
    origin: Origin | None = None,
    start: str | None = None,
    censored: Censored = None,
) -> pd.DataFrame:
    """Cut follow-up at events, and add columns that mark or count them, like R's ``tmerge``.

    An event belongs to the piece that it ends, and changes the covariates of the pieces after it.
    So one that falls outside its subject's follow-up, or at its very start, marks no piece, but it
    counts as earlier. A warning names any event that is lost in this way.

    The result remembers its new columns of events, so a later cut leaves each event in one piece.
    After a merge, a renaming or a trip through a file it has forgotten them, and they must be
    listed in ``event``. Until they are, a cut warns of the columns whose values could be events.

    Args:
        subjects: A table with a row for each subject, or (start, stop] rows such as this function
            returns.
        events: A table with a row for each event, and the columns ``id`` and ``at``. It may be
            ``subjects`` itself, since a row whose time is missing is passed over.
        at: The column of ``events`` that says when each happened. It holds numbers or dates, and
            dates may be text, as in "2020-03-31".
        time: The column of ``subjects`` that says when each row ends; "time" by default.
        event: The column of ``subjects`` that says how it ends; "status" by default. It may be a
            list of all such columns, or None.
        add: The name and the kind of each new column. An "event" is 1 in a piece that ends with an
            event, and a "cumevent" is then that event's number; both are 0 in other pieces. A "tdc"
            (time-dependent covariate) is 1 after the first event and 0 before it, and a "cumtdc"
            counts the earlier events.
        value: A column of ``events`` to use in place of 1. An "event" is then that value, or else 0
            or, among text labels, "censored". A "tdc" is the latest value. The others add them up.
        initial: What a "tdc" of a ``value`` is before the first event. By default it is missing.
        id: The column, in both tables, that names the subject; "id" by default.
        origin: The column of ``subjects`` that holds their time 0, or one date for them all. It is
            needed if ``at`` holds dates, and times are then in days.
        start: The column that says when each row begins. By default it is "start" in what this
            function returns, and other rows begin at 0.
        censored: What the column ``event`` is to hold in a piece that ends at a cut. By default it
            is 0 or, among text labels, the one that means censoring. If there are several columns
            of events, this is for the first.

    Returns:
        A row for each piece, with every column of ``subjects``, ``start`` (unless they name one),
        and the new columns.

    >>> subjects, falls = {"id": [1], "time": [9], "status": [1]}, {"id": [1, 1], "day": [2, 6]}
    >>> with_events(subjects, falls, at="day", add={"fall": "event", "earlier": "cumtdc"})
       id  start  time  status  fall  earlier
    0   1    0.0   2.0       0     1        0
    1   1    2.0   6.0       0     1        1
    2   1    6.0   9.0       1     0        2
    """
    _check_request(add, value, initial)
    kinds = set(add.values())
    table, columns = table_to_cut(subjects, time, event, start, id)
    refuse_taken_names(table, list(add), columns)
    timelines = Timelines(table, columns, id)
    happened = every_column(events, id, at, value)
    happened = happened[happened[at].notna().to_numpy()]
    subject, when = timelines.locate(happened, at, origin)
    order = np.lexsort([when, subject])
    happened, subject, when = happened.iloc[order], subject[order], when[order]
    values = _values(happened, value, totalled=not kinds.isdisjoint(_TOTALS))

    # A subject's events at one time are one visit.
    _, opens_visit = in_visits(subject, when, timelines.end)
    visit = np.cumsum(opens_visit) - 1
    visits = pd.DataFrame({"subject": subject[opens_visit], "time": when[opens_visit]})
    if not kinds.issubset(_TOTALS):
        why = (
            "the subject has an event with another value at that time. Keep one of the two, or "
            "move the one that came first a little earlier."
        )
        contradicted = disagree(values.to_frame(), opens_visit)
        checks.refuse_rows(contradicted, at, happened[at], happened.index, why)

    row, piece_start = timelines.pieces(visits)
    pieces = cut(table, row, piece_start, timelines.stop, columns, censored)
    before = timelines.last_visit(visits, row, piece_start)
    # No visit lies inside a piece, so one that has come by its end is at its end.
    by_the_end = timelines.last_visit(visits, row, pieces[time].to_numpy(float))
    at_the_end = np.where(by_the_end > before, by_the_end, -1)

    if not kinds.isdisjoint(_OUTCOMES):
        is_lost = ~np.isin(visit, at_the_end)
        if not kinds.isdisjoint(_COVARIATES):  # an event before the first piece sets its covariates
            first_start = pd.Series(timelines.begin).groupby(timelines.row_subject).min().to_numpy()
            is_lost &= when > first_start[subject]
        _warn_of_rows(
            is_lost, happened[at], "is outside its subject's follow-up, and ends no piece"
        )
    if "event" in kinds:
        _warn_of_rows(
            ~opens_visit, happened[at], "is tied with another, and they are marked as one"
        )

    for name, kind in add.items():
        if kind in _TOTALS:
            so_far = values.groupby(subject).cumsum()
            by_visit = so_far.groupby(visit).last()
        else:
            by_visit = values[opens_visit].reset_index(drop=True)
        if kind in _OUTCOMES:
            pieces[name] = _at_visits(by_visit, at_the_end, _label_of_no_event(by_visit))
            remember(pieces, events=[name])
        else:
            is_a_value = kind == "tdc" and value is not None
            pieces[name] = _at_visits(by_visit, before, initial if is_a_value else 0)
            remember(pieces, covariates=[name])
    return pieces

"""Cut follow-up into (start, stop] rows: at given times, or wherever something was measured."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis.cutting import (
    SPLIT_COLUMNS,
    Censored,
    EventColumns,
    Timelines,
    begin_and_stop,
    cut,
    disagree,
    in_visits,
    refuse_taken_names,
    table_to_cut,
)
from jaxsurv.analysis.event_columns import remember
from jaxsurv.analysis.visit_times import Origin
from jaxsurv.core.nonparametric.risk_sets import distinct_from_previous, tie_width
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.columns import Table, every_column
from jaxsurv.memory import require_memory

# A cell takes 8 bytes, and the table is copied about three times as it is built.
_BYTES_PER_CELL = 24.0


def split_follow_up(
    data: Table,
    at: ArrayLike,
    time: str = "time",
    event: EventColumns = "status",
    *,
    start: str | None = None,
    censored: Censored = None,
) -> pd.DataFrame:
    """Cut each row into (start, stop] pieces at the times ``at``, as R's ``survSplit`` does.

    Fit the result as ``Surv(start, time, status)``. Give that fit ``id="row"``, so that it knows
    which pieces belong to one subject.

    Args:
        data: The table to be cut.
        at: The time of a cut, or a list of them in any order.
        time: The column that says when each row ends; "time" by default.
        event: The column that says how it ends; "status" by default. It may be a list of all
            such columns, or None. ``with_events`` says when its own must be among them.
        start: The column that says when each row begins. By default they all begin at 0.
        censored: The event of a piece that ends at a cut. By default it is 0 or, among text labels,
            the one that means censoring. Of a list, the first is used. An empty list says that no
            row is censored yet, and such pieces then get 0 or, among text labels, "censored".
            If there are several columns of events, this is for the first.

    Returns:
        A row for each piece, with every column of ``data``. The new columns are ``start`` (unless
        the data name one), ``episode`` (how many of the cuts come before the piece) and ``row``
        (the position in ``data``).

    >>> split_follow_up({"time": [3, 12], "status": [1, 1]}, at=[5])
       start  time  status  episode  row
    0    0.0   3.0       1        0    0
    1    0.0   5.0       0        0    1
    2    5.0  12.0       1        1    1
    """
    table, columns = table_to_cut(data, time, event, start)
    cuts = np.unique(checks.numbers(checks.requested(at, "at"), "at"))
    cuts = cuts[np.append(True, distinct_from_previous(cuts))]
    refuse_taken_names(table, SPLIT_COLUMNS, columns)
    begin, stop = begin_and_stop(table, columns)

    # A cut that is tied with either end of a row does not cut it.
    first_episode = np.searchsorted(cuts, begin + tie_width(begin), side="right")
    last_episode = np.searchsorted(cuts + tie_width(cuts), stop)
    piece_counts = np.maximum(last_episode - first_episode, 0) + 1
    size = _BYTES_PER_CELL * piece_counts.sum() * (table.shape[1] + 3)
    require_memory(size, "The split rows", "Use fewer cuts.")

    row = np.repeat(np.arange(len(table)), piece_counts)
    first_piece = np.cumsum(piece_counts) - piece_counts
    place_in_row = np.arange(len(row)) - first_piece[row]
    episode = first_episode[row] + place_in_row
    piece_start = np.where(place_in_row == 0, begin[row], cuts[episode - 1])
    pieces = cut(table, row, piece_start, stop, columns, censored)
    return pieces.assign(episode=episode, row=row)


def _values_in_force(
    values: pd.DataFrame,
    as_given: pd.Series,
    subject: np.ndarray,
    when: np.ndarray,
    end: np.ndarray,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Join the measurements that a subject has at one time into one visit.

    Args:
        values: What was measured, with a row for each measurement.
        as_given: The user's column of their times, for messages.
        subject: The number of each one's subject.
        when: Each one's time on its subject's clock.
        end: When each subject's follow-up ends.

    Returns:
        The visits' ``subject`` and ``time``, in order; and the values that hold from each one on.
    """
    order = np.lexsort([when, subject])
    values = values.iloc[order].reset_index(drop=True)
    as_given = as_given.iloc[order]
    subject, when = subject[order], when[order]
    is_new_time, opens_visit = in_visits(subject, when, end)

    # Two values at exactly one time have no order. Those that rounding separates do.
    why = "the subject has another value at that time."
    contradicted = disagree(values, opens_group=is_new_time)
    checks.refuse_rows(contradicted, str(as_given.name), as_given, as_given.index, why)
    overruled = disagree(values, opens_group=opens_visit)
    if overruled.any():
        notices.warn(
            f"{as_given.name!r} in row {as_given.index[overruled][0]} is tied but for rounding "
            "with a visit that has another value. The later one is kept."
        )

    visits = pd.DataFrame({"subject": subject[opens_visit], "time": when[opens_visit]})
    by_visit = values.groupby(np.cumsum(opens_visit)).last().reset_index(drop=True)
    return visits, by_visit.groupby(subject[opens_visit]).ffill()


def with_measurements(
    subjects: Table,
    measurements: Table,
    at: str,
    time: str = "time",
    event: EventColumns = "status",
    *,
    id: str = "id",
    origin: Origin | None = None,
    start: str | None = None,
    censored: Censored = None,
) -> pd.DataFrame:
    """Build (start, stop] rows in which each measurement holds until the next, like R's ``tmerge``.

    A value applies just after it is measured, and is missing before the first. A missing value
    leaves the one before it in force, and a visit with no value at all is passed over.

    Args:
        subjects: A table with a row for each subject, or (start, stop] rows such as this function
            returns.
        measurements: A table with the columns ``id`` and ``at``. All its others are values.
        at: The column of ``measurements`` that says when each was made. It holds numbers or dates,
            and dates may be text, as in "2020-03-31".
        time: The column of ``subjects`` that says when each row ends; "time" by default.
        event: The column that says how it ends; "status" by default. It may be a list of all
            such columns, or None. ``with_events`` says when its own must be among them.
        id: The column, in both tables, that names the subject; "id" by default.
        origin: The column of ``subjects`` that holds their time 0, or one date for them all. It is
            needed if ``at`` holds dates, and times are then in days. If only one of the two has a
            time zone, the other is read in it.
        start: The column that says when each row begins. By default it is "start" in what this
            function returns, and other rows begin at 0.
        censored: The event of a piece that ends at a visit. By default it is 0 or, among text
            labels, the one that means censoring. Of a list, the first is used. An empty list says
            that no row is censored yet, and such pieces then get 0 or, among text labels,
            "censored". If there are several columns of events, this is for the first.

    Returns:
        A row for each piece, with every column of ``subjects``, ``start`` (unless they name one),
        and the values in force. Fit it as ``Surv(start, time, status)``, with the same ``id``.

    >>> visits = {"id": [1, 1], "day": [0, 4], "weight": [70, 66]}
    >>> with_measurements({"id": [1], "time": [9], "status": [1]}, visits, at="day")
       id  start  time  status  weight
    0   1    0.0   4.0       0      70
    1   1    4.0   9.0       1      66
    """
    table, columns = table_to_cut(subjects, time, event, start, id)
    measured = every_column(measurements, id, at)
    value_names = [name for name in measured if name not in (id, at)]
    has_a_value = measured[value_names].notna().any(axis=1).to_numpy()
    measured = measured[has_a_value]
    refuse_taken_names(table, value_names, columns)
    timelines = Timelines(table, columns, id)
    subject, when = timelines.locate(measured, at, origin)
    visits, in_force = _values_in_force(
        measured[value_names], measured[at], subject, when, timelines.end
    )

    row, piece_start = timelines.pieces(visits)
    pieces = cut(table, row, piece_start, timelines.stop, columns, censored)
    # No visit is numbered -1, so a piece before the first one gets missing values.
    values = in_force.reindex(timelines.last_visit(visits, row, piece_start))
    joined = pieces.join(values.reset_index(drop=True))
    joined.attrs = pieces.attrs  # which a join does not keep
    remember(joined, covariates=value_names)
    return joined

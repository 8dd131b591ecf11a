"""Cut follow-up into (start, stop] rows: at given times, or wherever something was measured.

Both functions first list the *pieces*, each as the row that it comes from and the time at which it
starts, and ``_cut`` then makes the table. Times that differ only by rounding count as tied, as they
do in a fit, so no piece is too short to be fitted.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis.visit_times import Origin, visit_times
from jaxsurv.core.nonparametric.risk_sets import distinct_from_previous, tie_width
from jaxsurv.errors import InputError
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.causes import causes_of, means_censoring
from jaxsurv.formulas.columns import Table, every_column
from jaxsurv.formulas.subjects import subjects_of
from jaxsurv.formulas.types import is_text
from jaxsurv.memory import require_memory

# The label of a row that ends without an event, or a list of such labels.
Censored: TypeAlias = Hashable | Sequence[Hashable] | None

# A cell takes 8 bytes, and the table is copied about three times as it is built.
_BYTES_PER_CELL = 24.0


class _Columns(NamedTuple):
    """The names of the columns that hold the follow-up."""

    start: str | None  # None if every row begins at 0
    time: str
    event: str


def _refuse_taken_names(table: pd.DataFrame, new_names: list[str], columns: _Columns) -> None:
    """The result must not overwrite a column of the user's."""
    if columns.start is None:
        new_names = [*new_names, "start"]
    taken = [name for name in new_names if name in table]
    if taken:
        hint = ' If it is the time of entry, pass start="start".' if taken[0] == "start" else ""
        raise InputError(f"The table has a column {taken[0]!r} already. Rename it.{hint}")


def _follow_up(table: pd.DataFrame, columns: _Columns) -> tuple[np.ndarray, np.ndarray]:
    """When each row begins and ends, as checked numbers."""
    stop = checks.numbers(table[columns.time], columns.time, table.index)
    if columns.start is None:
        begin = np.zeros(len(stop))
        why = "follow-up must have some length."
    else:
        begin = checks.numbers(table[columns.start], columns.start, table.index)
        why = f"it must come after {columns.start!r}."
    checks.refuse_rows(stop - begin <= tie_width(begin), columns.time, stop, table.index, why)
    return begin, stop


def _new_label_of_no_event(codes: pd.Series) -> Hashable:
    """A label for censoring, in an event column in which the user says that no row is censored."""
    labels = codes.unique().tolist()
    taken = [label for label in labels if means_censoring(label)]
    if taken:
        raise InputError(
            f"censored=[] makes {taken[0]!r} in {str(codes.name)!r} an event. Give another label "
            "for the pieces that end without one, as in censored=-1."
        )
    # A categorical's labels may be numbers or text, so their own type decides.
    plain_labels = pd.Series(labels)
    return "censored" if is_text(plain_labels) else plain_labels.dtype.type(0)


def _label_of_no_event(codes: pd.Series, censored: Censored) -> object:
    """What the event column, ``codes``, is to hold in a piece that ends at a cut."""
    if isinstance(censored, list | tuple):
        return censored[0] if censored else _new_label_of_no_event(codes)
    if censored is not None:
        return censored
    name = str(codes.name)
    if is_text(codes):
        is_censored = causes_of(codes, name, codes.index, None).status == 0
        return codes[is_censored].iloc[0]
    if codes.dtype != bool and set(codes) == {1, 2}:
        # These may be two causes, or R's coding in which 1 means censored.
        raise InputError(f"{name!r} holds 1 and 2. Say what stands for no event, as in censored=0.")
    return codes.dtype.type(0)


def _cut(
    table: pd.DataFrame,
    row: np.ndarray,
    piece_start: np.ndarray,
    stop: np.ndarray,
    columns: _Columns,
    censored: Censored,
) -> pd.DataFrame:
    """The table of pieces. Only the last piece of a row keeps its event.

    Args:
        table: The rows to be cut.
        row: For each piece, the position of its row. The pieces are in order of row and time.
        piece_start: When each piece starts.
        stop: When each row of ``table`` ends.
        columns: The names of the columns of ``table`` that hold the follow-up.
        censored: The user's label for no event.
    """
    start = "start" if columns.start is None else columns.start
    is_last = np.append(row[1:] != row[:-1], True)
    next_start = np.roll(piece_start, -1)
    pieces = table.iloc[row].reset_index(drop=True)
    pieces = pieces.assign(**{columns.time: np.where(is_last, stop[row], next_start)})
    if start not in pieces:  # It is filled in below, and reads best just before the stop.
        pieces.insert(pieces.columns.get_loc(columns.time), start, 0.0)

    no_event = _label_of_no_event(table[columns.event], censored)
    events = pieces[columns.event]
    if isinstance(events.dtype, pd.CategoricalDtype) and no_event not in events.cat.categories:
        events = events.cat.add_categories([no_event])
    return pieces.assign(**{start: piece_start, columns.event: events.where(is_last, no_event)})


def split_follow_up(
    data: Table,
    at: ArrayLike,
    time: str = "time",
    event: str = "status",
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
        event: The column that says how it ends; "status" by default.
        start: The column that says when each row begins. By default they all begin at 0.
        censored: The event of a piece that ends at a cut. By default it is 0 or, among text labels,
            the one that means censoring. Of a list, the first is used. An empty list says that no
            row is censored yet, and such pieces then get 0 or, among text labels, "censored".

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
    table = every_column(data, time, event, start)
    columns = _Columns(start, time, event)
    cuts = np.unique(checks.numbers(checks.requested(at, "at"), "at"))
    cuts = cuts[np.append(True, distinct_from_previous(cuts))]
    _refuse_taken_names(table, ["episode", "row"], columns)
    begin, stop = _follow_up(table, columns)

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
    pieces = _cut(table, row, piece_start, stop, columns, censored)
    return pieces.assign(episode=episode, row=row)


def _slack(time: np.ndarray, end: np.ndarray) -> np.ndarray:
    """How far from ``time`` another may be, and still be tied with it.

    A visit's time is often a difference. So near 0 its rounding is not relative to itself, but on
    the scale of the ``end`` of its subject's follow-up.
    """
    return np.maximum(tie_width(time), 16 * np.finfo(float).eps * np.abs(end))


def _disagree(values: pd.DataFrame, opens_group: np.ndarray) -> np.ndarray:
    """Whether each row is in a group of neighbours that have two values in some column."""
    distinct_values = values.groupby(np.cumsum(opens_group)).transform("nunique")
    return distinct_values.gt(1).any(axis=1).to_numpy()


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
    same_subject = np.diff(subject, prepend=-1) == 0
    since_previous = np.where(same_subject, np.diff(when, prepend=0.0), np.inf)
    opens_visit = since_previous > _slack(when, end[subject])

    # Two values at exactly one time have no order. Those that rounding separates do.
    why = "the subject has another value at that time."
    contradicted = _disagree(values, opens_group=since_previous > 0)
    checks.refuse_rows(contradicted, str(as_given.name), as_given, as_given.index, why)
    overruled = _disagree(values, opens_group=opens_visit)
    if overruled.any():
        notices.warn(
            f"{as_given.name!r} in row {as_given.index[overruled][0]} is tied but for rounding "
            "with a visit that has another value. The later one is kept."
        )

    visits = pd.DataFrame({"subject": subject[opens_visit], "time": when[opens_visit]})
    by_visit = values.groupby(np.cumsum(opens_visit)).last().reset_index(drop=True)
    return visits, by_visit.groupby(subject[opens_visit]).ffill()


def _latest(among: pd.DataFrame, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """For each ``subject`` and ``time``, the position of that subject's last row up to then, or -1.

    ``among`` has the columns ``subject`` and ``time``.
    """
    queries = pd.DataFrame({"subject": subject, "time": time}).sort_values("time")
    candidates = among.assign(position=np.arange(len(among))).sort_values("time")
    matches = pd.merge_asof(queries, candidates, on="time", by="subject").set_axis(queries.index)
    return matches["position"].sort_index().fillna(-1).to_numpy(int)


def _pieces_between_visits(
    visits: pd.DataFrame,
    row_subject: np.ndarray,
    begin: np.ndarray,
    stop: np.ndarray,
    end: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The row and the start of each piece, in order, if every visit inside a row cuts it.

    The middle three arguments have a value for each row, and ``end`` one for each subject.
    """
    subject = visits["subject"].to_numpy()
    when = visits["time"].to_numpy()
    visit_row = _latest(pd.DataFrame({"subject": row_subject, "time": begin}), subject, when)
    after_begin = when - begin[visit_row] > _slack(begin[visit_row], end[subject])
    before_stop = stop[visit_row] - when > tie_width(when)
    is_inside = (visit_row >= 0) & after_begin & before_stop

    row = np.append(np.arange(len(begin)), visit_row[is_inside])
    piece_start = np.append(begin, when[is_inside])
    order = np.lexsort([piece_start, row])
    return row[order], piece_start[order]


def _has_own_starts(table: pd.DataFrame, id: str) -> bool:
    """Whether ``start`` can only be the pieces' starts, as in what this module returns.

    With one row for each subject, a column of that name may well be a calendar time.
    """
    if "start" not in table or table["start"].dtype.kind not in "iuf":
        return False
    return bool(table[id].duplicated().any() or (table["start"] == 0).all())


def with_measurements(
    subjects: Table,
    measurements: Table,
    at: str,
    time: str = "time",
    event: str = "status",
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
        event: The column that says how it ends; "status" by default.
        id: The column, in both tables, that names the subject; "id" by default.
        origin: The column of ``subjects`` that holds their time 0, or one date for them all. It is
            needed if ``at`` holds dates, and times are then in days. If only one of the two has a
            time zone, the other is read in it.
        start: The column that says when each row begins. By default it is "start" in what this
            function returns, and other rows begin at 0.
        censored: The event of a piece that ends at a visit. By default it is 0 or, among text
            labels, the one that means censoring. Of a list, the first is used. An empty list says
            that no row is censored yet, and such pieces then get 0 or, among text labels,
            "censored".

    Returns:
        A row for each piece, with every column of ``subjects``, ``start`` (unless they name one),
        and the values in force. Fit it as ``Surv(start, time, status)``, with the same ``id``.

    >>> visits = {"id": [1, 1], "day": [0, 4], "weight": [70, 66]}
    >>> with_measurements({"id": [1], "time": [9], "status": [1]}, visits, at="day")
       id  start  time  status  weight
    0   1    0.0   4.0       0      70
    1   1    4.0   9.0       1      66
    """
    table = every_column(subjects, id, time, event, start)
    measured = every_column(measurements, id, at)
    value_names = [name for name in measured if name not in (id, at)]
    has_a_value = measured[value_names].notna().any(axis=1).to_numpy()
    measured = measured[has_a_value]
    if start is None and _has_own_starts(table, id):
        start = "start"
    columns = _Columns(start, time, event)
    _refuse_taken_names(table, value_names, columns)
    begin, stop = _follow_up(table, columns)

    # Number the subjects.
    why = "each subject needs one of its own."
    checks.refuse_rows(table[id].isna(), id, table[id], table.index, why)
    advice = "Each subject needs one row, or (start, stop] rows whose first column is start=."
    people = subjects_of(table[id], begin, stop, advice)
    row_subject = people.code.astype(int)
    first_row = people.first_rows()
    end = stop[people.last_rows()]

    # Put each measurement on its subject's clock.
    subject = pd.Index(table[id].iloc[first_row]).get_indexer(measured[id]).astype(int)
    checks.refuse_rows(subject < 0, id, measured[id], measured.index, "no subject has it.")
    when = visit_times(measured[at], table, first_row[subject], origin)
    visits, in_force = _values_in_force(measured[value_names], measured[at], subject, when, end)

    # A piece takes the values of the last visit up to its start, or tied with its start.
    row, piece_start = _pieces_between_visits(visits, row_subject, begin, stop, end)
    piece_subject = row_subject[row]
    just_after_start = piece_start + _slack(piece_start, end[piece_subject])
    last_visit = _latest(visits, piece_subject, just_after_start)
    pieces = _cut(table, row, piece_start, stop, columns, censored)
    # No visit is numbered -1, so a piece before the first one gets missing values.
    return pieces.join(in_force.reindex(last_visit).reset_index(drop=True))

"""The cutting of follow-up into (start, stop] rows, which ``follow_up`` and ``events`` share.

They first list the *pieces*, each as the row that it comes from and the time at which it starts,
and ``cut`` then makes the table. Times that differ only by rounding count as tied, as they do in a
fit, so no piece is too short to be fitted.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxsurv.analysis import event_columns
from jaxsurv.analysis.visit_times import Origin, visit_times
from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.errors import InputError
from jaxsurv.formulas import checks
from jaxsurv.formulas.causes import causes_of, means_censoring
from jaxsurv.formulas.columns import Table, every_column
from jaxsurv.formulas.subjects import look_like_pieces, paired_rows, subjects_of
from jaxsurv.formulas.types import is_text

# The label of a row that ends without an event, or a list of such labels.
Censored: TypeAlias = Hashable | Sequence[Hashable] | None
# The column that says how a row ends, a list of several, or None if there is none.
EventColumns: TypeAlias = str | Sequence[str] | None

# What ``split_follow_up`` adds: the number of a piece's period, and the row that it comes from.
SPLIT_COLUMNS = ["episode", "row"]


class Columns(NamedTuple):
    """The names of the columns that hold the follow-up."""

    start: str | None  # None if every row begins at 0
    time: str
    events: list[str]  # those that the user has named
    events_are_listed: bool  # whether they came as a list, which says that there are no others
    id: str | None


def table_to_cut(
    data: Table, time: str, event: EventColumns, start: str | None, id: str | None = None
) -> tuple[pd.DataFrame, Columns]:
    """A copy of the table, and its columns. With an ``id``, a column "start" may be recognised."""
    events = [] if event is None else [event] if isinstance(event, str) else list(event)
    table = every_column(data, id, time, *events, start)
    if start is None and id is not None and _has_own_starts(table, id):
        start = "start"
    is_list = event is not None and not isinstance(event, str)
    return table, Columns(start, time, events, is_list, id)


def refuse_taken_names(table: pd.DataFrame, new_names: list[str], columns: Columns) -> None:
    """The result must not overwrite a column of the user's."""
    if columns.start is None:
        new_names = [*new_names, "start"]
    taken = [name for name in new_names if name in table]
    if taken:
        hint = ' If it is the time of entry, pass start="start".' if taken[0] == "start" else ""
        raise InputError(f"The table has a column {taken[0]!r} already. Rename it.{hint}")


def begin_and_stop(table: pd.DataFrame, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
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


def _labels_of_no_event(
    table: pd.DataFrame, columns: Columns, censored: Censored
) -> dict[Hashable, object]:
    """The same for every column of events. The user's label is for the first that is named."""
    if censored is not None and not columns.events:
        raise InputError("censored= is a label of the column event=, and there is none.")
    remembered = event_columns.remembered_events(table)
    labels: dict[Hashable, object] = {}
    for name in columns.events[:1]:
        if censored is not None or name not in remembered:
            labels[name] = _label_of_no_event(table[name], censored)
    for other in (*columns.events, *remembered):
        if other not in labels:
            labels[other] = _own_label_of_no_event(table[other], is_ours=other in remembered)
    return labels


def _own_label_of_no_event(codes: pd.Series, is_ours: bool) -> object:
    """The label for a column of events of which ``censored=`` does not speak."""
    in_use = codes[event_columns.means_no_event(codes)].unique().tolist()
    if in_use:
        return "censored" if "censored" in in_use else in_use[0]
    if not is_ours and set(codes) == {1, 2}:  # which may be R's coding, in which 1 means censored
        raise InputError(
            f"{str(codes.name)!r} holds 1 and 2. Recode it so that 0 stands for no event, or put "
            "it first in event= and give censored=."
        )
    return _new_label_of_no_event(codes)


def _pairs_of_pieces(
    table: pd.DataFrame, columns: Columns, events: list[Hashable]
) -> event_columns.Pairs | None:
    """Which rows follow which, if the table seems to have been through a cut; otherwise None."""
    if columns.start is None:
        return None
    begin, stop = begin_and_stop(table, columns)
    if columns.id is not None:
        subjects = paired_rows(table[columns.id], begin)
        pairs = event_columns.Pairs(subjects.earlier, subjects.later)
        in_pieces = len(pairs.earlier) > 0
    else:
        earlier = np.flatnonzero(np.abs(begin[1:] - stop[:-1]) <= tie_width(stop[:-1]))
        pairs = event_columns.Pairs(earlier, earlier + 1)
        ended = np.zeros(len(table), bool)
        for name in events:
            ended |= ~event_columns.means_no_event(table[name])
        in_pieces = look_like_pieces(begin, stop, ended)
    # Starts that are all 0 are what a cut leaves if every event came at the end of follow-up.
    return pairs if in_pieces or not begin.any() else None


def cut(
    table: pd.DataFrame,
    row: np.ndarray,
    piece_start: np.ndarray,
    stop: np.ndarray,
    columns: Columns,
    censored: Censored,
) -> pd.DataFrame:
    """The table of pieces. Only the last piece of a row keeps its events.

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
    pieces[start] = piece_start

    labels = _labels_of_no_event(table, columns, censored)
    for name, no_event in labels.items():
        pieces[name] = with_level(pieces[name], no_event).where(is_last, no_event)

    pairs = None if columns.events_are_listed else _pairs_of_pieces(table, columns, list(labels))
    if pairs is None:
        event_columns.remember(pieces, covariates=(name for name in pieces if name not in labels))
    else:  # The columns in doubt stay so, since a later cut may copy events that this one does not.
        accounted_for = [columns.id, start, columns.time, *labels, *SPLIT_COLUMNS]
        event_columns.warn_of_copied_events(table, accounted_for, pairs, np.bincount(row) > 1)
    return pieces


def with_level(column: pd.Series, label: object) -> pd.Series:
    """The column, which is given that further level if it is a categorical that lacks it."""
    if isinstance(column.dtype, pd.CategoricalDtype) and label not in column.cat.categories:
        return column.cat.add_categories([label])
    return column


def _slack(time: np.ndarray, end: np.ndarray) -> np.ndarray:
    """How far from ``time`` another may be, and still be tied with it.

    A visit's time is often a difference. So near 0 its rounding is not relative to itself, but on
    the scale of the ``end`` of its subject's follow-up.
    """
    return np.maximum(tie_width(time), 16 * np.finfo(float).eps * np.abs(end))


def _latest(among: pd.DataFrame, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """For each ``subject`` and ``time``, the position of that subject's last row up to then, or -1.

    ``among`` has the columns ``subject`` and ``time``.
    """
    queries = pd.DataFrame({"subject": subject, "time": time}).sort_values("time")
    candidates = among.assign(position=np.arange(len(among))).sort_values("time")
    matches = pd.merge_asof(queries, candidates, on="time", by="subject").set_axis(queries.index)
    return matches["position"].sort_index().fillna(-1).to_numpy(int)


def _has_own_starts(table: pd.DataFrame, id: str) -> bool:
    """Whether ``start`` can only be the pieces' starts, as in what ``cut`` returns.

    With one row for each subject, a column of that name may well be a calendar time.
    """
    if "start" not in table or table["start"].dtype.kind not in "iuf":
        return False
    return bool(table[id].duplicated().any() or (table["start"] == 0).all())


class Timelines:
    """The subjects of a table, each on its own clock, to which a second table is to be joined.

    A *visit* is a time at which that second table has something for a subject. A table of visits
    has the columns ``subject`` and ``time``, and is in order of both.

    Attributes:
        begin: When each row begins.
        stop: When each row ends.
        row_subject: The number of each row's subject.
        end: When each subject's follow-up ends.
    """

    def __init__(self, table: pd.DataFrame, columns: Columns, id: str) -> None:
        self.begin, self.stop = begin_and_stop(table, columns)
        why = "each subject needs one of its own."
        checks.refuse_rows(table[id].isna(), id, table[id], table.index, why)
        advice = "Each subject needs one row, or (start, stop] rows whose first column is start=."
        subjects = subjects_of(table[id], self.begin, self.stop, advice)
        self.row_subject = subjects.code.astype(int)
        self.end = self.stop[subjects.last_rows()]
        self._table = table
        self._id = id
        self._first_row = subjects.first_rows()

    def locate(
        self, other: pd.DataFrame, at: str, origin: Origin | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each row of the second table: its subject's number, and its time on that clock."""
        ids = other[self._id]
        subject = pd.Index(self._table[self._id].iloc[self._first_row]).get_indexer(ids).astype(int)
        checks.refuse_rows(subject < 0, self._id, ids, other.index, "no subject has it.")
        return subject, visit_times(other[at], self._table, self._first_row[subject], origin)

    def pieces(self, visits: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The row and the start of each piece, in order, if every visit inside a row cuts it."""
        begin, stop = self.begin, self.stop
        subject = visits["subject"].to_numpy()
        when = visits["time"].to_numpy()
        rows = pd.DataFrame({"subject": self.row_subject, "time": begin})
        visit_row = _latest(rows, subject, when)
        after_begin = when - begin[visit_row] > _slack(begin[visit_row], self.end[subject])
        before_stop = stop[visit_row] - when > tie_width(when)
        is_inside = (visit_row >= 0) & after_begin & before_stop

        row = np.append(np.arange(len(begin)), visit_row[is_inside])
        piece_start = np.append(begin, when[is_inside])
        order = np.lexsort([piece_start, row])
        return row[order], piece_start[order]

    def last_visit(self, visits: pd.DataFrame, row: np.ndarray, time: np.ndarray) -> np.ndarray:
        """For times in those rows: the subject's last visit up to then or tied with it, or -1."""
        subject = self.row_subject[row]
        return _latest(visits, subject, time + _slack(time, self.end[subject]))


def in_visits(
    subject: np.ndarray, when: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For rows in order of subject and time: whether each has a new time, and opens a new visit.

    A time that is new only by rounding opens none. ``end`` is when each subject's follow-up ends.
    """
    same_subject = np.diff(subject, prepend=-1) == 0
    since_previous = np.where(same_subject, np.diff(when, prepend=0.0), np.inf)
    return since_previous > 0, since_previous > _slack(when, end[subject])


def disagree(values: pd.DataFrame, opens_group: np.ndarray) -> np.ndarray:
    """Whether each row is in a group of neighbours that have two values in some column."""
    distinct_values = values.groupby(np.cumsum(opens_group)).transform("nunique")
    return distinct_values.gt(1).any(axis=1).to_numpy()

"""Which columns of a table mark events, which a cut must not copy into every piece.

A table that we have cut carries a record of that in its ``attrs``. But pandas drops the record in a
merge, a file does not keep it, and it knows nothing of a column that is renamed or derived. Such a
column is judged by its values, and is named in a warning if it could hold events.
"""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.formulas import notices
from jaxsurv.formulas.causes import means_censoring, plain_label

# The record's key in ``attrs``. For each column that it knows, it says whether that marks events.
_RECORD = "jaxsurv: marks events"
_MOST_NAMED = 8


class Pairs(NamedTuple):
    """The positions of the rows that a subject goes on from, and of the rows that follow them."""

    earlier: np.ndarray
    later: np.ndarray


def _record(table: pd.DataFrame) -> dict[Hashable, bool]:
    record = table.attrs.get(_RECORD, {})
    return {name: marks_events for name, marks_events in record.items() if name in table}


def remember(
    table: pd.DataFrame, *, covariates: Iterable[Hashable] = (), events: Iterable[Hashable] = ()
) -> None:
    """Add those columns to the table's record."""
    new = dict.fromkeys(covariates, False) | dict.fromkeys(events, True)
    table.attrs[_RECORD] = _record(table) | new


def remembered_events(table: pd.DataFrame) -> list[Hashable]:
    """The columns of events that ``with_events`` has added, if the table still knows of them."""
    return [name for name, marks_events in _record(table).items() if marks_events]


def means_no_event(column: pd.Series) -> np.ndarray:
    """Whether each value is 0, False or a word such as "censored"."""
    if pd.api.types.is_numeric_dtype(column):
        return (column == 0).to_numpy(bool, na_value=False)
    codes, labels = pd.factorize(_comparable(column))
    by_label = [means_censoring(plain_label(label)) for label in labels]
    return np.array([*by_label, False])[codes]  # a missing value has the code -1


def _comparable(column: pd.Series) -> pd.Series:
    """A column of objects may hold such things as lists, which have no codes but by their text."""
    return column.astype(str) if column.dtype == object else column


def _could_be_events(column: pd.Series, pairs: Pairs, is_cut: np.ndarray) -> bool:
    """Whether cutting those rows copies a value that may be an event."""
    if column.dtype.kind in "mM":  # dates and durations
        return False
    is_blank = means_no_event(column)
    is_marked = ~is_blank & column.notna().to_numpy()
    if not np.any(is_marked & is_cut):
        return False
    goes_on = is_marked[pairs.earlier]
    if not goes_on.any():  # as with deaths, which only a subject's last row has
        return bool(is_blank.any())
    codes, _ = pd.factorize(_comparable(column))
    if np.array_equal(codes[pairs.earlier[goes_on]], codes[pairs.later[goes_on]]):
        return False  # a value that always lasts into the next row is a covariate's
    # Labels need no blank, since every row may end in a transition. Numbers with none are measured.
    return bool(is_blank.any()) or not pd.api.types.is_numeric_dtype(column)


def warn_of_copied_events(
    table: pd.DataFrame, accounted_for: list[Hashable | None], pairs: Pairs, is_cut: np.ndarray
) -> None:
    """Warn if a column that the record does not know could hold events.

    Args:
        table: The (start, stop] rows that are about to be cut.
        accounted_for: The columns whose meaning the call has given.
        pairs: Which rows follow which.
        is_cut: Whether each row is to become several pieces.
    """
    known = {*accounted_for, *_record(table)}
    doubtful = [
        repr(name)
        for name, column in table.items()
        if name not in known and _could_be_events(column, pairs, is_cut)
    ]
    if len(doubtful) > _MOST_NAMED:
        doubtful[_MOST_NAMED:] = [f"{len(doubtful) - _MOST_NAMED} more"]
    if doubtful:
        notices.warn(
            f"The values of {', '.join(doubtful)} are copied into every piece of a row, as a "
            "covariate's are, so an event among them would count more than once. Give event= a "
            'list of all the columns that mark events, as in event=["status", "fall"]. A list is '
            "taken as complete, even if it has one name or none."
        )

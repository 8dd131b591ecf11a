"""Which rows belong to one subject: as ``id=`` says, or as (start, stop] times suggest."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.errors import InputError
from jaxsurv.formulas.checks import and_more


@dataclass(frozen=True, eq=False)
class Subjects:
    """The rows of each subject, in order of time. Rows are known by their positions.

    A *pair* is a row and the same subject's next one. The last three fields have an entry for each.
    """

    ids: pd.Series  # as they were given, with the table's index
    code: np.ndarray  # each row's subject, numbered in order of first appearance
    order: np.ndarray  # the rows by subject, and then by time
    earlier: np.ndarray  # the first row of each pair
    later: np.ndarray  # the second
    seamless: np.ndarray  # whether the second starts just where the first stops

    def __len__(self) -> int:
        """The number of subjects, each of whom has one row more than pairs."""
        return len(self.code) - len(self.earlier)

    def first_rows(self) -> np.ndarray:
        """Each subject's first row."""
        return self.order[np.diff(self.code[self.order], prepend=-1) > 0]

    def last_rows(self) -> np.ndarray:
        """Each subject's last row."""
        return self.order[np.diff(self.code[self.order], append=len(self)) > 0]

    def continued(self, group: np.ndarray | None = None) -> np.ndarray:
        """Which rows end at a mere cut: the subject goes on at once, and in the same ``group``."""
        goes_on = self.seamless
        if group is not None:
            goes_on = goes_on & (group[self.earlier] == group[self.later])
        flags = np.zeros(len(self.code), bool)
        flags[self.earlier] = goes_on
        return flags

    def changes(self, values: pd.Series | np.ndarray) -> np.ndarray:
        """For each pair of rows, whether their values differ. Two missing values do not."""
        codes, _ = pd.factorize(values)
        return codes[self.earlier] != codes[self.later]

    def name(self, row: int) -> str:
        """What a message calls the subject of that row."""
        (identifier,) = self.ids.iloc[[row]].tolist()  # a Python value, which prints plainly
        return f"Subject {identifier!r}"

    def refuse(self, bad: np.ndarray, fault: str, advice: str) -> None:
        """Raise for the first ``bad`` pair of rows, which ``fault`` calls {earlier} and {later}."""
        pairs = np.flatnonzero(bad)
        if len(pairs) == 0:
            return
        earlier, later = self.earlier[pairs[0]], self.later[pairs[0]]
        # Not str.format, since ``fault`` may hold a column's name, and that may hold braces.
        fault = fault.replace("{earlier}", f"row {self.ids.index[earlier]}")
        fault = fault.replace("{later}", f"row {self.ids.index[later]}")
        other_subjects = len(np.unique(self.code[self.earlier[pairs]])) - 1
        raise InputError(f"{self.name(earlier)} {fault}{and_more(other_subjects)}. {advice}")

    def refuse_rows_after(self, ended: np.ndarray, advice: str) -> None:
        """Raise if a subject goes on after a row whose event should have ended its follow-up."""
        fault = "has an event in {earlier}, and is at risk again in {later}"
        self.refuse(ended[self.earlier], fault, advice)


def paired_rows(ids: pd.Series, start: np.ndarray | None = None) -> Subjects:
    """Each subject's rows in order of ``start``, or else in the table's order.

    Nothing is checked and no pair is seamless, which is all that repeated measurements need.
    """
    code = pd.factorize(ids)[0].astype(np.int32)
    order = np.argsort(code, kind="stable") if start is None else np.lexsort([start, code])
    same_subject = code[order[:-1]] == code[order[1:]]
    earlier, later = order[:-1][same_subject], order[1:][same_subject]
    return Subjects(ids, code, order, earlier, later, seamless=np.zeros(len(later), bool))


def subjects_of(
    ids: pd.Series, start: np.ndarray | None, stop: np.ndarray, advice: str
) -> Subjects:
    """The subjects of (start, stop] rows. Raise, with that ``advice``, if a subject's overlap.

    With no ``start``, all rows are at risk from the beginning, so any two of a subject overlap.
    """
    subjects = paired_rows(ids, start)
    stops = stop[subjects.earlier]
    gap = np.full(len(stops), -np.inf) if start is None else start[subjects.later] - stops
    rounding = tie_width(stops)
    subjects.refuse(gap < -rounding, "has {earlier} and {later}, which overlap in time", advice)
    return replace(subjects, seamless=gap <= rounding)


def look_like_pieces(start: np.ndarray, stop: np.ndarray, ended: np.ndarray) -> bool:
    """Whether rows seem to start where others of the same subject stop. This is only a guess.

    When times are whole days or years, one subject's delayed entry often falls by chance on
    another's exit. So a match is not enough, and one of three signs must go with it.
    """
    start = _moved_to_stops(start, stop)
    times, entries = np.unique(start[start > start.min()], return_counts=True)
    matched = np.minimum(entries, _counts_at(times, stop)).sum()
    if matched == 0:
        return False
    # 1. Most of the matches are between a row and the one just above it.
    if 2 * np.sum(start[1:] == stop[:-1]) > matched:
        return True
    # 2. Every late entry has its match.
    if matched == entries.sum():
        return True
    # 3. Over a third of the entries find just as many censorings at their time, as a cut makes one
    # of each. By chance, at most about a fifth do.
    balanced = entries[entries == _counts_at(times, stop[~ended])].sum()
    return bool(3 * balanced > entries.sum())


def look_recurrent(start: np.ndarray, stop: np.ndarray, ended: np.ndarray) -> bool:
    """Whether pieces seem to go on after events. This too is only a guess.

    A mere cut makes a censoring and an entry at one time. Of the late entries that no censoring
    accounts for, most must fall on an event.
    """
    start = _moved_to_stops(start, stop)
    times, entries = np.unique(start[start > start.min()], return_counts=True)
    left_over = np.maximum(entries - _counts_at(times, stop[~ended]), 0)
    after_events = np.minimum(left_over, _counts_at(times, stop[ended]))
    return bool(2 * after_events.sum() > left_over.sum())


def _counts_at(times: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """How many of the exits fall exactly at each of the times."""
    exits = np.sort(exits)
    return np.searchsorted(exits, times, "right") - np.searchsorted(exits, times, "left")


def _moved_to_stops(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The starts, with each that is a stop but for rounding made exactly that stop."""
    stops = np.unique(stop)
    width = tie_width(np.abs(start))
    nearest = stops[np.minimum(np.searchsorted(stops, start - width), len(stops) - 1)]
    return np.where(np.abs(nearest - start) <= width, nearest, start)

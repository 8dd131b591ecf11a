"""Which (start, stop] rows belong to one subject: as ``id=`` says, or as the times suggest."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.errors import InputError


@dataclass(frozen=True, eq=False)
class Subjects:
    """The rows of each subject, in order of time. Rows are known by their positions."""

    ids: pd.Series  # as they were given, with the table's index
    code: np.ndarray  # each row's subject, numbered in order of first appearance
    order: np.ndarray  # the rows by subject, and then by time
    earlier: np.ndarray  # every row that is not its subject's last
    later: np.ndarray  # for each of those, the subject's next row
    seamless: np.ndarray  # and whether that starts just where the earlier one stops

    def __len__(self) -> int:
        return len(self.code) - len(self.earlier)

    def first_rows(self) -> np.ndarray:
        """Each subject's first row."""
        return self.order[np.diff(self.code[self.order], prepend=-1) > 0]  # type: ignore[no-any-return]

    def last_rows(self) -> np.ndarray:
        """Each subject's last row."""
        return self.order[np.diff(self.code[self.order], append=len(self)) > 0]  # type: ignore[no-any-return]

    def continued(self, group: np.ndarray | None = None) -> np.ndarray:
        """Which rows end at a mere cut: the subject goes on at once, and in the same ``group``."""
        goes_on = self.seamless
        if group is not None:
            goes_on = goes_on & (group[self.earlier] == group[self.later])
        flags = np.zeros(len(self.code), bool)
        flags[self.earlier] = goes_on
        return flags

    def changes(self, values: pd.Series | np.ndarray) -> np.ndarray:
        """For each pair of an earlier and a later row, whether their values differ."""
        codes = pd.factorize(values)[0]
        return codes[self.earlier] != codes[self.later]  # type: ignore[no-any-return]

    def name(self, row: int) -> str:
        """Words for the subject of that row."""
        return f"Subject {self.ids.iloc[[row]].tolist()[0]!r}"

    def refuse(self, bad: np.ndarray, fault: str, advice: str) -> None:
        """Raise for the first ``bad`` pair of rows, which ``fault`` calls {earlier} and {later}."""
        pairs = np.flatnonzero(bad)
        if len(pairs) == 0:
            return
        earlier, later = self.earlier[pairs[0]], self.later[pairs[0]]
        fault = fault.replace("{earlier}", f"row {self.ids.index[earlier]}")
        fault = fault.replace("{later}", f"row {self.ids.index[later]}")
        others = len(np.unique(self.code[self.earlier[pairs]])) - 1
        more = f" (and {others:,} more like it)" if others else ""
        raise InputError(f"{self.name(earlier)} {fault}{more}. {advice}")

    def refuse_rows_after(self, ended: np.ndarray, advice: str) -> None:
        """Raise if a subject goes on after a row whose event should have ended its follow-up."""
        fault = "has an event in {earlier}, and is at risk again in {later}"
        self.refuse(ended[self.earlier], fault, advice)


def subjects_of(
    ids: pd.Series, start: np.ndarray | None, stop: np.ndarray, advice: str
) -> Subjects:
    """Raise, with that ``advice``, if a subject's rows overlap. With no ``start``, any two do."""
    code = pd.factorize(ids)[0].astype(np.int32)
    order = np.argsort(code, kind="stable") if start is None else np.lexsort([start, code])
    same = code[order[:-1]] == code[order[1:]]
    earlier, later = order[:-1][same], order[1:][same]
    gap = np.full(len(later), -np.inf) if start is None else start[later] - stop[earlier]
    rounding = tie_width(stop[earlier])
    subjects = Subjects(ids, code, order, earlier, later, gap <= rounding)
    subjects.refuse(gap < -rounding, "has {earlier} and {later}, which overlap in time", advice)
    return subjects


def subjects_without_times(ids: pd.Series) -> Subjects:
    """For repeated measurements, which cannot overlap. A subject's rows keep the table's order."""
    code = pd.factorize(ids)[0].astype(np.int32)
    order = np.argsort(code, kind="stable")
    same = code[order[:-1]] == code[order[1:]]
    earlier, later = order[:-1][same], order[1:][same]
    return Subjects(ids, code, order, earlier, later, np.zeros(len(later), bool))


def _moved_to_stops(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The starts, with each that is a stop but for rounding made exactly that stop."""
    stops = np.unique(stop)
    width = tie_width(np.abs(start))
    nearest = stops[np.minimum(np.searchsorted(stops, start - width), len(stops) - 1)]
    return np.where(np.abs(nearest - start) <= width, nearest, start)


def look_like_pieces(start: np.ndarray, stop: np.ndarray, ended: np.ndarray) -> bool:
    """Whether rows seem to start where others of the same subject stop. This is only a guess.

    When times are whole days or years, one subject's delayed entry often falls by chance on
    another's exit. So a match is not enough, and one of three signs must go with it.
    """
    start = _moved_to_stops(start, stop)
    late = start > start.min()
    times, entries = np.unique(start[late], return_counts=True)

    def at_those_times(exits: np.ndarray) -> np.ndarray:
        exits = np.sort(exits)
        return np.searchsorted(exits, times, "right") - np.searchsorted(exits, times, "left")  # type: ignore[no-any-return]

    matched = np.minimum(entries, at_those_times(stop)).sum()
    if matched == 0:
        return False
    one_under_another = 2 * np.sum(start[1:] == stop[:-1]) > matched
    # By chance, at most about a fifth of the entries find just as many censorings at their time.
    balanced = entries[entries == at_those_times(stop[~ended])].sum()
    return bool(one_under_another or matched == entries.sum() or 3 * balanced > entries.sum())

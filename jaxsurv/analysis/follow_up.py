"""Cut follow-up into (start, stop] rows: at given times, or wherever something was measured."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.analysis.visit_times import Origin, visit_times
from jaxsurv.core.nonparametric.risk_sets import distinct_from_previous, tie_width
from jaxsurv.errors import InputError
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.causes import causes_of, means_censoring
from jaxsurv.formulas.columns import every_column
from jaxsurv.formulas.subjects import subjects_of
from jaxsurv.formulas.types import is_text
from jaxsurv.memory import require_memory


def _follow_up(
    table: pd.DataFrame, time: str, start: str | None, new: list[str]
) -> tuple[Any, Any]:
    for name in set(new) & set(table):
        hint = ' If it is the time of entry, pass start="start".' * (name == "start")
        raise InputError(f"The table has a column {name!r} already. Rename it.{hint}")
    stop = checks.numbers(table[time], time, table.index)
    begin = (
        np.zeros(len(stop)) if start is None else checks.numbers(table[start], start, table.index)
    )
    why = f"it must come after {start!r}." if start else "follow-up must have some length."
    checks.refuse_rows(stop - begin <= tie_width(begin), time, stop, table.index, why)
    return begin, stop


def _label_of_no_event(codes: pd.Series, censored: Any) -> Any:
    """What the event column holds in a piece that ends at a cut."""
    event = str(codes.name)
    if isinstance(censored, list | tuple):
        if censored:
            return censored[0]
        if taken := [code for code in codes.unique().tolist() if means_censoring(code)]:
            raise InputError(
                f"censored=[] makes {taken[0]!r} in {event!r} an event. Give another label for the "
                "pieces that end without one, as in censored=-1."
            )
        labels = pd.Series(codes.unique().tolist())  # a categorical's may be numbers
        return "censored" if is_text(labels) else labels.dtype.type(0)
    if censored is not None:
        return censored
    if is_text(codes):
        return next(iter(codes[causes_of(codes, event, codes.index, None).status == 0]))
    if codes.dtype != bool and set(codes) == {1, 2}:
        raise InputError(
            f"{event!r} holds 1 and 2. Say what stands for no event, as in censored=0."
        )
    return codes.dtype.type(0)


def _cut(
    table: pd.DataFrame,
    row: np.ndarray,
    begin: np.ndarray,
    stop: np.ndarray,
    names: Any,
    censored: Any,
) -> pd.DataFrame:
    """Pieces of ``row`` that start at ``begin``, in order. Only a row's last keeps its event."""
    (start, time, event), last = names, np.append(row[1:] != row[:-1], True)
    pieces = table.iloc[row].reset_index(drop=True)
    pieces = pieces.assign(**{time: np.where(last, stop[row], np.roll(begin, -1))})
    if start not in pieces:
        pieces.insert(pieces.columns.get_loc(time), start, 0.0)
    codes = table[event]
    blank = _label_of_no_event(codes, censored)
    if isinstance(codes.dtype, pd.CategoricalDtype) and blank not in codes.cat.categories:
        pieces[event] = pieces[event].cat.add_categories([blank])
    return pieces.assign(**{start: begin, event: pieces[event].where(last, blank)})


def split_follow_up(
    data: Any,
    at: Any,
    time: str = "time",
    event: str = "status",
    *,
    start: str | None = None,
    censored: Any = None,
) -> pd.DataFrame:
    """Cut each row at the times ``at``, as R's ``survSplit`` does.

    The result has every column, and ``start`` (unless the data name one), ``episode`` (0 before
    the first cut) and ``row`` (the position in ``data``). Fit it as ``Surv(start, time, status)``.
    Give that fit ``id="row"``, so that it knows whose the pieces are. Pieces before the last get
    the event ``censored``, by default 0, or the first of a list. An empty list says that no row is
    censored yet, and they then get 0 or, among text labels, "censored".

    >>> split_follow_up({"time": [3, 12], "status": [1, 1]}, at=[5])
       start  time  status  episode  row
    0    0.0   3.0       1        0    0
    1    0.0   5.0       0        0    1
    2    5.0  12.0       1        1    1
    """
    table = every_column(data, time, event, start)
    cuts = np.unique(checks.numbers(checks.requested(at, "at"), "at"))
    cuts = cuts[np.append(True, distinct_from_previous(cuts))]
    begin, stop = _follow_up(table, time, start, ["episode", "row", *["start"] * (start is None)])
    first = np.searchsorted(cuts, begin + tie_width(begin), side="right")
    counts = np.maximum(np.searchsorted(cuts + tie_width(cuts), stop) - first, 0) + 1
    require_memory(24.0 * counts.sum() * (table.shape[1] + 3), "The split rows", "Use fewer cuts.")
    row = np.repeat(np.arange(len(table)), counts)
    episode = first[row] + np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
    starts = np.where(episode == first[row], begin[row], cuts[episode - 1])
    pieces = _cut(table, row, starts, stop, (start or "start", time, event), censored)
    return pieces.assign(episode=episode, row=row)


def _slack(time: np.ndarray, end: np.ndarray) -> np.ndarray:
    """How far apart tied times may be. Near 0, rounding is on the scale of follow-up's ``end``."""
    return np.maximum(tie_width(time), 16 * np.finfo(float).eps * np.abs(end))


def _values_in_force(
    values: pd.DataFrame, visits: pd.Series, subject: np.ndarray, when: np.ndarray, end: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each subject's distinct times of measurement, and the values that hold from each one on."""
    order = np.lexsort([when, subject])
    values, visits = values.iloc[order].reset_index(drop=True), visits.iloc[order]
    subject, when = subject[order], when[order]
    step = np.where(np.diff(subject, prepend=-1) == 0, np.diff(when, prepend=0.0), np.inf)
    opens = step > _slack(when, end[subject])

    def clashes(new: np.ndarray) -> np.ndarray:
        return values.groupby(np.cumsum(new)).transform("nunique").gt(1).any(axis=1).to_numpy()  # type: ignore[no-any-return]

    why = "the subject has another value at that time."
    checks.refuse_rows(clashes(step > 0), str(visits.name), visits, visits.index, why)
    if (clash := clashes(opens)).any():
        notices.warn(
            f"{visits.name!r} in row {visits.index[clash][0]} is tied but for rounding with a "
            "visit that has another value. The later one is kept."
        )
    merged = values.groupby(np.cumsum(opens)).last().reset_index(drop=True)
    times = pd.DataFrame({"subject": subject[opens], "time": when[opens]})
    return times, merged.groupby(subject[opens]).ffill()


def _latest(among: pd.DataFrame, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The position in ``among`` of that subject's last time up to each ``time``, or -1."""
    asked = pd.DataFrame({"subject": subject, "time": time}).sort_values("time")
    known = among.assign(position=np.arange(len(among))).sort_values("time")
    found = pd.merge_asof(asked, known, on="time", by="subject").set_axis(asked.index)
    return found["position"].sort_index().fillna(-1).to_numpy(int)  # type: ignore[no-any-return]


def _has_own_starts(table: pd.DataFrame, id: str) -> bool:
    """Whether ``start`` can only be the pieces' starts, as in what this module returns."""
    if "start" not in table or table["start"].dtype.kind not in "iuf":
        return False
    return bool(table[id].duplicated().any() or (table["start"] == 0).all())


def with_measurements(
    subjects: Any,
    measurements: Any,
    at: str,
    time: str = "time",
    event: str = "status",
    *,
    id: str = "id",
    origin: Origin | None = None,
    start: str | None = None,
    censored: Any = None,
) -> pd.DataFrame:
    """Build (start, stop] rows in which each measurement holds until the next: R's ``tmerge``.

    ``subjects`` has a row for each ``id``, or (start, stop] rows such as this function returns.
    ``measurements`` has ``id``, the time ``at``, and the values. If ``at`` is a date, ``origin``
    names the subjects' date of time 0, or is one date for all, and times are in days. Dates may be
    text, as in "2020-03-31". If only one of the two has a time zone, the other is read in it.

    A value applies just after it is measured, and is missing before the first. A missing value
    leaves the one before it in force, and a visit with no value at all is passed over. The rest is
    as for ``split_follow_up``.

    >>> visits = {"id": [1, 1], "day": [0, 4], "weight": [70, 66]}
    >>> with_measurements({"id": [1], "time": [9], "status": [1]}, visits, at="day")
       id  start  time  status  weight
    0   1    0.0   4.0       0      70
    1   1    4.0   9.0       1      66
    """
    table = every_column(subjects, id, time, event, start)
    measured = every_column(measurements, id, at)
    values = [name for name in measured if name not in (id, at)]
    measured = measured[measured[values].notna().any(axis=1).to_numpy()]
    if start is None and _has_own_starts(table, id):
        start = "start"
    begin, stop = _follow_up(table, time, start, [*values, *["start"] * (start is None)])
    why = "each subject needs one of its own."
    checks.refuse_rows(table[id].isna(), id, table[id], table.index, why)
    advice = "Each subject needs one row, or (start, stop] rows whose first column is start=."
    people = subjects_of(table[id], begin, stop, advice)
    first, code, end = people.first_rows(), people.code.astype(int), stop[people.last_rows()]

    subject = pd.Index(table[id].iloc[first]).get_indexer(measured[id]).astype(int)
    checks.refuse_rows(subject < 0, id, measured[id], measured.index, "no subject has it.")
    when = visit_times(measured[at], table, first[subject], origin)
    visits, in_force = _values_in_force(measured[values], measured[at], subject, when, end)

    # A row is cut at each visit that falls strictly inside it.
    subject, when = visits["subject"].to_numpy(), visits["time"].to_numpy()
    row = _latest(pd.DataFrame({"subject": code, "time": begin}), subject, when)
    inside = (row >= 0) & (when - begin[row] > _slack(begin[row], end[subject]))
    inside &= stop[row] - when > tie_width(when)
    row, starts = np.append(np.arange(len(table)), row[inside]), np.append(begin, when[inside])
    order = np.lexsort([starts, row])
    row, starts = row[order], starts[order]
    latest = _latest(visits, code[row], starts + _slack(starts, end[code[row]]))
    pieces = _cut(table, row, starts, stop, (start or "start", time, event), censored)
    return pieces.join(in_force.reindex(latest).reset_index(drop=True))

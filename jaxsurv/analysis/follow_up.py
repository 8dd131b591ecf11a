"""Cut follow-up into (start, stop] rows: at given times, or wherever something was measured."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.errors import InputError
from jaxsurv.formulas import checks
from jaxsurv.formulas.causes import causes_of
from jaxsurv.formulas.columns import every_column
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
    if censored is None and is_text(codes):
        censored = next(iter(codes[causes_of(codes, event, table.index, None).status == 0]))
    elif censored is None and codes.dtype != bool and set(codes) == {1, 2}:
        raise InputError(
            f"{event!r} holds 1 and 2. Say what stands for no event, as in censored=0."
        )
    blank = codes.dtype.type(0) if censored is None else censored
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
    Pieces before the last get the event ``censored``, by default 0.

    >>> split_follow_up({"time": [3, 12], "status": [1, 1]}, at=[5])
       start  time  status  episode  row
    0    0.0   3.0       1        0    0
    1    0.0   5.0       0        0    1
    2    5.0  12.0       1        1    1
    """
    table = every_column(data, time, event, start)
    cuts = np.unique(checks.numbers(checks.requested(at, "at"), "at"))
    begin, stop = _follow_up(table, time, start, ["episode", "row", *["start"] * (start is None)])
    first = np.searchsorted(cuts, begin + tie_width(begin), side="right")
    counts = np.maximum(np.searchsorted(cuts + tie_width(cuts), stop) - first, 0) + 1
    require_memory(24.0 * counts.sum() * (table.shape[1] + 3), "The split rows", "Use fewer cuts.")
    row = np.repeat(np.arange(len(table)), counts)
    episode = first[row] + np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
    starts = np.where(episode == first[row], begin[row], cuts[episode - 1])
    pieces = _cut(table, row, starts, stop, (start or "start", time, event), censored)
    return pieces.assign(episode=episode, row=row)


def _measured_at(subjects: Any, measured: Any, row: Any, at: str, origin: str | None) -> np.ndarray:
    if origin is None:
        if measured[at].dtype.kind == "M":
            raise InputError(f"{at!r} holds dates. Name the subjects' date of time 0, as origin=.")
        return checks.numbers(measured[at], at, measured.index)  # type: ignore[no-any-return]
    if (measured[at].dtype.kind == "M") != (subjects[origin].dtype.kind == "M"):
        raise InputError(f"{at!r} and {origin!r} must both hold dates, or both numbers.")
    since = measured[at] - subjects[origin].iloc[row].set_axis(measured.index)
    return checks.numbers(since, f"{at} - {origin}", measured.index)  # type: ignore[no-any-return]


def with_measurements(
    subjects: Any,
    measurements: Any,
    at: str,
    time: str = "time",
    event: str = "status",
    *,
    id: str = "id",
    origin: str | None = None,
    start: str | None = None,
    censored: Any = None,
) -> pd.DataFrame:
    """Build (start, stop] rows in which each measurement holds until the next: R's ``tmerge``.

    ``subjects`` has a row for each ``id``. ``measurements`` has ``id``, the time ``at``, and the
    values. If ``at`` is a date, ``origin`` names the subjects' date of time 0, and times are in
    days. A value applies just after it is measured, and is missing before the first. A missing
    value leaves the one before it in force. The rest is as for ``split_follow_up``.

    >>> visits = {"id": [1, 1], "day": [0, 4], "weight": [70, 66]}
    >>> with_measurements({"id": [1], "time": [9], "status": [1]}, visits, at="day")
       id  start  time  status  weight
    0   1    0.0   4.0       0      70
    1   1    4.0   9.0       1      66
    """
    table = every_column(subjects, id, time, event, origin, start)
    measured = every_column(measurements, id, at)
    values = [name for name in measured if name not in (id, at)]
    begin, stop = _follow_up(table, time, start, [*values, *["start"] * (start is None)])
    checks.refuse_rows(
        table[id].duplicated() | table[id].isna(),
        id,
        table[id],
        table.index,
        "each subject needs one of its own.",
    )
    row = pd.Index(table[id]).get_indexer(measured[id])
    checks.refuse_rows(row < 0, id, measured[id], measured.index, "no subject has it.")
    when = _measured_at(table, measured, row, at, origin)
    changes = measured[values].set_axis(pd.MultiIndex.from_arrays([row, when]))
    clash = changes.groupby(level=[0, 1]).transform("nunique").gt(1).any(axis=1)
    checks.refuse_rows(
        clash, at, measured[at], measured.index, "the subject has another value at that time."
    )
    changes = changes[
        (stop[row] - when > tie_width(when)) & changes.notna().any(axis=1).to_numpy()
    ].sort_index()
    row, when = (changes.index.get_level_values(k).to_numpy() for k in (0, 1))
    when = np.where(when - begin[row] <= tie_width(begin[row]), begin[row], when)
    changes = changes.groupby([row, when]).last()
    edges = changes.index.union(pd.MultiIndex.from_arrays([range(len(table)), begin]))
    changes = changes.reindex(edges).groupby(level=0).ffill().reset_index(drop=True)
    row, starts = (edges.get_level_values(k).to_numpy() for k in (0, 1))
    return _cut(table, row, starts, stop, (start or "start", time, event), censored).join(changes)

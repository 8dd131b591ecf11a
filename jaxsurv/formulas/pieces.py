"""From the (start, stop] pieces of follow-up back to subjects, for answers about subjects."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas import notices
from jaxsurv.formulas.model_frame import Frame

# The fields of a frame that a subject takes from its last row.
_FROM_LAST_ROW = ("time", "event", "upper", "offset", "weights", "cluster", "strata")


def require_constant(frame: Frame, names: Iterable[str], advice: str) -> None:
    """Raise if one of those columns changes between a subject's rows."""
    if frame.subjects is None:
        return
    for name in names:
        shown = name.strip("()") if name in ("(weights)", "(cluster)") else repr(name)
        fault = f"changes its {shown} from {{earlier}} to {{later}}"
        frame.subjects.refuse(frame.subjects.changes(frame.table[name]), fault, advice)


def explanatory_columns(frame: Frame) -> list[str]:
    """The table's columns, but for those that serve only the outcome."""
    formula = frame.formula
    on_left = formula.used_by(*formula.outcome.expressions())
    on_right = formula.used_by(*formula.terms, *formula.strata, *formula.offset)
    return [name for name in frame.table if name in on_right or name not in on_left]


def joined(frame: Frame, method: str, delayed_entry: bool = False) -> Frame:
    """One row for each subject, for a ``method`` that cannot work on pieces.

    The row is the subject's last, and starts where its first does. Unless the method takes
    ``delayed_entry``, that must be at 0. ``method`` is its name as it would begin a sentence.
    """
    subjects = frame.subjects
    if subjects is None or frame.entry is None:
        _check_rows_as_subjects(frame, method, delayed_entry)
        return frame

    frame.require_one_event(f"{method} takes one event for each subject.")
    fault = "is out of sight between {earlier} and {later}"
    subjects.refuse(~subjects.seamless, fault, f"{method} takes no gaps in follow-up.")
    require_constant(frame, explanatory_columns(frame), f"{method} takes no column that changes.")
    first, last = subjects.first_rows(), subjects.last_rows()
    late = first[frame.entry[first] != 0]
    if len(late) and not delayed_entry:
        row = late[0]
        raise InputError(
            f"{subjects.name(row)} enters at {frame.entry[row]:g}, in row "
            f"{frame.table.index[row]}. {method} does not take delayed entry."
        )

    arrays = {name: getattr(frame, name) for name in _FROM_LAST_ROW}
    causes = frame.causes
    return replace(
        frame,
        rows=frame.rows.on(frame.table.iloc[last]),
        entry=frame.entry[first] if len(late) else None,
        causes=None if causes is None else causes._replace(status=causes.status[last]),
        pieces=frame.table,
        **{name: values[last] for name, values in arrays.items() if values is not None},
    )


def _check_rows_as_subjects(frame: Frame, method: str, delayed_entry: bool) -> None:
    """With nothing to join the rows by, each must be a whole subject that the method can take."""
    if delayed_entry:
        frame.warn_of_pieces(method[0].lower() + method[1:])
    elif frame.in_pieces:
        raise InputError(f"{method} needs whole subjects. {notices.PIECES}. {notices.GIVE_ID}")
    else:
        frame.refuse(method, "entry")


def group_sizes(frame: Frame, group: np.ndarray) -> np.ndarray:
    """The weight of the subjects that are ever in each group, as they first come into it."""
    weights, subjects = frame.columns()["weights"], frame.subjects
    if subjects is None:
        return np.bincount(group, weights)
    order = subjects.order
    visits = pd.DataFrame({"subject": subjects.code[order], "group": group[order]})
    arrivals = order[~visits.duplicated().to_numpy()]
    return np.bincount(group[arrivals], weights[arrivals])


def shares_of_follow_up(frame: Frame) -> np.ndarray:
    """Each row's share of its subject's time at risk."""
    if frame.subjects is None or frame.entry is None:
        return np.ones(len(frame))
    time_at_risk = frame.time - frame.entry
    subject = frame.subjects.code
    return time_at_risk / np.bincount(subject, time_at_risk)[subject]

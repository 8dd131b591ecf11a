"""From the pieces of follow-up back to subjects, for the answers that are about subjects."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas import notices
from jaxsurv.formulas.model_frame import Frame

_ROW_FIELDS = ("time", "event", "upper", "offset", "weights", "cluster", "strata")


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
    outcome = formula.used_by(*formula.outcome[:4])
    terms = formula.used_by(*formula.terms, *formula.strata, *formula.offset)
    return [name for name in frame.table if name in terms or name not in outcome]


def joined(frame: Frame, method: str, delayed_entry: bool = False) -> Frame:
    """One row for each subject, for a ``method`` that cannot work on pieces.

    The row is the subject's last, and starts where its first does. Unless the method takes
    ``delayed_entry``, that must be at 0.
    """
    subjects = frame.subjects
    if subjects is None or frame.entry is None:
        if delayed_entry:
            frame.warn_of_pieces(method[0].lower() + method[1:])
        elif frame.in_pieces:
            raise InputError(f"{method} needs whole subjects. {notices.PIECES}. {notices.GIVE_ID}")
        else:
            frame.refuse(method, "entry")
        return frame
    frame.require_one_event(f"{method} takes one event for each subject.")
    fault = "is out of sight between {earlier} and {later}"
    subjects.refuse(~subjects.seamless, fault, f"{method} takes no gaps in follow-up.")
    require_constant(frame, explanatory_columns(frame), f"{method} takes no column that changes.")
    first, last = subjects.first_rows(), subjects.last_rows()
    late = first[frame.entry[first] != 0]
    if len(late) and not delayed_entry:
        raise InputError(
            f"{subjects.name(late[0])} enters at {frame.entry[late[0]]:g}, in row "
            f"{frame.table.index[late[0]]}. {method} does not take delayed entry."
        )
    kept = {name: getattr(frame, name) for name in _ROW_FIELDS}
    return replace(
        frame,
        rows=frame.rows.on(frame.table.iloc[last]),
        entry=frame.entry[first] if len(late) else None,
        causes=frame.causes and frame.causes._replace(status=frame.causes.status[last]),
        pieces=frame.table,
        **{name: values[last] for name, values in kept.items() if values is not None},
    )


def group_sizes(frame: Frame, group: np.ndarray) -> np.ndarray:
    """The weight of the subjects that are ever in each group, as they first come into it."""
    weights, subjects = frame.columns()["weights"], frame.subjects
    if subjects is None:
        return np.bincount(group, weights)
    order = subjects.order
    again = pd.DataFrame({"subject": subjects.code[order], "group": group[order]}).duplicated()
    arrivals = order[~again.to_numpy()]
    return np.bincount(group[arrivals], weights[arrivals])


def shares_of_follow_up(frame: Frame) -> np.ndarray:
    """Each row's share of its subject's time at risk."""
    if frame.subjects is None or frame.entry is None:
        return np.ones(len(frame))
    length, code = frame.time - frame.entry, frame.subjects.code
    return length / np.bincount(code, length)[code]  # type: ignore[no-any-return]

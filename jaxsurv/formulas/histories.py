"""The states that subjects pass through, as checked numbers: which a row holds, and which follows.

A label is known by its text, so that the 2 of one column is the 2.0 or the "2" of another.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas import checks
from jaxsurv.formulas.causes import Label, means_censoring, plain_label
from jaxsurv.formulas.columns import warn_of_near_twins
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.types import is_factor

# What subjects start in, if the user neither gives that nor lists the states.
UNNAMED_START = "(start)"
_MOST_STATES = 50


class Histories(NamedTuple):
    """Each row's states, in the core's coding: k stands for ``labels[k - 1]``."""

    state: np.ndarray  # which is held during the row
    to: np.ndarray  # which is entered at its end, or 0 if none is
    labels: list[Label]


class _Labelled(NamedTuple):
    """A column of states, as each row's position among its distinct ``labels``, or -1 for none."""

    name: str
    position: np.ndarray
    labels: list[Label]

    def numbered(self, states: list[Label]) -> np.ndarray:
        """Each row's number among the ``states``, from 1. It is 0 for none and -1 for any other."""
        numbers = {str(label): k for k, label in enumerate(states, 1)}
        return np.array([*(numbers.get(str(label), -1) for label in self.labels), 0])[self.position]


def _refuse_rows(frame: Frame, bad: np.ndarray, column: _Labelled, why: str) -> None:
    """Raise for the first ``bad`` row, with its subject and its label in that column."""
    rows = np.flatnonzero(bad)
    if len(rows) == 0:
        return
    row = rows[0]
    subject = "A subject" if frame.subjects is None else frame.subjects.name(row)
    raise InputError(
        f"{subject} has {column.labels[column.position[row]]!r} as its {column.name!r} in row "
        f"{frame.table.index[row]}{checks.and_more(len(rows) - 1)}. {why}"
    )


def _held(frame: Frame, name: str) -> _Labelled:
    """The column that was given as ``state=``."""
    position, distinct = pd.factorize(frame.table["(state)"], sort=True)
    if len(distinct) > _MOST_STATES:
        raise InputError(f"{name!r} has {len(distinct):,} values, too many to be states.")
    held = _Labelled(name, position, [plain_label(label) for label in distinct])
    # Of the words for censoring, those such as "alive" and 0 may well be states too.
    is_no_state = np.array([str(label).lower().startswith("cens") for label in held.labels])
    why = "Censoring is no state: a row that ends without a transition leaves the state as it was."
    _refuse_rows(frame, is_no_state[position], held, why)
    return held


def _require_plain_censoring(outcome: pd.Series, name: str, states: Sequence[Label]) -> None:
    """Without ``censored=``, raise if a label that is taken for censoring could be a state."""
    censoring = [label for label in map(plain_label, outcome.unique()) if means_censoring(label)]
    texts = [str(state) for state in states]
    if len(censoring) > 1 or any(str(label) in texts for label in censoring):
        # Of "alive" and "censor", the advice must name the second.
        likeliest = max(censoring, key=lambda label: str(label).lower().startswith("cens"))
        raise InputError(
            f"In {name!r}, {' or '.join(map(repr, censoring))} could be a state or mean censoring. "
            f"Say which label means censoring, as in censored={likeliest!r} (--censored on the "
            "command line). If none does, give censored=[]."
        )


def _listed(states: Sequence[Label]) -> list[Label]:
    """The user's own list of the states."""
    if np.ndim(states) != 1:
        raise InputError(f'states must be a list, such as ["well", "ill", "dead"], not {states!r}.')
    labels = [plain_label(label) for label in states]
    if not 2 <= len(labels) <= _MOST_STATES or len(set(map(str, labels))) < len(labels):
        raise InputError(f"states must list 2 to {_MOST_STATES} states, each once, not {labels}.")
    return labels


def _in_natural_order(frame: Frame, held: _Labelled, entered: _Labelled) -> list[Label]:
    """The states of both columns, in a categorical's own order or in that of their numbers.

    Of plain text, those that most subjects start in come first, and those that no row holds last.
    """
    labels = list({str(label): label for label in (*entered.labels, *held.labels)}.values())
    if not is_factor(frame.table["(state)"]) and not any(isinstance(s, str) for s in labels):
        return sorted(labels)
    order = held.labels
    if not is_factor(frame.table["(state)"]):
        starts = np.bincount(held.position[frame.first_rows()], minlength=len(order))
        order = [order[k] for k in np.argsort(-starts, kind="stable")]
    held_texts = [str(label) for label in order]
    return [*order, *(label for label in entered.labels if str(label) not in held_texts)]


def _carried_forward(frame: Frame, to: np.ndarray) -> np.ndarray:
    """Each row's state, if every subject starts in state 1 and changes only as ``to`` says."""
    state = np.ones(len(frame), int)
    if frame.subjects is None:
        return state
    subjects = frame.subjects
    state[subjects.later] = to[subjects.earlier]
    # A row that follows a mere cut has 0 so far. No subject's first row has.
    in_order = state[subjects.order]
    last_known = np.maximum.accumulate(np.where(in_order > 0, np.arange(len(state)), 0))
    state[subjects.order] = in_order[last_known]
    return state


def _require_unbroken(frame: Frame, histories: Histories) -> None:
    """Raise unless each of a subject's rows starts when and where the one before it ended."""
    subjects = frame.subjects
    if subjects is None:
        return
    advice = "A history must have no gaps: each row starts when the one before it stops."
    if frame.dropped:
        advice += " A row that was dropped for a missing value leaves one."
    subjects.refuse(~subjects.seamless, "is out of sight between {earlier} and {later}", advice)

    state, to, labels = histories
    ended_in = np.where(to > 0, to, state)[subjects.earlier]
    started_in = state[subjects.later]
    jumps = ended_in != started_in
    if jumps.any():
        pair = np.argmax(jumps)
        fault = (
            f"is in {labels[ended_in[pair] - 1]!r} at the end of {{earlier}}, but in "
            f"{labels[started_in[pair] - 1]!r} during {{later}}"
        )
        advice = "A row's state= is the one that it starts in, and its outcome is the next one."
        subjects.refuse(jumps, fault, advice)


def histories_of(
    frame: Frame, state_name: str, states: Sequence[Label] | None, censored: object
) -> Histories:
    """Number and check the states of a frame whose causes are the states that are entered.

    Args:
        frame: The rows. The column "(state)", if its table has one, holds each row's state.
        state_name: What a message calls that column.
        states: Every state, in order, if the user has listed them.
        censored: The user's label for no transition, or None.
    """
    causes, expression = frame.causes, frame.formula.outcome.event
    assert causes is not None  # a frame that is given a coding has causes
    assert expression is not None
    entered = _Labelled(frame.formula.shown(expression), causes.status - 1, causes.labels)
    held = _held(frame, state_name) if "(state)" in frame.table else None
    if states is not None:
        labels = _listed(states)
    elif held is not None:
        labels = _in_natural_order(frame, held, entered)
        warn_of_near_twins(pd.DataFrame({state_name: [str(label) for label in labels]}))
    else:
        labels = [UNNAMED_START, *entered.labels]
    if censored is None:
        _require_plain_censoring(frame.rows.column(expression), entered.name, labels)
    if len(labels) < 2:
        raise InputError(f"Every row is in {labels[0]!r} and stays there, so there is one state.")

    not_listed = f"That is not one of the states, which are {', '.join(map(repr, labels))}."
    to = entered.numbered(labels)
    _refuse_rows(frame, to < 0, entered, not_listed)
    if held is not None:
        state = held.numbered(labels)
        _refuse_rows(frame, state < 0, held, not_listed)
    else:
        state = _carried_forward(frame, to)
        why = (
            "Without state=, the first of the states must be the one that every subject starts in."
        )
        _refuse_rows(frame, (state == 1) & (to == 1), entered, why)
    histories = Histories(state, to, labels)
    _require_unbroken(frame, histories)
    return histories

"""A status with several codes: which mean censoring, and which is the cause of interest."""

import difflib
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, unknown
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.types import is_factor, is_text

Label: TypeAlias = int | float | str

_CENSORING = ("0", "false", "censor", "censored", "cens", "alive", "none", "no event")
_MOST_CAUSES = 50
_LIKE_A_TYPING_SLIP = 0.8  # difflib's similarity of two labels, from 0 to 1


class Causes(NamedTuple):
    """``status`` is 0 for censoring, and k for ``labels[k - 1]``."""

    status: np.ndarray
    labels: list[Label]

    def code(self, cause: object) -> int:
        """The number of the cause with that label. Its text will do, as from a command line."""
        names = [str(label) for label in self.labels]
        name = str(plain_label(cause))
        if name not in names:
            raise unknown("cause", cause, self.labels)
        return 1 + names.index(name)


def plain_label(label: object) -> Label:
    """A whole number as an int, any other number as a float, and anything else as text."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, int | float):
        return int(label) if float(label).is_integer() else label
    return str(label)


def means_censoring(label: object) -> bool:
    """Whether it is 0, or a word such as "censored"."""
    return str(label).strip().lower() in _CENSORING


def causes_of(values: checks.Values, name: str, index: pd.Index, censored: object) -> Causes:
    """Number the causes in a column, in a categorical's own order or else in sorted order.

    ``censored`` is a label or a list of them. None means 0, or a word such as "censored".
    """
    column = checks.as_series(values, name)
    checks.refuse_rows(column.isna(), name, column, index, "every row needs a cause, or censoring.")
    codes, distinct = pd.factorize(column, sort=True)
    labels = [plain_label(label) for label in distinct]
    if len(labels) > _MOST_CAUSES:
        raise InputError(f"{name!r} has {len(labels):,} values, too many to be causes.")
    if censored is None:
        censoring = _usual_censoring(labels, column, name)
    else:
        requested = censored if isinstance(censored, list | tuple) else [censored]
        censoring = _requested_censoring(requested, labels, column, name)
    if column.dtype == bool:
        notices.warn(f"{name!r} is true or false, so no cause competes. Give the column of causes.")
    causes = [label for label in labels if label not in censoring]
    if not causes:
        raise InputError(f"{name!r} holds no event of any cause.")
    status = np.array([0 if label in censoring else 1 + causes.index(label) for label in labels])
    return Causes(status[codes], causes)


def _usual_censoring(labels: list[Label], column: pd.Series, name: str) -> list[Label]:
    """The labels that mean censoring by custom. Raise if another could as well be meant."""
    censoring = [label for label in labels if means_censoring(label)]
    # Among numbers, -1 is a common code for censoring too, and then 0 may be a cause.
    in_doubt = not censoring if is_text(column) else column.min() < 0
    if in_doubt:
        raise InputError(
            f"Say which of {labels} in {name!r} means censoring, as in censored={labels[0]!r} "
            "(--censored on the command line). If none does, give censored=[]."
        )
    if not censoring:
        notices.warn(
            f"{name!r} holds no 0, so no row is censored. Confirm it with censored=[], or say "
            f"which of {labels} means censoring."
        )
    return censoring


def _requested_censoring(
    requested: Sequence[object], labels: list[Label], column: pd.Series, name: str
) -> list[Label]:
    """Those of the column's ``labels`` that were requested. One that no row has may be a slip."""
    texts = [str(plain_label(label)) for label in requested]
    censoring = [label for label in labels if str(label) in texts]
    causes = [str(label) for label in labels if label not in censoring]
    # A categorical can have a level for censoring that no row has, which is no slip.
    levels = map(plain_label, column.cat.categories) if is_factor(column) else labels
    known = {str(level) for level in levels}
    for label, text in zip(requested, texts, strict=True):
        if text in known:
            continue
        lower_case = [cause.lower() for cause in causes]
        misspelled = difflib.get_close_matches(text.lower(), lower_case, 1, _LIKE_A_TYPING_SLIP)
        if misspelled or any(map(means_censoring, causes)):
            raise unknown("label for censoring", label, labels)
        # Among codes 1, 2 and so on, none is likely to be censoring under another name.
        numbered_from_one = causes == [str(k + 1) for k in range(len(causes))]
        if not (means_censoring(text) and numbered_from_one):
            notices.warn(
                f"No row of {name!r} holds {label!r}, which was given as censored=. So all of "
                f"{', '.join(causes)} are taken as causes. If that is right, give censored=[]."
            )
    return censoring

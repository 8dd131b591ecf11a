"""A status with several codes: which mean censoring, and which is the cause of interest."""

import difflib
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, unknown
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.types import is_factor, is_text

_CENSORING = ("0", "false", "censor", "censored", "cens", "alive", "none", "no event")
_MOST_CAUSES = 50


class Causes(NamedTuple):
    """``status`` is 0 for censoring, and k for ``labels[k - 1]``."""

    status: np.ndarray
    labels: list[Any]

    def code(self, cause: Any) -> int:
        """The number of the cause with that label. Its text will do, as from a command line."""
        names = [str(label) for label in self.labels]
        if str(plain_label(cause)) not in names:
            raise unknown("cause", cause, self.labels)
        return 1 + names.index(str(plain_label(cause)))


def plain_label(label: Any) -> Any:
    """A whole number as an int, and anything but a number as text."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, bool | int | float):
        return int(label) if float(label).is_integer() else label
    return str(label)


def means_censoring(label: object) -> bool:
    """Whether it is 0, or a word such as "censored"."""
    return str(label).strip().lower() in _CENSORING


def _labels_of_censoring(
    given: Sequence[object], labels: list[Any], column: pd.Series, name: str
) -> list[Any]:
    """Those of the column's ``labels`` that were given. One that no row has may be a slip."""
    asked = [str(plain_label(label)) for label in given]
    ends = [label for label in labels if str(label) in asked]
    causes = [str(label) for label in labels if label not in ends]
    levels = map(plain_label, column.cat.categories) if is_factor(column) else labels
    known = {str(level) for level in levels}
    for label, text in zip(given, asked, strict=True):
        if text in known:
            continue
        near = difflib.get_close_matches(text.lower(), [cause.lower() for cause in causes], 1, 0.8)
        if near or any(map(means_censoring, causes)):
            raise unknown("label for censoring", label, labels)
        # Among codes 1, 2 and so on, none is likely to be censoring under another name.
        if not (means_censoring(text) and causes == [str(k + 1) for k in range(len(causes))]):
            notices.warn(
                f"No row of {name!r} holds {label!r}, which was given as censored=. So all of "
                f"{', '.join(causes)} are taken as causes. If that is right, give censored=[]."
            )
    return ends


def causes_of(values: Any, name: str, index: pd.Index, censored: Any) -> Causes:
    """``censored`` is a label or a list of them. None means 0, or a word such as "censored"."""
    column = checks.as_series(values, name)
    checks.refuse_rows(column.isna(), name, column, index, "every row needs a cause, or censoring.")
    codes, found = pd.factorize(column, sort=True)
    labels = [plain_label(label) for label in found]
    if len(labels) > _MOST_CAUSES:
        raise InputError(f"{name!r} has {len(labels):,} values, too many to be causes.")
    if censored is None:
        ends = [label for label in labels if means_censoring(label)]
        numeric = not (is_text(column) or is_factor(column))
        if labels[0] < 0 if numeric else not ends:
            raise InputError(
                f"Say which of {labels} in {name!r} means censoring, as in censored={labels[0]!r} "
                "(--censored on the command line). If none does, give censored=[]."
            )
        if not ends:
            message = f"{name!r} holds no 0, so no row is censored. Confirm it with censored=[]"
            warnings.warn(f"{message}, or say which of {labels} means censoring.", stacklevel=2)
    else:
        given = censored if isinstance(censored, list | tuple) else [censored]
        ends = _labels_of_censoring(given, labels, column, name)
    if column.dtype == bool:
        message = f"{name!r} is true or false, so no cause competes. Give the column of causes."
        warnings.warn(message, stacklevel=2)
    kept = [label for label in labels if label not in ends]
    if not kept:
        raise InputError(f"{name!r} holds no event of any cause.")
    numbers = np.array([0 if label in ends else 1 + kept.index(label) for label in labels])
    return Causes(numbers[codes], kept)

"""The exceptions and warnings that jaxsurv raises."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
_MOST_LISTED = 20  # A message lists no more choices than this.


class InputError(ValueError):
    """An argument, column, row or file cannot be used. The message names it.

    It is a ``ValueError``, so code that catches those catches this too.
    """


class ConvergenceWarning(UserWarning):
    """A fit or a numerical limit did not succeed. The message says why.

    To make it an error, call ``warnings.simplefilter("error", js.ConvergenceWarning)``.
    """


def unknown(kind: str, value: object, choices: Iterable[object]) -> InputError:
    """The error for a name that is not among ``choices``, with the nearest one suggested.

    ``kind`` says what the name is of, such as "column" or "family".
    """
    names = [str(choice) for choice in choices]
    nearest = difflib.get_close_matches(str(value), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(repr(name) for name in names[:_MOST_LISTED])
    if len(names) > _MOST_LISTED:
        listed += ", ..."
    return InputError(f"Unknown {kind} {value!r}.{hint} Choose from: {listed}.")


def one_of(kind: str, value: object, choices: Iterable[object]) -> None:
    """Raise the error of ``unknown`` unless ``value`` is among ``choices``."""
    choices = list(choices)
    if value not in choices:
        raise unknown(kind, value, choices)


def warn(message: str) -> None:
    """Give a ``UserWarning`` from the first line outside this package, however deep the call."""
    stack_frame = inspect.currentframe()
    level = 1
    while stack_frame is not None and stack_frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        stack_frame = stack_frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)

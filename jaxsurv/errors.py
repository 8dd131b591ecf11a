"""The exceptions and warnings that jaxsurv raises."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """An argument, column, row or file cannot be used. The message names it."""


class ConvergenceWarning(UserWarning):
    """A fit or a numerical limit did not succeed. The message says why."""


def unknown(kind: str, value: object, choices: Iterable[object]) -> InputError:
    """The error for a name that is not among ``choices``, with the nearest one suggested."""
    names = [str(choice) for choice in choices]
    close = difflib.get_close_matches(str(value), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
    return InputError(f"Unknown {kind} {value!r}.{hint} Choose from: {listed}.")


def one_of(kind: str, value: object, choices: Iterable[object]) -> None:
    """Raise unless ``value`` is among ``choices``."""
    choices = list(choices)
    if value not in choices:
        raise unknown(kind, value, choices)

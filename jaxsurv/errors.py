"""The exceptions and warnings that jaxsurv raises."""

import difflib
import inspect
import os
import traceback
import warnings
from collections.abc import Callable, Iterable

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


def _is_outside_the_package(file: str) -> bool:
    return not file.startswith(_PACKAGE_FOLDER)


def warn(
    message: str,
    category: type[Warning] = UserWarning,
    is_users: Callable[[str], bool] = _is_outside_the_package,
) -> None:
    """Give a warning from the user's own line, however deep the call.

    That is the innermost line whose file ``is_users``. Code that JAX calls back must pass over
    JAX's files too.
    """
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe())]
    depth = next((depth for depth, file in enumerate(files) if is_users(file)), 0)
    warnings.warn(message, category, stacklevel=depth + 1)

"""Warnings that point at the user's own line, however deep in the library they arise."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
PIECES = "The rows look like pieces of subjects' follow-up"
GIVE_ID = (
    'Say whose each row is with id= (--id on the command line); after js.split_follow_up, id="row".'
    " If each row is a subject, or a count of subjects, the answer is right as it is."
)


def warn(message: str) -> None:
    """Give a ``UserWarning`` from the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def about_pieces(answer: str) -> str:
    """Words for an ``answer`` that is wrong if a subject has several rows."""
    return f"{PIECES}, but {answer} would take each row for a subject. {GIVE_ID}"


@contextmanager
def silent_about_pieces() -> Iterator[None]:
    """For printing a result, which has a note in place of those warnings."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", PIECES)
        yield


def note_on_pieces(in_pieces: bool) -> list[str]:
    """That note, if it applies."""
    note = f"{PIECES}. Without id=, n and any robust errors take each row for a subject."
    return [note] if in_pieces else []

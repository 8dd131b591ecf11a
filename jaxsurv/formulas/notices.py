"""Warnings that point at the user's own line, and the words for rows that look like pieces.

*Pieces* are the (start, stop] rows into which a subject's follow-up has been cut.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from jaxsurv.errors import warn as warn

PIECES = "The rows look like pieces of subjects' follow-up"
GIVE_ID = (
    'Say whose each row is with id= (--id on the command line); after js.split_follow_up, id="row".'
    " If each row is a subject, or a count of subjects, the answer is right as it is."
)


def about_pieces(answer: str) -> str:
    """The warning for an ``answer`` that is wrong if a subject has several rows."""
    return f"{PIECES}, but {answer} would take each row for a subject. {GIVE_ID}"


@contextmanager
def silent_about_pieces() -> Iterator[None]:
    """Hold back those warnings while a result is printed, for it has a note in their place."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", PIECES)
        yield


def note_on_pieces(in_pieces: bool) -> list[str]:
    """The lines of that note, of which there are none unless the rows look like pieces."""
    if not in_pieces:
        return []
    return [f"{PIECES}. Without id=, n and any robust errors take each row for a subject."]

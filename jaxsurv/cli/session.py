"""What surrounds every command: plain messages for errors and warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from jaxsurv.errors import InputError


class BadInput(click.ClickException):
    """Exit status 2, as for a mistake in the arguments. A fit that fails exits with 1."""

    exit_code = 2


def printable(text: str) -> str:
    """The text with its control codes spelled out, so that a file cannot command the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _show_warning(message: object, *_: object, **__: object) -> None:
    """Show a warning without the file and line, which mean nothing to a command's user."""
    click.echo(f"Warning: {printable(str(message))}", err=True)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Give one line on stderr for a user's mistake or a warning, with no traceback."""
    # A column's name may hold letters that the terminal's encoding lacks.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show_warning
        try:
            yield
        except InputError as error:
            raise BadInput(printable(str(error))) from error
        except BrokenPipeError:  # as after `| head`, which click ends quietly
            raise
        except OSError as error:
            place = f": {error.filename}" if error.filename else ""
            raise BadInput(printable(f"{error.strerror or error}{place}")) from error

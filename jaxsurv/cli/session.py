"""What surrounds every command: plain messages, and little time spent on garbage."""

import gc
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from jaxsurv.errors import InputError


class BadInput(click.ClickException):
    """Exit status 2, as for a mistake in the arguments. A fit that fails exits with 1."""

    exit_code = 2


def printable(text: str) -> str:
    """Text from a file cannot send control codes to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {printable(str(message))}", err=True)


@contextmanager
def plain_errors() -> Iterator[None]:
    """One line on stderr for a user's mistake, with no traceback."""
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
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f": {error.filename}" if error.filename else ""
            raise BadInput(printable(f"{error.strerror or error}{place}")) from error


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """Importing and tracing make millions of small objects that last, and few cycles."""
    usual = gc.get_threshold()
    gc.set_threshold(max(usual[0], 50_000), *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)

"""The optional libraries that read other programs' files."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from jaxsurv.errors import InputError


@contextmanager
def library(name: str, extra: str, kind: str) -> Iterator[ModuleType]:
    """Import a module for a ``with`` block, in which whatever goes wrong is an InputError.

    For the messages, ``extra`` is the jaxsurv extra that installs it, and ``kind`` names the sort
    of file. Its warnings are about its own workings, so they are not passed on.
    """
    try:
        module = importlib.import_module(name)
    except ImportError as error:
        message = f"Reading {kind} needs {name}: install jaxsurv's [{extra}] extra."
        raise InputError(message) from error
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield module
    except InputError:
        raise
    except Exception as error:  # each library has its own
        raise InputError(f"The file cannot be read as {kind}: {error}") from error

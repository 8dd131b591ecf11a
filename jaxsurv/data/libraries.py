"""The optional libraries that read other programs' files."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxsurv.errors import InputError


@contextmanager
def library(name: str, extra: str, kind: str) -> Iterator[Any]:
    """The module, with an InputError if it is missing or fails."""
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

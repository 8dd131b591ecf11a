"""Spend less of a first call on Python's garbage collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """Collect garbage seldom: importing and tracing make millions of objects, but few cycles."""
    usual = gc.get_threshold()
    youngest, *older = usual
    gc.set_threshold(max(youngest, _OBJECTS_BETWEEN_COLLECTIONS), *older)
    try:
        yield
    finally:
        gc.set_threshold(*usual)

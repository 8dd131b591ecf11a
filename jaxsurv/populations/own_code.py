"""Recognise the user's functions inside truths and designs by what they compute now.

JAX knows a function by its identity, and would reuse compiled code after a global that the function
reads has been edited. A digest of the function's trace changes with such an edit.
"""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass


@dataclass(frozen=True)
class OwnCode:
    """A key for compiled code, under which it is never stale after a global is edited."""

    digest: str
    traced: bool  # a function has no digest, as when it closes over a value that JAX is tracing


def _digests(value: object) -> Iterator[str | None]:
    """For each hazard or family inside the value, the digest of the user's functions in it.

    That is empty for a built-in family, and None if it cannot be told.
    """
    if hasattr(value, "_own_code"):
        yield value._own_code()
        return
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        value = tuple(value.values())
    if isinstance(value, tuple):
        for item in value:
            yield from _digests(item)


def own_code(value: object) -> OwnCode | None:
    """The key for a nest of truths, designs and families, or None if all its code is jaxsurv's."""
    digests = list(_digests(value))
    if None in digests:
        return OwnCode(uuid.uuid4().hex, traced=True)  # equal to no other, so nothing is reused
    joined = " ".join(digest for digest in digests if digest)
    return OwnCode(joined, traced=False) if joined else None

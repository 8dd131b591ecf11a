"""Recognise the user's functions inside truths and designs by what they compute now."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class OwnCode:
    """Compiled code that is kept under this is never stale after a global is edited."""

    digest: str
    traced: bool  # a function closes over a value that JAX is tracing


def _codes(value: Any) -> Iterator[str | None]:
    """For each hazard or family in it, the digest of what the user's functions compute."""
    if hasattr(value, "_own_code"):
        yield value._own_code()
    elif isinstance(value, tuple | dict) or hasattr(value, "__dataclass_fields__"):
        parts = value if isinstance(value, tuple) else getattr(value, "__dict__", value).values()
        for part in parts:
            yield from _codes(part)


def own_code(value: Any) -> OwnCode | None:
    """For a nest of truths, designs and families; None if all its code is jaxsurv's."""
    codes = list(_codes(value))
    if None in codes:
        return OwnCode(uuid.uuid4().hex, traced=True)
    digest = " ".join(filter(None, codes))
    return OwnCode(digest, traced=False) if digest else None

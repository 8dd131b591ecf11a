"""Refuse what cannot fit in memory, before it is allocated."""

import sys
from contextlib import suppress

import psutil

from jaxsurv.errors import InputError


def available_memory() -> float:
    """In bytes, within any limit that a container, a batch job or ``ulimit -v`` sets."""
    available = psutil.virtual_memory().available
    with suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max") as file:
        available = min(available, int(file.read()))
    if sys.platform == "linux":
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            available = min(available, limit - process.memory_info().vms)
    return float(available)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise unless that many bytes are available."""
    if size > 1 << 24 and size > (available := available_memory()):
        raise InputError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB is available. {remedy}"
        )

"""Refuse what cannot fit in memory, before it is allocated.

Linux seldom refuses an allocation. It kills the process later, with no message. In a container or
a batch job the limit is not the machine's but that of a *control group*, which is read from files.
"""

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from jaxsurv.errors import InputError

_MEMBERSHIP = Path("/proc/self/cgroup")  # This lists the groups that the process belongs to.
_GROUPS = Path("/sys/fs/cgroup")
# A request of up to 16 MiB is not checked, since looking would cost more than the work does.
_ALWAYS_FITS = 1 << 24


class _GroupFiles(NamedTuple):
    """Where one version of control groups keeps its figures, all of them in bytes."""

    limit: str
    usage: str
    cached: str  # a pattern for the lines of memory.stat that count cached files


_VERSION_1 = _GroupFiles(
    "memory.limit_in_bytes", "memory.usage_in_bytes", r"total_(?:in)?active_file"
)
_VERSION_2 = _GroupFiles("memory.max", "memory.current", r"(?:in)?active_file")


def _cached_in(folder: Path, files: _GroupFiles) -> int:
    """The part of a group's usage that is cached files, which the system drops when it must."""
    try:
        statistics = (folder / "memory.stat").read_text()
    except OSError:
        return 0
    sizes = re.findall(rf"^{files.cached} (\d+)", statistics, re.MULTILINE)
    return sum(int(size) for size in sizes)


def _left_in(folder: Path, files: _GroupFiles) -> int | None:
    """The bytes left under one group's limit, or None if it has none that can be seen from here."""
    try:
        limit = int((folder / files.limit).read_text())
    except (OSError, ValueError):  # In version 2, a group with no limit has the word "max".
        return None
    try:
        usage = int((folder / files.usage).read_text())
    except (OSError, ValueError):
        return limit
    return limit - max(0, usage - _cached_in(folder, files))


def _left_in_groups() -> Iterator[int]:
    """The bytes left under the limit of this process's group, and of each group that holds it."""
    # A line is "number:controllers:group". The root of version 2 is always tried, because a
    # container sees its own group there.
    memberships = ["0::/"]
    with suppress(OSError):
        memberships += _MEMBERSHIP.read_text().splitlines()
    for membership in memberships:
        _, controllers, name = membership.split(":", 2)
        if controllers == "":
            files = _VERSION_2
        elif "memory" in controllers.split(","):
            files = _VERSION_1
        else:
            continue
        own_group = Path(name.lstrip("/"))
        for group in (own_group, *own_group.parents):
            left = _left_in(_GROUPS / controllers / group, files)
            if left is not None:
                yield left


def available_memory() -> float:
    """The free bytes, within any limit that a container, a batch job or ``ulimit -v`` sets."""
    available = min([psutil.virtual_memory().available, *_left_in_groups()])
    if sys.platform == "linux":
        process = psutil.Process()
        address_space, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_space != psutil.RLIM_INFINITY:
            available = min(available, address_space - process.memory_info().vms)
    return float(available)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise an ``InputError`` unless there is room.

    Args:
        size: The bytes that are about to be allocated.
        what: What needs them, as the subject of the message: "The split rows".
        remedy: A sentence that tells the user how to ask for less.
    """
    if size <= _ALWAYS_FITS:
        return
    available = available_memory()
    if size > available:
        raise InputError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB is available. {remedy}"
        )

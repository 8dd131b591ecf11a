"""Refuse what cannot fit in memory, before it is allocated."""

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from jaxsurv.errors import InputError

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each version of control groups: the limit, the use, and the part of it that can be dropped.
_FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", r"total_(?:in)?active_file"),
    2: ("memory.max", "memory.current", r"(?:in)?active_file"),
}


def _left_in(folder: Path, version: int) -> int:
    limit, use, cached = _FILES[version]
    left, files = int((folder / limit).read_text()), []
    with suppress(OSError):
        files = re.findall(rf"^{cached} (\d+)", (folder / "memory.stat").read_text(), re.M)
    with suppress(OSError, ValueError):
        left -= max(0, int((folder / use).read_text()) - sum(map(int, files)))
    return left


def _left_in_groups() -> Iterator[int]:
    """Under the limit of this process's control group, and of each group that holds it."""
    lines = ["0::/"]
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers == "" or "memory" in controllers.split(","):
            root, path = _GROUPS / controllers, Path(name.lstrip("/"))
            for group in (path, *path.parents):
                with suppress(OSError, ValueError):  # it has no limit, or cannot be seen from here
                    yield _left_in(root / group, 1 if controllers else 2)


def available_memory() -> float:
    """In bytes, within any limit that a container, a batch job or ``ulimit -v`` sets."""
    available = min([psutil.virtual_memory().available, *_left_in_groups()])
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

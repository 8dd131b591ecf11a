"""Compiled code on disk, under JAXSURV_CACHE or in the user's own cache folder.

An entry is a checksum and a pickle. It is code, so it is read only from a folder that nobody else
can write to. Whatever goes wrong here costs time, and nothing else.
"""

import hashlib
import logging
import os
import pickle
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from jaxsurv.storage.archive import write_atomically

T = TypeVar("T")
MOST_BYTES = 256 << 20
_FORMAT = "jaxsurv.code 1"
_written: Counter[Path] = Counter()  # since this process last measured the folder


def _is_closed(path: Path) -> bool:
    """Whether the user owns the folder, and nobody else may enter it."""
    status = path.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & 0o077


def _is_in_own_profile(path: Path) -> bool:
    """Windows has no such modes, but it closes a user's own folders to everyone else."""
    own = filter(None, map(os.environ.get, ("USERPROFILE", "LOCALAPPDATA")))
    return any(path.resolve().is_relative_to(Path(place).resolve()) for place in own)


@cache
def _say_unused(path: Path) -> None:
    logging.getLogger("jaxsurv").warning(
        "The cache %s is not used, because others may be able to write to it. Set JAXSURV_CACHE "
        "to a folder of your own, which on Windows must be inside your user folder.",
        path,
    )


def folder() -> Path | None:
    """Where the entries are, or None if the cache is off or cannot be trusted."""
    setting = os.environ.get("JAXSURV_CACHE")
    if setting == "off":
        return None
    if not setting:
        import platformdirs

        setting = platformdirs.user_cache_dir("jaxsurv")
    path = Path(os.path.expanduser(setting)) / "code"
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        private = _is_in_own_profile(path) if sys.platform == "win32" else _is_closed(path)
    except OSError:
        return None
    if not private:
        _say_unused(path)
    return path if private else None


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _path(key: Any) -> Path | None:
    place = folder()
    return place and place / hashlib.sha256(repr((_FORMAT, key)).encode()).hexdigest()


def fetch(key: Any) -> Any:
    """What is stored under a key, which counts by its ``repr``; None if nothing sound is."""
    if path := _path(key):
        with suppress(Exception):  # unpickling can raise anything
            content = path.read_bytes()
            if content[:32] == _checksum(path, content[32:]):
                with suppress(OSError):
                    os.utime(path)
                return pickle.loads(content[32:])
    return None


def store(key: Any, value: Any) -> None:
    """Readers see a whole entry or none."""
    if path := _path(key):
        with suppress(OSError, pickle.PicklingError):
            payload = pickle.dumps(value)
            write_atomically(path, _checksum(path, payload) + payload, durable=False)
            if not 0 < _written[path.parent] < MOST_BYTES // 16 - len(payload):
                _trim(path.parent)
            _written[path.parent] += len(payload)


def _trim(place: Path) -> None:
    """Remove the entries that were used longest ago, and leave room for more."""
    entries, _written[place] = [], 0
    for path in place.iterdir():
        with suppress(OSError):  # another process may be trimming too
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES - MOST_BYTES // 16:
            path.unlink(missing_ok=True)


def remembered(key: Any, make: Callable[[], T]) -> T:
    """The stored value, or else a new one, which is stored."""
    if (value := fetch(key)) is None:
        store(key, value := make())
    return value  # type: ignore[no-any-return]

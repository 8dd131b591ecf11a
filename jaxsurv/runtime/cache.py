"""Compiled code on disk, under JAXSURV_CACHE or in the user's own cache folder.

An entry is a file that holds a checksum and a pickle. It is code, so it is read only from a folder
that nobody else can write to. Whatever goes wrong here costs time, and nothing else.
"""

import hashlib
import logging
import os
import pickle
import stat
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
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# The bytes that this process has written to each folder since it last trimmed that folder.
_written: Counter[Path] = Counter()


def _is_closed(path: Path) -> bool:
    """Whether the user owns the folder, and nobody else may enter it."""
    status = path.stat()
    open_to_others = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    return status.st_uid == os.geteuid() and not open_to_others


def _is_in_own_profile(path: Path) -> bool:
    """Windows has no such modes, but it closes a user's own folders to everyone else."""
    homes = [os.environ.get(name) for name in ("USERPROFILE", "LOCALAPPDATA")]
    return any(path.resolve().is_relative_to(Path(home).resolve()) for home in homes if home)


@cache  # so that it is said once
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
        path.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
        is_private = _is_in_own_profile(path) if sys.platform == "win32" else _is_closed(path)
    except OSError:
        return None
    if not is_private:
        _say_unused(path)
        return None
    return path


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the file's name, so that an entry is not taken for that of another key."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _path(key: object) -> Path | None:
    entries = folder()
    if entries is None:
        return None
    return entries / hashlib.sha256(repr((_FORMAT, key)).encode()).hexdigest()


def fetch(key: object) -> Any:
    """What is stored under a key, which counts by its ``repr``; None if nothing sound is."""
    path = _path(key)
    if path is None:
        return None
    try:
        content = path.read_bytes()
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, payload):
            return None
        with suppress(OSError):
            os.utime(path)  # trimming goes by the time of the last use
        return pickle.loads(payload)
    except Exception:  # the file may be missing, and unpickling can raise anything
        return None


def _headroom() -> int:
    """The bytes that trimming leaves free, which can be written before the next trimming."""
    return MOST_BYTES // 16


def store(key: object, value: object) -> None:
    """Keep a value under a key, if that can be done. Readers see a whole entry or none."""
    path = _path(key)
    if path is None:
        return
    with suppress(OSError, pickle.PicklingError):
        payload = pickle.dumps(value)
        write_atomically(path, _checksum(path, payload) + payload, durable=False)
        # Listing the folder is slow, so it is done at the first write and then only now and again.
        written = _written[path.parent]
        if written == 0 or written + len(payload) >= _headroom():
            _trim(path.parent)
        _written[path.parent] += len(payload)


def _trim(entries: Path) -> None:
    """Remove the entries that were used longest ago, and leave room for more."""
    _written[entries] = 0
    files = []
    for path in entries.iterdir():
        with suppress(OSError):  # another process may be trimming too
            status = path.stat()
            files.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES - _headroom():
            path.unlink(missing_ok=True)


def remembered(key: object, make: Callable[[], T]) -> T:
    """The value that is stored under the key, or else ``make()``, which is then stored."""
    value = fetch(key)
    if value is None:
        value = make()
        store(key, value)
    return value

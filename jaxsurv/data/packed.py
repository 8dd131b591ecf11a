"""Read a file's bytes, unpacking gzip, bzip2, xz and zip. Nothing past the limit is held."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

from jaxsurv.errors import InputError

MOST_BYTES = 1 << 30
_STEP = 1 << 22
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_OPENERS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}


def _member(file: IO[bytes], path: Path) -> str | None:
    """The one file in a zip archive. None for a workbook, or for a damaged archive."""
    if not zipfile.is_zipfile(file):
        return None
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
    if "[Content_Types].xml" in names:
        return None
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise InputError(
            f"{path} holds {len(names)} files, such as {names[:5]}. Unpack the one to read."
        )
    return names[0]


def _bounded(path: Path, opened: Callable[[], IO[bytes]]) -> bytes:
    size = 0
    try:
        with opened() as file:
            while size <= MOST_BYTES and (piece := file.read(_STEP)):
                size += len(piece)
        if size <= MOST_BYTES:
            with opened() as file:
                return file.read(size)
    except Exception as error:  # each format has its own
        raise InputError(f"{path} is damaged, or is encrypted: {error}") from error
    raise InputError(f"{path} unpacks to more than 1 GB, the limit. Save it as Parquet.")


def unpacked(path: Path) -> tuple[bytes, str]:
    """The content, and the ending of its name."""
    size = path.stat().st_size if path.is_file() else MOST_BYTES  # a pipe has no size
    with path.open("rb") as file:
        content = file.read(size + 1) if size <= MOST_BYTES else b""
    if max(size, len(content)) > MOST_BYTES:
        raise InputError(f"{path} is larger than 1 GB, the limit. Save it as Parquet.")
    if content.startswith(b"PK\x03\x04") and (one := _member(io.BytesIO(content), path)):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return _bounded(path, lambda: archive.open(one)), PurePosixPath(one).suffix.lower()
    if opener := next((read for mark, read in _OPENERS.items() if content.startswith(mark)), None):
        name = path.stem if path.suffix.lower() in (".gz", ".bz2", ".xz") else path.name
        return _bounded(path, lambda: opener(io.BytesIO(content))), Path(name).suffix.lower()
    return content, path.suffix.lower()

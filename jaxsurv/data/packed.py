"""Read a file's bytes, unpacking gzip, bzip2, xz and zip.

A small packed file can unpack to terabytes, so nothing past the limit is ever held in memory.
"""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, TypeAlias

from jaxsurv.errors import InputError

MOST_BYTES = 1 << 30  # 1 GB
ZIP_SIGNATURE = b"PK\x03\x04"  # a workbook is a zip archive too
_BYTES_AT_A_TIME = 1 << 22

_Stream: TypeAlias = IO[bytes] | io.BufferedIOBase
# A format is known by its first bytes, whatever the file is called. bzip2's hold its level.
_OPENERS: dict[bytes, Callable[[io.BytesIO], _Stream]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


def unpacked(path: Path) -> tuple[bytes, str]:
    """The content, and the ending of its name in lower case: ".csv" for trial.CSV.gz."""
    content = _read(path)
    member = _only_member(content, path)
    if member is not None:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            inner = _within_limit(path, lambda: archive.open(member))
        return inner, PurePosixPath(member).suffix.lower()
    signature = next(filter(content.startswith, _OPENERS), None)
    if signature is not None:
        name = path.stem if path.suffix.lower() in (".gz", ".bz2", ".xz") else path.name
        inner = _within_limit(path, lambda: _OPENERS[signature](io.BytesIO(content)))
        return inner, Path(name).suffix.lower()
    return content, path.suffix.lower()


def _read(path: Path) -> bytes:
    size = path.stat().st_size if path.is_file() else MOST_BYTES  # a pipe has no size
    if size <= MOST_BYTES:
        with path.open("rb") as file:
            content = file.read(size + 1)  # the extra byte shows whether a pipe holds more
        if len(content) <= MOST_BYTES:
            return content
    raise InputError(f"{path} is larger than 1 GB, the limit. Save it as Parquet.")


def _only_member(content: bytes, path: Path) -> str | None:
    """The one file in a zip archive. None for a workbook, a damaged archive or anything else."""
    if not content.startswith(ZIP_SIGNATURE) or not zipfile.is_zipfile(io.BytesIO(content)):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
    if "[Content_Types].xml" in names:  # every workbook has this
        return None
    # macOS adds hidden files of its own to an archive.
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise InputError(
            f"{path} holds {len(names)} files, such as {names[:5]}. Unpack the one to read."
        )
    return names[0]


def _within_limit(path: Path, open_stream: Callable[[], _Stream]) -> bytes:
    """Unpack twice: first to measure the size and keep nothing, and then in earnest."""
    size = 0
    try:
        with open_stream() as stream:
            while size <= MOST_BYTES and (piece := stream.read(_BYTES_AT_A_TIME)):
                size += len(piece)
        if size <= MOST_BYTES:
            with open_stream() as stream:
                return stream.read(size)
    except Exception as error:  # each format has its own
        raise InputError(f"{path} is damaged, or is encrypted: {error}") from error
    raise InputError(f"{path} unpacks to more than 1 GB, the limit. Save it as Parquet.")

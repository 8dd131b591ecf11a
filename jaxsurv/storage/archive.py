"""Versioned files without pickle: a zip of .npy arrays and one JSON header, written atomically."""

import io
import json
import os
import stat
import time
import uuid
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxsurv.errors import InputError

# The version that this release writes of each format. It reads every earlier one too.
VERSIONS = {"fit": 3, "results": 2, "checkpoint": 1, "unit": 2}

_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 0.0)  # in seconds, after each try to replace a file

# A JSON object. What it holds depends on the format, as docs/formats.md sets out.
Header: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, np.ndarray]


class Archive(NamedTuple):
    """What a file holds."""

    kind: str  # one of the formats in ``VERSIONS``
    header: Header
    arrays: Arrays


def _replace(partial: Path, path: Path) -> None:
    """Rename ``partial`` over ``path``, trying for about two seconds.

    Windows refuses while the file is open, as it is for a moment when it is scanned for viruses.
    """
    for pause in _PAUSES:
        try:
            partial.replace(path)
            return
        except PermissionError:
            time.sleep(pause)
    raise PermissionError(
        f"{path} could not be replaced, and is as it was. If another program has it open, close "
        "it there. Or save under another name."
    )


def write_atomically(path: Path, content: bytes, *, durable: bool = True) -> None:
    """Write a file so that readers see the old one or the whole new one, even if this is killed.

    A link is followed, and a file that is replaced keeps its permissions. If ``durable`` is true,
    the content reaches the disk before it takes the name, so that holds after a power cut too.
    """
    path = Path(os.path.realpath(path))
    # A rename is atomic only within one file system, so the new file is made beside the old.
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            # The permissions come first, so that private data are never open to others.
            with suppress(FileNotFoundError):
                partial.chmod(stat.S_IMODE(path.stat().st_mode))
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        _replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def stamped(kind: str, header: Mapping[str, object]) -> Header:
    """``header`` with its format and version."""
    return {"format": f"jaxsurv.{kind}", "version": VERSIONS[kind], **header}


def kind_of(header: object, path: Path) -> str:
    """The format that the JSON in ``path`` names. Raise unless this release can read it."""
    foreign = InputError(f"{path} was not written by jaxsurv.")
    if not isinstance(header, dict):
        raise foreign
    kind = str(header.get("format")).removeprefix("jaxsurv.")
    version = header.get("version")
    if kind not in VERSIONS or not isinstance(version, int):
        raise foreign
    if version > VERSIONS[kind]:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to "
            f"{VERSIONS[kind]}. Upgrade jaxsurv."
        )
    return kind


def write_archive(
    path: Path, kind: str, header: Mapping[str, object], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write a file of the format ``kind``.

    An array's name may be any text, so the members are numbered and the header lists the names.
    """
    full_header = stamped(kind, {**header, "arrays": list(arrays)})
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("header.json", json.dumps(full_header))
        for position, values in enumerate(arrays.values()):
            # Without zip64, a member that is written as a stream cannot pass 2 GiB.
            with archive.open(f"{position}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(values), allow_pickle=False)
    # A unit that a power cut truncates fails its checksum and is recomputed, so it skips the sync.
    write_atomically(path, buffer.getvalue(), durable=kind != "unit")


def read_archive(path: Path) -> Archive:
    """Read a file of any of the formats. Every member is read whole, which checks its checksum."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read("header.json"))
            kind = kind_of(header, path)
            arrays = {
                name: np.lib.format.read_array(io.BytesIO(archive.read(f"{position}.npy")))
                for position, name in enumerate(header["arrays"])
            }
    except (InputError, FileNotFoundError, PermissionError):  # These say what is wrong already.
        raise
    except Exception as error:  # zipfile, zlib, json and NumPy each have errors of their own.
        raise InputError(f"{path} is damaged, or was not written by jaxsurv ({error}).") from error
    return Archive(kind, header, arrays)

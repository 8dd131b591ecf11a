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
from typing import Any

import numpy as np

from jaxsurv.errors import InputError

VERSIONS = {"fit": 3, "results": 2, "checkpoint": 1, "unit": 2}

_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 0.0)  # in seconds, after each try to replace a file


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses while the file is open, as it is for a moment when it is scanned."""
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
    """Readers see the old file or the whole new one, whenever the writer is killed.

    A link is followed, and a file that is replaced keeps its permissions.
    """
    path = Path(os.path.realpath(path))
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            with suppress(FileNotFoundError):
                partial.chmod(stat.S_IMODE(path.stat().st_mode))
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        _replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def stamped(kind: str, header: Mapping[str, Any]) -> dict[str, Any]:
    """``header`` with its format and version."""
    return {"format": f"jaxsurv.{kind}", "version": VERSIONS[kind], **header}


def kind_of(header: Any, path: Path) -> str:
    """The format of a header that this release can read."""
    kind = str(header.get("format")).removeprefix("jaxsurv.") if isinstance(header, dict) else ""
    if kind not in VERSIONS or not isinstance(header.get("version"), int):
        raise InputError(f"{path} was not written by jaxsurv.")
    if header["version"] > VERSIONS[kind]:
        raise InputError(
            f"{path} has format version {header['version']}, and this release reads up to "
            f"{VERSIONS[kind]}. Upgrade jaxsurv."
        )
    return kind


def write_archive(
    path: Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Arrays are stored by position, and the header lists their names."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("header.json", json.dumps(stamped(kind, {**header, "arrays": [*arrays]})))
        for position, values in enumerate(arrays.values()):
            with archive.open(f"{position}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(values), allow_pickle=False)
    # A unit that a power cut truncates fails its checksum and is recomputed, so it skips the sync.
    write_atomically(path, buffer.getvalue(), durable=kind != "unit")


def read_archive(path: Path) -> tuple[str, dict[str, Any], dict[str, np.ndarray]]:
    """The kind, header and arrays. Every member's checksum is verified."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read("header.json"))
            kind = kind_of(header, path)
            arrays = {
                name: np.lib.format.read_array(io.BytesIO(archive.read(f"{position}.npy")))
                for position, name in enumerate(header["arrays"])
            }
    except (InputError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # zipfile, zlib, json and numpy each have their own
        raise InputError(f"{path} is damaged, or was not written by jaxsurv ({error}).") from error
    return kind, header, arrays

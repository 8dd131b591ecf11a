"""A folder of finished units. docs/formats.md describes the layout."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from jaxsurv.errors import InputError
from jaxsurv.storage.archive import kind_of, read_archive, stamped, write_archive, write_atomically

Arrays = dict[str, np.ndarray]


class Checkpoint:
    """Units are named by cell and range, and their content follows from that name.

    Two runs can therefore write at once: at worst both compute the same unit.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self._path = self.folder / "study.json"
        self._warned = False

    def manifest(self) -> dict[str, Any] | None:
        """What study the folder holds, or None if it is new."""
        if not self._path.exists():
            if any(self.folder.glob("*/*-*.unit")):
                raise InputError(
                    f"{self.folder} has units but no study.json to say whose they are."
                )
            return None
        try:
            manifest = json.loads(self._path.read_bytes())
        except ValueError as error:
            raise InputError(f"{self._path} is damaged, so its units cannot be checked.") from error
        kind_of(manifest, self._path)
        return manifest

    @contextmanager
    def amending(self, new: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """The manifest under a lock, written back only if the block succeeds and changes it."""
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"checkpoint must be a folder, and {self.folder} is a file.")
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / ".lock"):
            stored = self.manifest()
            before, manifest = json.dumps(stored), stored or stamped("checkpoint", new)
            yield manifest
            if json.dumps(manifest) != before:
                write_atomically(self._path, json.dumps(manifest, indent=1).encode())

    def write(self, cell: str, start: int, stop: int, arrays: Arrays) -> None:
        """Store a unit. If that fails the study goes on in memory, with one warning."""
        try:
            (self.folder / cell).mkdir(exist_ok=True)
            header = {"cell": cell, "start": start, "stop": stop}
            write_archive(self.folder / cell / f"{start}-{stop}.unit", "unit", header, arrays)
        except OSError as error:
            if not self._warned:
                message = f"Could not write to the checkpoint ({error}). The study continues, "
                warnings.warn(message + "but a rerun will repeat the unsaved units.", stacklevel=2)
            self._warned = True

    def units(self, cell: str, limit: float = np.inf) -> Iterator[tuple[int, int, Arrays]]:
        """The sound units that end by ``limit``, in order and without overlap."""
        names = (re.fullmatch(r"(\d+)-(\d+)\.unit", p.name) for p in (self.folder / cell).glob("*"))
        spans = [(int(name[1]), int(name[2])) for name in names if name]
        reached = 0
        for start, stop in sorted(spans, key=lambda span: (span[0], -span[1])):
            if start < reached or stop > limit:
                continue
            path = self.folder / cell / f"{start}-{stop}.unit"
            try:
                _, header, arrays = read_archive(path)
            except InputError:
                header = {}
            if [header.get(key) for key in ("cell", "start", "stop")] != [cell, start, stop]:
                warnings.warn(f"The unit {path} is damaged and is not used.", stacklevel=2)
                continue
            reached = stop
            yield start, stop, arrays

"""The folder in which a study keeps its finished work. docs/formats.md describes the layout.

A *cell* is one point of the study's grid, and a *unit* is a file that holds a range of one cell's
replicates. The *manifest*, study.json, says which study they belong to.
"""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from filelock import FileLock

from jaxsurv.errors import InputError
from jaxsurv.storage.archive import (
    Arrays,
    Header,
    kind_of,
    read_archive,
    stamped,
    write_archive,
    write_atomically,
)


class Checkpoint:
    """Reads and writes one such folder.

    Units are named by cell and range, and their content follows from that name. Two runs can
    therefore write at once: at worst both compute the same unit.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self._manifest_path = self.folder / "study.json"
        self._has_warned = False

    def manifest(self) -> Header | None:
        """What study the folder holds, or None if it is new."""
        path = self._manifest_path
        if not path.exists():
            if any(self.folder.glob("*/*-*.unit")):
                raise InputError(
                    f"{self.folder} has units but no study.json to say whose they are."
                )
            return None
        try:
            manifest = json.loads(path.read_bytes())
        except ValueError as error:
            raise InputError(f"{path} is damaged, so its units cannot be checked.") from error
        kind_of(manifest, path)  # It raises for a foreign file or a later version.
        return manifest

    @contextmanager
    def amending(self, new: Header) -> Iterator[Header]:
        """The manifest, to be changed in place under a lock. A new folder starts from ``new``.

        It is written back only if the ``with`` block succeeds, and it differs from what is stored.
        """
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"checkpoint must be a folder, and {self.folder} is a file.")
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / ".lock"):
            stored = self.manifest()
            stored_text = json.dumps(stored)
            manifest = stamped("checkpoint", new) if stored is None else stored
            yield manifest
            if json.dumps(manifest) != stored_text:
                write_atomically(self._manifest_path, json.dumps(manifest, indent=1).encode())

    def _unit_path(self, cell: str, start: int, stop: int) -> Path:
        return self.folder / cell / f"{start}-{stop}.unit"

    def write(self, cell: str, start: int, stop: int, arrays: Arrays) -> None:
        """Store a cell's replicates from ``start`` to ``stop - 1``.

        If that fails, as on a full disk, the study goes on in memory, with one warning.
        """
        header = {"cell": cell, "start": start, "stop": stop}
        try:
            (self.folder / cell).mkdir(exist_ok=True)
            write_archive(self._unit_path(cell, start, stop), "unit", header, arrays)
        except OSError as error:
            if not self._has_warned:
                warnings.warn(
                    f"Could not write to the checkpoint ({error}). The study continues, "
                    "but a rerun will repeat the unsaved units.",
                    stacklevel=2,
                )
            self._has_warned = True

    def _ranges(self, cell: str) -> list[tuple[int, int]]:
        """The start and stop of a cell's units, in order of start, and then the longest first."""
        ranges = []
        for path in (self.folder / cell).glob("*"):
            name = re.fullmatch(r"(\d+)-(\d+)\.unit", path.name)
            if name:
                ranges.append((int(name[1]), int(name[2])))
        longest_first = sorted(ranges, reverse=True)
        return sorted(longest_first, key=lambda start_and_stop: start_and_stop[0])

    def _read(self, cell: str, start: int, stop: int) -> Arrays | None:
        """A unit's arrays, or None if it is damaged or has been given another unit's name."""
        try:
            _, header, arrays = read_archive(self._unit_path(cell, start, stop))
        except InputError:
            return None
        stored_as = (header.get("cell"), header.get("start"), header.get("stop"))
        return arrays if stored_as == (cell, start, stop) else None

    def units(self, cell: str, limit: float = np.inf) -> Iterator[tuple[int, int, Arrays]]:
        """The start, stop and arrays of a cell's sound units that end by ``limit``.

        They come in order and do not overlap, but there may be gaps between them.
        """
        reached = 0
        for start, stop in self._ranges(cell):
            if start < reached or stop > limit:
                continue
            arrays = self._read(cell, start, stop)
            if arrays is None:
                path = self._unit_path(cell, start, stop)
                warnings.warn(f"The unit {path} is damaged and is not used.", stacklevel=2)
                continue
            reached = stop
            yield start, stop, arrays
